from tests.cli.conftest import authapp  # noqa: F401
from tests.support.backends import sqlite_unless_marked  # noqa: F401
