"""Fixtures. A test that uses `site`, `make_site` or `serve` runs on SQLite and on PostgreSQL with Redis.

The markers in tests/support/backends.py keep it to one.
"""

import contextlib
import gc
import os
import shutil

import pytest

from authapp.errors import full_names
from authapp.infra import clock as real_clock
from authapp.settings.load import is_setting
from tests.support import startup_costs
from tests.support.servers import GUNICORN, SERVE, Node, Postgres, Redis, serving
from tests.support.site import Clock, Site

SECRETS = {name: f"{name}-" + "x" * 32 for name in ("SECRET_KEY", "JWT_ACCESS_SECRET", "JWT_REFRESH_SECRET")}
# For a database that tests copy, and then use with secrets of their own.
_UNRECORDED = {**SECRETS, "TESTING": True}


startup_costs.cut()


def pytest_addoption(parser):
    parser.addoption("--without-long", action="store_true", help="leave out the long tests")


def pytest_collection_modifyitems(config, items):
    if config.getoption("without_long"):
        on_sqlite = {_function_of(item) for item in items if _backend_of(item) == "sqlite"}
        config.hook.pytest_deselected(items=[item for item in items if _is_long(item, on_sqlite)])
        items[:] = [item for item in items if not _is_long(item, on_sqlite)]


def _is_long(item, on_sqlite):
    is_second_run = _backend_of(item) == "postgres" and _function_of(item) in on_sqlite
    return is_second_run or "chromium" in item.fixturenames or item.get_closest_marker("long")


def _backend_of(item):
    return item.callspec.params.get("backend") if hasattr(item, "callspec") else None


def _function_of(item):
    return item.nodeid.partition("[")[0]


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("without_long"):
        terminalreporter.write_line("The long tests were left out. `make test LONG=1` runs them too.")


def pytest_collection_finish():
    # Or each full garbage collection would walk every imported module.
    gc.freeze()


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
    monkeypatch.setattr(full_names, "rule", str)
    for name in [name for name in os.environ if is_setting(name.removeprefix("AUTHAPP_"))]:
        monkeypatch.delenv(name)


@pytest.fixture(autouse=True)
def loggers_stay_on(monkeypatch):
    """A host's migrations, from Flask-Migrate's template, would switch off the loggers of later tests."""
    monkeypatch.setattr("logging.config.fileConfig", lambda *_: None)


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


@pytest.fixture(scope="session")
def migrated_sqlite(tmp_path_factory):
    folder = tmp_path_factory.mktemp("migrated")
    Site({"DATA_DIR": folder, **_UNRECORDED}).close()
    return folder / "authapp.db"


@pytest.fixture(scope="session")
def migrated_postgres(postgres, tmp_path_factory):
    url = postgres.new_database()
    Site({"DATA_DIR": tmp_path_factory.mktemp("migrated"), "DATABASE_URL": url, **_UNRECORDED}).close()
    return url


@pytest.fixture
def is_migrated(request):
    """Whether the database starts as a copy of a migrated one. A mounted app would put its tables elsewhere."""
    used = set(request.fixturenames)
    needs_empty = request.node.get_closest_marker("empty_database") or "mount" in used
    return bool(used & {"make_site", "make_stage", "serve"}) and not needs_empty


@pytest.fixture
def settings(backend, is_migrated, request, tmp_path):
    """The settings of a new installation. Its database has no rows, and no tables unless `is_migrated`."""
    common = {"DATA_DIR": tmp_path / "data", "BCRYPT_ROUNDS": 4, **SECRETS}
    if backend == "sqlite":
        if is_migrated:
            common["DATA_DIR"].mkdir(mode=0o700)
            shutil.copy(request.getfixturevalue("migrated_sqlite"), common["DATA_DIR"])
        yield common
        return
    postgres, redis_server = request.getfixturevalue("postgres"), request.getfixturevalue("redis_server")
    url = postgres.new_database(request.getfixturevalue("migrated_postgres") if is_migrated else "template1")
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
def serve(settings, is_migrated, tmp_path):
    """Start the installation under gunicorn, on the real clock."""
    command, usual = GUNICORN if is_migrated else SERVE, {"WEB_CONCURRENCY": 1, **settings}
    with contextlib.ExitStack() as stack:
        yield lambda **more: stack.enter_context(Node(tmp_path, usual | more, command))


@pytest.fixture
def listen():
    """Serve a WSGI app on loopback, from a thread of this process. Returns the server."""
    with contextlib.ExitStack() as stack:
        yield lambda app, port=0: stack.enter_context(serving(app, port))
