"""Whatever was used before a fork works in the child, and the parent is none the worse."""

import contextlib
import multiprocessing
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from celery import Celery

import authapp
from authapp.errors import DatabaseUnusable
from authapp.infra.database import schema
from tests.support.backends import both_backends, postgres_only
from tests.support.devices import Device
from tests.support.servers import Node, Redis, Server, environment, free_port

APP = "tests.embedding.forking_app"
EMAILS = [f"user{number}@example.com" for number in range(4)]
FORK = multiprocessing.get_context("fork")


def prefixed(settings):
    return {f"AUTHAPP_{name}": value for name, value in settings.items()}


def assert_quiet(log):
    assert not re.search("Traceback|failed|unavailable|Restore a backup", log), log


@pytest.mark.long
@both_backends
def test_celery_prefork(settings, tmp_path):
    with (
        Redis(tmp_path) as broker,
        Celery(broker=broker.url, backend=broker.url, set_as_current=False) as celery,
    ):
        worker = Server()
        # Each child exits after two tasks, and the parent forks another.
        options = ["--pool=prefork", "--concurrency=2", "--max-tasks-per-child=2", "--without-mingle"]
        command = [sys.executable, "-m", "celery", "-A", f"{APP}:celery", "worker", *options]
        worker.launch(command, tmp_path / "log", env=environment(prefixed(settings) | {"BROKER": broker.url}))
        try:
            results = [celery.send_task("work", [email]) for email in EMAILS * 2]
            answers = [result.get(timeout=120) for result in results]
        finally:
            worker.kill()
    assert [answer["email"] for answer in answers] == EMAILS * 2
    assert len({answer["pid"] for answer in answers} - {worker.process.pid}) >= 4
    assert_quiet(worker.log)


@pytest.mark.long
@both_backends
def test_gunicorn_with_preload(settings, tmp_path):
    port = free_port()
    options = ["--preload", "--workers=2", "--max-requests=3", f"--bind=127.0.0.1:{port}"]
    command = [sys.executable, "-m", "gunicorn", *options, f"{APP}:app"]
    given = prefixed(settings) | {"PORT": port, "HOME": tmp_path}
    with Node(tmp_path, given, command) as node, ThreadPoolExecutor(4) as pool:
        answers = list(
            pool.map(lambda email: requests.get(f"{node.url}/work/{email}", timeout=120), EMAILS * 2)
        )
        log = node.log
    assert [answer.json()["email"] for answer in answers] == EMAILS * 2
    assert_quiet(log)


@pytest.mark.parametrize(
    ("backend", "parent"), [("sqlite", "is a script"), ("postgres", "is a script"), ("postgres", "serves")]
)
def test_multiprocessing(settings, parent):
    command, given = [sys.executable, "-m", APP, parent], environment(prefixed(settings))
    done = subprocess.run(command, env=given, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert_quiet(done.stderr)


@contextlib.contextmanager
def child(work):
    """Fork, and run `work` there while the block runs here."""
    process = FORK.Process(target=work, daemon=True)
    process.start()
    try:
        yield
        process.join(60)
    finally:
        process.kill()
    assert process.exitcode == 0


@both_backends
def test_locks_that_were_held_at_the_fork_are_free_in_the_child(mount):
    app = mount()
    services, runtime = app.extensions["authapp"].services, app.extensions["authapp"].runtime
    locks = [
        runtime._activity().starting,
        services.database._sqlite_writer(),
        schema._one_migration_at_a_time(),
    ]
    for line in (services.passwords._queue.owners, services.passwords._queue.strangers):
        locks.append(line._lock)

    def register():
        assert Device(app).register().status_code == 201

    with contextlib.ExitStack() as stack:
        for lock in locks:
            stack.enter_context(lock)
        with child(register):
            pass


@postgres_only
def test_a_child_has_connections_of_its_own_and_leaves_its_parents_open(mount):
    installation = mount().extensions["authapp"]
    installation.runtime.start()

    def connections():
        with (
            installation.services.database.read() as postgres,
            installation.services.blacklist.redis.connection() as redis,
        ):
            return postgres.exec_driver_sql("SELECT pg_backend_pid()").scalar(), *redis.send(("CLIENT", "ID"))

    def compare_and_stop():
        assert all(own != other for own, other in zip(connections(), parents, strict=True))
        installation.runtime.stop()

    parents = connections()
    with child(compare_and_stop):
        pass
    assert connections() == parents


@pytest.mark.parametrize("uses", ["the same app", "a new app"])
def test_what_a_child_writes_to_sqlite_outlasts_its_parents_connections(mount, uses):
    app, has_written, has_closed = mount(), FORK.Event(), FORK.Event()
    with app.app_context():
        authapp.create_user(EMAILS[0])

    def write():
        with (app if uses == "the same app" else mount()).app_context():
            authapp.create_user(EMAILS[1])
            has_written.set()
            assert has_closed.wait(60)
            authapp.create_user(EMAILS[2])

    with child(write):
        assert has_written.wait(60)
        # If SQLite takes this for the file's last connection, it deletes the log that the child writes to.
        app.extensions["authapp"].runtime.stop()
        has_closed.set()
    with app.app_context():
        assert [user.email for user in authapp.list_users()] == EMAILS[:3]


def test_a_child_that_was_forked_in_the_middle_of_a_write_to_sqlite_is_told_why_it_is_refused(mount):
    app = mount()
    with app.app_context():
        authapp.create_user(EMAILS[0])

        def read():
            with pytest.raises(DatabaseUnusable, match="forked while another thread was using"):
                authapp.get_user(EMAILS[0])

        with app.extensions["authapp"].services.database.transaction() as connection:
            connection.exec_driver_sql("UPDATE users SET name = 'Ada'")
            with child(read):
                pass
        assert authapp.get_user(EMAILS[0]).name == "Ada"
