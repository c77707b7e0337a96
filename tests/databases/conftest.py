import contextlib

import pytest

from tests.databases.host import Host
from tests.support.terminal import Terminal


@pytest.fixture
def settings(settings, tmp_path):
    """On SQLite too, DATABASE_URL is set."""
    return {"DATABASE_URL": f"sqlite:///{tmp_path}/app.db", **settings}


@pytest.fixture
def authapp(settings, clock):
    return Terminal(settings)


@pytest.fixture
def start_host(settings, clock, monkeypatch):
    """Both apps find DATABASE_URL in the environment."""

    def start(*tables, url=settings["DATABASE_URL"], **more):
        monkeypatch.setenv("DATABASE_URL", url)
        others = {name: value for name, value in settings.items() if name != "DATABASE_URL"}
        return stack.enter_context(contextlib.closing(Host(url, others | more, tables)))

    with contextlib.ExitStack() as stack:
        yield start


@pytest.fixture
def new_role(settings, postgres):
    """Makes a role with no rights but to connect. Returns its name and its URL."""
    name = settings["DATABASE_URL"].rpartition("/")[2]
    postgres.run(f"CREATE ROLE {name} LOGIN")
    return name, settings["DATABASE_URL"].replace("authapp@", f"{name}@")


@pytest.fixture
def is_migrated():
    """These tests are about what happens to a database that has no tables yet."""
    return False
