"""Markers that choose a test's database. PostgreSQL comes with Redis."""

import pytest

sqlite_only = pytest.mark.parametrize("backend", ["sqlite"])
postgres_only = pytest.mark.parametrize("backend", ["postgres"])
both_backends = pytest.mark.parametrize("backend", ["sqlite", "postgres"])


@pytest.fixture(name="backend")
def sqlite_unless_marked():
    """A conftest.py imports this where little in its folder depends on the database."""
    return "sqlite"
