from tests.support.backends import sqlite_unless_marked  # noqa: F401
