"""Every `authapp` command, run by a Windows Python."""

import contextlib
import json
import shlex
import shutil
import sqlite3

import click
import pytest

from authapp.cli import main
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL
from tests.support.receiver import Receiver
from tests.support.servers import ROOT
from tests.windows.wine import windows_path

# Python takes seconds to start under Wine, so one process runs the whole tour.
RUN_EACH = """
import json, sys
from authapp.cli import main

for arguments in json.loads(sys.argv[1]):
    try:
        main(arguments, "authapp")
    except SystemExit as end:
        print(f"\\f{end.code}\\f", flush=True)
"""
SIGN_IN = """
import authapp
with authapp.create_app().app_context():
    for email in ("cy@example.com", "di@example.com"):
        authapp.start_session(authapp.create_user(email).id)
"""
# The second date is before 1970 in UTC, which Windows's own time functions refuse.
USERS = "email,name,created_at\r\nli@example.com,李 Łucja,2020-01-01\r\nold@example.com,,1970-01-01T00:00:00+14:00\r\n"

# Each command, and something that it prints.
TOUR = [
    ("check", "Up to date"),
    (f"users create {EMAIL} --no-password --name Zoë", EMAIL),
    (f"users roles {EMAIL} --add staff", "staff"),
    (f"users disable {EMAIL}", "Disabled"),
    (f"users enable {EMAIL}", "Enabled"),
    (f"users reset-mfa {EMAIL}", "has no second factor"),
    (f"users username {EMAIL}", "has no username"),
    ("users invite bob@example.com", "bob@example.com"),
    ("users uninvite bob@example.com", "Withdrew"),
    ("users import users.csv", "Imported 2 users"),
    ("users list", "李 Łucja"),
    ("users list --json", "1969-12-31T10:00:00Z"),
    ("users delete old@example.com --yes", "Deleted"),
    ("users export exported.csv", "Exported"),
    ("users delete li@example.com --yes", "Deleted"),
    ("users import exported.csv", "Imported 1 user"),
    ("sessions list", "cy@example.com"),
    ("sessions revoke cy@example.com", "1 session"),
    ("sessions revoke --everyone --yes", "1 session"),
    ("stats --json", '"users": 4'),
    ("cleanup --retention 0 --json", '"sessions": 2'),
    ("webhooks status", "undelivered"),
    ("webhooks list", "user.deleted"),
    ("webhooks retry", "Queued 0 webhooks"),
    ("webhooks discard --all --yes", "Discarded"),
    ("keys generate", "JWT_ACCESS_SECRET="),
    ("keys reseal", "Resealed"),
    ("keys accept SECRET_KEY", "Accepted"),
    ("db current", "(head)"),
    ("db heads", "(head)"),
    ("db history", "<base> -> 0001"),
    ("db show 0001", "Rev: 0001"),
    ("db check", "No new upgrade operations"),
    ("db migrate -d migrations", ""),
    ("db revision -d migrations --rev-id left", "left"),
    ("db revision -d migrations --rev-id right --head 0001 --splice", "right"),
    ("db branches -d migrations", "0001 (branchpoint)"),
    ("db merge -d migrations --rev-id both heads", "both"),
    ("db edit -d migrations both", "Editing both"),
    ("db list-templates", "flask"),
    ("db init -d other", "alembic.ini"),
    ("db downgrade 0011", "Undid migration 0012"),
    ("db stamp 0012", ""),
    ("db current", "0012"),
    ("db stamp 0011", ""),
    ("db upgrade", "Applied migration 0012"),
    ("db move", "tables"),
    ("users list", EMAIL),
]
ON_A_NEW_DATABASE = [
    ("users import users.csv --dry-run", "2 users"),
    ("db start-empty", "Made empty tables"),
]
# test_serving.py runs this one.
ELSEWHERE = ["serve"]


def commands_in(group, prefix=""):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        yield from commands_in(command, f"{name} ") if isinstance(command, click.Group) else [prefix + name]


def run_each(windows, steps, settings):
    lines = [shlex.split(line) for line, _ in steps]
    parts = windows.python("-c", RUN_EACH, json.dumps(lines), settings=settings).split("\f")
    results = zip(steps, parts[:-1:2], parts[1::2], strict=True)
    failures = [
        f"{line}: {output}" for (line, text), output, code in results if code != "0" or text not in output
    ]
    assert not failures, "\n".join(failures)


def test_no_command_is_left_out():
    lines = [line for line, _ in TOUR + ON_A_NEW_DATABASE] + ELSEWHERE
    left_out = [
        name for name in commands_in(main) if not any(f"{it} ".startswith(f"{name} ") for it in lines)
    ]
    assert left_out == []


@pytest.mark.long
def test_every_command(windows, settings, folder):
    (folder / "users.csv").write_bytes(USERS.encode("utf-8-sig"))
    (folder / "editor.bat").write_text("@echo Editing %~n1")
    shutil.copytree(ROOT / "migrations", folder / "migrations")

    with Receiver() as receiver:
        settings |= {**receiver.settings, "EDITOR": ".\\editor.bat"}
        run_each(windows, ON_A_NEW_DATABASE, settings)
        windows.python("-c", SIGN_IN, settings=settings)
        run_each(windows, TOUR, settings)

    exported = (folder / "exported.csv").read_bytes()
    assert "李 Łucja".encode() in exported
    assert b"\r\r" not in exported


@pytest.mark.long
@sqlite_only
def test_tables_move_out_of_a_file_that_is_named_with_a_drive_and_backslashes(windows, settings, folder):
    # As PowerShell saves it.
    (folder / ".env").write_text(f"DATABASE_URL=sqlite:///{windows_path(folder / 'app.db')}\r\n", "utf-16")
    windows.authapp("users", "create", EMAIL, "--no-password")
    with contextlib.closing(sqlite3.connect(folder / "app.db")) as database:
        database.execute("CREATE TABLE notes (text)")

    run_each(windows, [("db move", "app.authapp.db"), ("users list", EMAIL)], settings)


@pytest.mark.long
def test_the_line_for_a_new_signing_key_works_in_the_env_file(windows, folder):
    line = windows.authapp("keys", "generate", "signing.pem")
    # As Notepad saves it.
    (folder / ".env").write_text(line, "utf-8-sig", newline="\r\n")

    keys = "import authapp; print(authapp.create_app().test_client().get('/.well-known/jwks.json').text)"
    assert "Ed25519" in windows.python("-c", keys)
    assert "already exists" in windows.authapp("keys", "generate", "signing.pem", exits=1)


@pytest.mark.long
def test_flask_authapp_writes_utf_8_too(windows, folder):
    (folder / "shop.py").write_text("import authapp, flask\nauthapp.Authapp(app := flask.Flask(__name__))\n")
    flask = ("-m", "flask", "--app", "shop", "authapp", "users")
    windows.python(*flask, "create", EMAIL, "--name", "李 Łucja", stdin="пароль из трёх слов\n")
    assert "李 Łucja" in windows.python(*flask, "list")
