import pytest

from tests.cli.terminal import Terminal
from tests.support.backends import sqlite_unless_marked  # noqa: F401


@pytest.fixture
def authapp(settings, clock):
    """The command, on the same installation and clock as `site`."""
    return Terminal(settings)
