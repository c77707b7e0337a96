import pytest

from tests.cli.terminal import Terminal


@pytest.fixture
def authapp(settings, clock):
    """The command, on the same installation and clock as `site`."""
    return Terminal(settings)


@pytest.fixture
def backend():
    """SQLite, unless a test is marked `both_backends`."""
    return "sqlite"
