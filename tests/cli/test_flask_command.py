"""`flask authapp`: every command, on the installation of the app that it is run for."""

import json
import logging
import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa
from flask import Flask, current_app
from flask_migrate import Migrate
from flask_sqlalchemy import SQLAlchemy

import authapp as api
from authapp.cli import main
from authapp.infra.database.schema import known_revisions
from authapp.settings.servers import new_webhook_secret
from tests.support.backends import both_backends
from tests.support.devices import EMAIL, PASSWORD, Device, outcome
from tests.support.servers import environment
from tests.support.terminal import FlaskTerminal, Terminal

# Any command that read one of these, which are the app's own, would fail.
APPS_OWN = {"SECRET_KEY": "short", "DATABASE_URL": "mysql://db/shop", "REDIS_URL": "no", "LOG_LEVEL": "loud"}
HEAD = known_revisions()[-1]
# For each command: its arguments, its exit code, and something that it prints.
RUNS = {
    "check": ("", 0, "Up to date."),
    "cleanup": ("--dry-run", 0, "Would clean up"),
    "db branches": ("", 0, ""),
    "db check": ("", 0, ""),
    "db current": ("", 0, ""),
    "db downgrade": ("nowhere", 1, ""),
    "db heads": ("", 0, ""),
    "db history": ("", 0, ""),
    "db move": ("", 0, "data/authapp.authapp.db"),
    "db show": (HEAD, 0, ""),
    "db stamp": (HEAD, 0, ""),
    "db start-empty": ("", 1, "were left alone"),
    "db upgrade": ("", 0, ""),
    "keys accept": (
        "AUTHAPP_SECRET_KEY JWT_ACCESS_SECRET",
        0,
        "AUTHAPP_SECRET_KEY, AUTHAPP_JWT_ACCESS_SECRET.",
    ),
    "keys generate": ("", 0, "\nAUTHAPP_JWT_REFRESH_SECRET="),
    "keys reseal": ("", 0, "Resealed"),
    "serve": ("", 1, "`flask run`"),
    "sessions list": ("", 0, EMAIL),
    "sessions revoke": (EMAIL, 0, "Ended 1 session."),
    "stats": ("--json", 0, '"users": 1'),
    "users create": ("new@example.com --no-password", 0, "Created"),
    "users delete": (f"{EMAIL} --yes", 0, "Deleted"),
    "users disable": (EMAIL, 0, "Disabled"),
    "users enable": (EMAIL, 0, "Enabled"),
    "users export": ("", 0, EMAIL),
    "users import": ("users.csv --allow-no-passwords", 0, "Already there, and left alone: 1"),
    "users invite": ("new@example.com", 0, "Invited"),
    "users list": ("", 0, EMAIL),
    "users reset-mfa": (EMAIL, 0, "has no second factor"),
    "users roles": (f"{EMAIL} editor", 0, "editor"),
    "users uninvite": ("new@example.com", 3, "No invitation"),
    "users username": (f"{EMAIL} ada", 0, "ada"),
    "webhooks discard": ("--all --yes", 0, "Discarded 2 webhooks"),
    "webhooks list": ("", 0, "user.registered"),
    "webhooks retry": ("", 0, "Queued"),
    "webhooks status": ("--json", 0, '"undelivered": 2'),
}
# They draft or edit migrations, or print Alembic's templates, and are for work on authapp itself.
NOT_RUN = {f"db {name}" for name in ("edit", "init", "list-templates", "merge", "migrate", "revision")}

APP = """
from flask import Flask
import authapp

auth = authapp.Authapp()

def create_app():
    app = Flask(__name__)
    app.config.update(AUTHAPP_BCRYPT_ROUNDS=4, **{config})
    auth.init_app(app)
    return app
"""


def leaves(group, *path):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        yield from leaves(command, *path, name) if hasattr(command, "commands") else [" ".join((*path, name))]


@pytest.fixture
def make_app(settings, clock):
    made = []

    def make(**more):
        app = Flask("shop", root_path=str(Path.cwd()), instance_path=str(Path("shop").absolute()))
        app.config["SQLALCHEMY_DATABASE_URI"] = "sqlite:///shop.db"
        given = settings | {"BACKGROUND_JOBS": "off"} | more
        app.config.update({f"AUTHAPP_{name}": value for name, value in given.items()})
        Migrate(app, SQLAlchemy(app))
        api.Authapp(app)
        made.append(app)
        return app

    yield make
    for app in made:
        app.extensions["authapp"].services.database.engine.dispose()
        with app.app_context():
            app.extensions["sqlalchemy"].engine.dispose()


def in_process(*arguments, **config):
    """Run the real `flask` command, for an app with a factory."""
    Path("shop.py").write_text(APP.format(config=config))
    command = [sys.executable, "-m", "flask", "--app", "shop", "authapp", *arguments]
    return subprocess.run(command, env=environment(APPS_OWN), capture_output=True, text=True)


def test_no_command_is_missed():
    assert set(leaves(main)) == RUNS.keys() | NOT_RUN


@pytest.mark.parametrize("name", RUNS)
def test_command_works_on_the_apps_installation(make_app, name):
    arguments, code, printed = RUNS[name]
    # Nothing listens on the discard port, and the jobs are off.
    app = make_app(USERNAMES=True, WEBHOOK_URL="http://127.0.0.1:9/", WEBHOOK_SECRET=new_webhook_secret())
    assert outcome(Device(app).register(username="ward")) == 201
    Path("users.csv").write_text(f"email\n{EMAIL}\n")

    assert printed in FlaskTerminal(app)(*name.split(), *arguments.split(), exits=code, **APPS_OWN).output
    assert not Path("instance").exists()


def test_help_names_the_command_and_the_settings_as_they_are_typed(make_app):
    run = FlaskTerminal(make_app())
    helps = {name: run(*name.split(), "-h").stdout for name in leaves(main)}
    assert [
        name for name, text in helps.items() if not text.startswith(f"Usage: flask authapp {name} ")
    ] == []
    assert [name for name, text in helps.items() if re.search(r"(^ +|`)authapp \w+ ", text, re.M)] == []
    assert "flask authapp users create ada@" in helps["users create"]
    assert "AUTHAPP_CLEANUP_INTERVAL" in helps["cleanup"]


@both_backends
def test_receivers_hear_of_it_with_the_apps_context_and_database(make_app):
    app, other, heard = make_app(), make_app(), []
    db = app.extensions["sqlalchemy"]

    @api.signals.user_registered.connect_via(app)
    @api.signals.user_deleted.connect_via(app)
    def note(sender, user, **extra):
        file = db.session.execute(sa.text("PRAGMA database_list")).one().file
        heard.append((current_app.name, Path(file).name, bool(api.get_user(user.id))))

    FlaskTerminal(app)("users", "create", EMAIL, stdin=PASSWORD)
    assert outcome(Device(app).login()) == 200
    FlaskTerminal(other)("users", "create", "other@example.com", "--no-password")
    FlaskTerminal(app)("users", "delete", EMAIL, "--yes")

    assert heard == [("shop", "shop.db", True), ("shop", "shop.db", False)]


@pytest.mark.parametrize("is_migrated", [False])
def test_db_migrates_authapp_and_flask_db_stays_the_apps(make_app):
    app = make_app(AUTO_MIGRATE=False)
    run, flask = FlaskTerminal(app), app.test_cli_runner()
    assert "run `flask authapp db upgrade`" in run("stats", exits=4).stderr

    # As under `flask`, which enters the app's context before any command.
    with app.app_context():
        assert flask.invoke(args="db init").exit_code == 0
        assert flask.invoke(args="db revision --rev-id shops").exit_code == 0
        run("db", "upgrade")

    assert run.json("stats")["users"] == 0
    with closing(sqlite3.connect("shop/shop.db")) as shop:
        assert shop.execute("SELECT name FROM sqlite_master").fetchall() == []


@pytest.mark.parametrize("is_migrated", [False])
def test_dry_run_writes_nothing(make_app, settings):
    run = FlaskTerminal(make_app())
    Path("users.csv").write_text(f"email\n{EMAIL}\n")

    def files():
        return {path: path.read_bytes() for path in settings["DATA_DIR"].parent.rglob("*") if path.is_file()}

    before = files()
    imported = run("users", "import", "users.csv", "--dry-run", "--allow-no-passwords", **APPS_OWN)
    assert imported.stdout.startswith("Would import 1 user.")
    assert run.json("cleanup", "--dry-run", **APPS_OWN)["sessions"] == 0
    assert files() == before


@both_backends
def test_the_app_is_left_as_it_was(make_app):
    app = make_app(LOG_LEVEL="debug")
    database = app.extensions["authapp"].services.database
    before = database.primary_only
    FlaskTerminal(app)("stats")
    assert (logging.getLogger("authapp").level, database.primary_only) == (logging.DEBUG, before)


def test_mount_has_the_command_too_with_its_bare_names(settings):
    app = Flask("shop")
    api.mount(app, settings)
    run = FlaskTerminal(app)
    run("users", "create", EMAIL, "--no-password")
    assert Terminal(settings).emails() == [EMAIL]
    assert run("keys", "generate").stdout.startswith("SECRET_KEY=")
    app.extensions["authapp"].services.database.engine.dispose()


def test_a_command_of_the_apps_keeps_its_name(settings):
    app = Flask("shop")
    app.cli.command("authapp")(lambda: print("the app's own"))
    api.mount(app, settings)
    assert app.test_cli_runner().invoke(args="authapp").output == "the app's own\n"


def test_check_judges_only_the_prefixed_lines_of_env(make_app):
    Path(".env").write_text("SMPT_URL=a\nPORT=1\nPORT=2\nAUTHAPP_SMPT_URL=a\nAUTHAPP_APP_NAME=${NAME}\n")
    findings = FlaskTerminal(make_app(BCRYPT_ROUNDS=12)).json("check")
    assert [each["message"].split()[0] for each in findings if each["part"] in ("settings", "mail")] == [
        "AUTHAPP_SMPT_URL:",
        "AUTHAPP_APP_NAME",
        "AUTHAPP_SMTP_URL",
    ]


def test_real_command_says_no_more_than_the_plain_one():
    created = in_process("users", "create", EMAIL, "--no-password")
    assert (created.returncode, created.stdout) == (0, f"Created {EMAIL}.\n")
    assert created.stderr == f"Set up a new, empty database: {Path.cwd()}/instance/authapp.db\n"
    current = in_process("db", "current")
    assert (current.stdout, current.stderr) == (f"{HEAD} (head)\n", "")


def test_settings_that_keep_the_app_from_loading_can_be_checked_and_made():
    config = {"SQLALCHEMY_DATABASE_URI": "postgresql://127.0.0.1:9/shop"}

    refused = in_process("users", "list", **config)
    assert refused.returncode == 1
    assert re.fullmatch(r"Error: AUTHAPP_SECRET_KEY, .*`flask authapp keys generate`.*\n", refused.stderr)
    assert [each["status"] for each in json.loads(in_process("check", "--json", **config).stdout)] == [
        "failed"
    ]
    assert in_process("keys", "generate", **config).stdout.startswith("AUTHAPP_SECRET_KEY=")


def test_an_app_loads_no_commands_module():
    script = (
        APP.format(config={})
        + "create_app(); import sys; print([m for m in sys.modules if 'authapp.cli.' in m])"
    )
    done = subprocess.run([sys.executable, "-c", script], env=environment({}), capture_output=True, text=True)
    assert done.stdout == "[]\n"


class TestThePlainCommandInAnAppsFolder:
    @pytest.mark.parametrize("file", ["app.py", "shop/__init__.py", "src/shop/extensions.py"])
    @pytest.mark.parametrize("line", ["users list", "db upgrade", "check", "serve"])
    def test_it_starts_no_second_installation(self, file, line):
        Path(file).parent.mkdir(parents=True, exist_ok=True)
        Path(file).write_text(APP)
        Path(".env").write_text("DATABASE_URL=sqlite:///shop.db\n")
        before = set(Path().rglob("*"))
        refused = Terminal({})(*line.split(), exits=1)
        assert f"as {file} shows. Put `flask` before this command" in refused.stderr
        assert set(Path().rglob("*")) == before

    def test_it_goes_on_with_a_remark_where_there_are_accounts_or_a_place_is_named(self):
        Path("app.py").write_text(APP)
        Terminal({"AUTHAPP_DATA_DIR": "instance"})("users", "create", EMAIL, "--no-password")
        listed = Terminal({})("users", "list")
        assert EMAIL in listed.stdout and "as app.py shows" in listed.stderr

    def test_an_app_whose_code_is_elsewhere_is_told_by_its_instance_folder(self, make_app):
        FlaskTerminal(make_app(DATA_DIR="instance", DATABASE_URL="sqlite:///accounts.db"))("stats")
        assert "Put `flask` before this command" in Terminal({})("users", "list", exits=1).stderr

    def test_new_secrets_do_not_take_the_apps_own_names(self):
        Path("app.py").write_text(APP)
        assert Terminal({})("keys", "generate").stdout.startswith("AUTHAPP_SECRET_KEY=")

    def test_a_mention_or_a_test_is_no_app(self):
        Path("app.py").write_text("authapp.mount(app)  # not yet Authapp(app)\n")
        Path("test_app.py").write_text(APP)
        assert "Authapp" not in Terminal({})("users", "list").stderr
