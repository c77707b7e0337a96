"""Fixtures. A test that uses `site`, `make_site` or `serve` runs on SQLite and on PostgreSQL with Redis.

`@pytest.mark.parametrize("backend", ["sqlite"])` keeps it to one.
"""

import contextlib
import os

import pytest

from authapp.infra import clock as real_clock
from authapp.settings.load import SETTING_NAMES
from tests.support.servers import Node, Postgres, Redis
from tests.support.site import Clock, Site

SECRETS = {name: f"{name}-" + "x" * 32 for name in ("SECRET_KEY", "JWT_ACCESS_SECRET", "JWT_REFRESH_SECRET")}


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("FORBID_SKIPS"):
        report.outcome, report.longrepr = (
            "failed",
            f"FORBID_SKIPS is set, and this was skipped: {report.longrepr}",
        )
    return report


@pytest.fixture(autouse=True)
def no_settings_from_outside(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in SETTING_NAMES:
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="session")
def redis_server(tmp_path_factory):
    with Redis(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def backend(request):
    return request.param


@pytest.fixture
def settings(backend, request, tmp_path):
    """The settings of a new, empty installation."""
    common = {"DATA_DIR": tmp_path / "data", "BCRYPT_ROUNDS": 4, **SECRETS}
    if backend == "sqlite":
        yield common
        return
    postgres, redis_server = request.getfixturevalue("postgres"), request.getfixturevalue("redis_server")
    url = postgres.new_database()
    yield {**common, "DATABASE_URL": url, "REDIS_URL": redis_server.url}
    postgres.drop_database(url)


@pytest.fixture
def clock(monkeypatch):
    moved = Clock()
    monkeypatch.setattr(real_clock, "now", lambda: moved.now)
    return moved


@pytest.fixture
def make_site(settings, clock):
    """Each call is another process's view of the same installation, on a clock that the test moves."""
    with contextlib.ExitStack() as stack:
        yield lambda **more: stack.enter_context(contextlib.closing(Site({**settings, **more})))


@pytest.fixture
def site(make_site):
    return make_site()


@pytest.fixture
def serve(settings, tmp_path):
    """Start the installation under gunicorn, on the real clock."""
    with contextlib.ExitStack() as stack:
        yield lambda **more: stack.enter_context(Node(tmp_path, {"WEB_CONCURRENCY": 1, **settings, **more}))
