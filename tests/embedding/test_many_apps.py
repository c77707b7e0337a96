"""A test suite makes an app for each test, and tears none down."""

import contextlib
import gc
import json
import re
import sqlite3
import subprocess
import sys
import threading

import pytest
from alembic import command
from flask import Flask

import authapp
from authapp.infra.database import schema
from authapp.testing import sign_in
from tests.support.backends import both_backends, postgres_only
from tests.support.devices import Device
from tests.support.receiver import Receiver
from tests.support.servers import ROOT, environment, wait_until
from tests.support.smtp import MailServer

JOBS = [f"authapp-{name}" for name in ("mail", "database", "sign-out", "cleanup")]


def run_suite(tmp_path, **given):
    done = subprocess.run(
        [sys.executable, "-W", "error::ResourceWarning", "-m", "tests.embedding.many_apps"],
        input=json.dumps(given, default=str),
        env=environment({"TMPDIR": tmp_path}),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert not re.search("Traceback|failed", done.stderr), done.stderr[-3000:]
    left = json.loads(done.stdout)
    assert left["alive"] == 0
    return left


def assert_suite_leaves_nothing(settings, tmp_path, tests, testing):
    with Receiver() as receiver:
        left = run_suite(tmp_path, settings=settings | receiver.settings, tests=tests, testing=testing)
    assert len(list((settings["DATA_DIR"] / "mail").glob("*.eml"))) == tests
    assert receiver.types().count("user.registered") == tests
    return left


@pytest.mark.long
@postgres_only
@pytest.mark.parametrize("testing", ["before", "never"])
def test_110_apps_on_postgres_and_redis_all_work_and_leave_nothing(settings, tmp_path, testing):
    # Six jobs, and the watchdogs of the connections that were closed within the last half second.
    assert assert_suite_leaves_nothing(settings, tmp_path, 110, testing)["most_threads"] < 100


@pytest.mark.parametrize("testing", ["after", "never"])
def test_apps_on_sqlite_leave_nothing(settings, tmp_path, testing):
    assert assert_suite_leaves_nothing(settings, tmp_path, 8, testing)["most_threads"] < 20


def test_a_throwaway_database_lasts_until_its_mail_is_sent_and_no_longer(tmp_path):
    with MailServer() as server, Receiver() as receiver:
        settings = {"DATABASE_URL": "sqlite://", **server.settings, **receiver.settings}
        run_suite(tmp_path, settings=settings, tests=3, testing="before")
    assert len(server.messages) == receiver.types().count("user.registered") == 3
    assert list(tmp_path.glob("authapp-*")) == []


@pytest.fixture
def make_app(settings, tmp_path):
    """Each app has its own folder, and on SQLite its own database."""
    made = []

    def make_app(**config):
        made.append(app := Flask("host"))
        own = {**settings, "DATA_DIR": tmp_path / str(len(made))}
        app.config.update({f"AUTHAPP_{name}": value for name, value in own.items()}, **config)
        authapp.Authapp(app)
        return app

    yield make_app
    for app in made:
        app.extensions["authapp"].runtime.stop()


def jobs_started_by(app):
    before = set(threading.enumerate())
    assert Device(app).register().status_code == 201
    return [each for each in set(threading.enumerate()) - before if each.name in JOBS]


def test_an_app_that_is_kept_goes_on_beside_a_new_one(make_app):
    jobs = jobs_started_by(make_app())
    jobs_started_by(make_app())
    assert [job.is_alive() for job in jobs] == [True] * 4


def test_under_testing_it_rests_until_it_is_used_again(make_app):
    first = make_app(TESTING=True)
    folder, jobs = first.config["AUTHAPP_DATA_DIR"] / "mail", jobs_started_by(first)
    jobs_started_by(make_app(TESTING=True))
    wait_until(lambda: not any(job.is_alive() for job in jobs))
    assert len(list(folder.glob("*.eml"))) == 1

    with first.app_context():
        authapp.invite_user("grace@example.com")
    wait_until(lambda: len(list(folder.glob("*.eml"))) == 2)


@both_backends
def test_an_app_that_served_no_request_closes_its_connections_when_dropped(settings):
    app = Flask("host")
    authapp.mount(app, settings)
    sign_in(app.test_client(), "ada@example.com")
    engine = app.extensions["authapp"].services.database.engine
    assert engine.pool.checkedin()
    del app
    gc.collect()
    assert not engine.pool.checkedin()


def contents_when_new(app):
    app.extensions["authapp"].runtime.migrate()
    with contextlib.closing(sqlite3.connect(app.config["AUTHAPP_DATA_DIR"] / "authapp.db")) as file:
        objects = file.execute("SELECT type, name, tbl_name, sql FROM sqlite_master").fetchall()
        return sorted(objects), sorted(file.iterdump()), file.execute("PRAGMA journal_mode").fetchall()


def test_later_test_databases_are_exactly_what_the_migrations_make(make_app, monkeypatch):
    runs, upgrade = [], command.upgrade
    monkeypatch.setattr(command, "upgrade", lambda *arguments: runs.append(upgrade(*arguments)))
    monkeypatch.setattr(schema, "_dump_for_tests", [])
    sign_in(make_app(TESTING=True).test_client(), "ada@example.com")
    later = make_app()
    later.testing = True

    copied = contents_when_new(later)
    assert len(runs) == 1
    assert copied == contents_when_new(make_app())
    assert len(runs) == 2


@pytest.mark.parametrize(("testing", "synchronous"), [(False, 2), (True, 0)])
def test_only_a_test_does_not_wait_for_the_disk(make_app, testing, synchronous):
    with make_app(TESTING=testing).extensions["authapp"].services.database.read() as connection:
        assert connection.exec_driver_sql("PRAGMA synchronous").scalar() == synchronous


def test_authapps_routes_are_compiled_only_for_a_request_to_one(make_app):
    app = make_app(TESTING=True)
    app.get("/notes")(authapp.login_required(lambda: "Notes"))
    routes, client = app.extensions["authapp"].app.url_map, app.test_client()
    assert client.get("/notes").status_code == 302
    sign_in(client, "ada@example.com")
    assert client.get("/notes").text == "Notes"
    assert len(routes._waiting) == len(routes.patterns) > 100

    assert client.get("/account/security").status_code == 200
    assert sorted(rule.rule for rule in routes.iter_rules()) == sorted(routes.patterns)


def test_sign_in_says_what_it_needs(make_app):
    client = make_app(TESTING=True, AUTHAPP_USERNAMES=True).test_client()
    with pytest.raises(ValueError, match="needs an email address"):
        sign_in(client, username="ada")
    ada = sign_in(client, "ada@example.com", username="ada")
    assert sign_in(client, username="ada") == ada


def test_the_example_in_the_docs_passes(tmp_path):
    section = (
        (ROOT / "docs/flask-apps.md").read_text().partition("## Testing your app")[2].partition("\n## ")[0]
    )
    factory, tests = re.findall(r"```python\n(.*?)```", section, re.DOTALL)
    (tmp_path / "app.py").write_text(factory)
    (tmp_path / "test_app.py").write_text(tests)
    run = [sys.executable, "-m", "pytest", "-q", "test_app.py"]
    done = subprocess.run(run, env=environment({}), capture_output=True, text=True)
    assert "3 passed" in done.stdout, done.stdout
    assert list(tmp_path.rglob("*.db")) == []
