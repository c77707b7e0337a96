import pytest

from tests.support.backends import sqlite_unless_marked  # noqa: F401
from tests.support.terminal import Terminal


@pytest.fixture
def authapp(settings, clock):
    """The command, on the same installation and clock as `site`."""
    return Terminal(settings)
