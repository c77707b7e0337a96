"""What all commands share: help, exit codes, and output that is safe on a terminal and in a pipe."""

import itertools
import re
from pathlib import Path

import pytest

from authapp.cli import main, output
from tests.support.backends import both_backends
from tests.support.devices import outcome
from tests.support.servers import ROOT, free_port
from tests.support.site import DAY


def commands_under(group, *path):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        if hasattr(command, "commands") and name != "db":
            yield from commands_under(command, *path, name)
        else:
            yield " ".join((*path, name)), command


COMMANDS = dict(commands_under(main))


@pytest.mark.parametrize("name", [*COMMANDS, "db upgrade"])
def test_help_needs_no_working_settings_and_creates_nothing(authapp, name):
    assert authapp(*name.split(), "--help", PORT="none").stdout.startswith(f"Usage: authapp {name} ")
    assert list(Path().iterdir()) == []


def test_the_list_of_commands_is_true_and_loads_nothing_heavy(authapp):
    listed = dict(re.findall(r"^  ([a-z]+)  +(.*)", authapp("--help").stdout.partition("Commands:")[2], re.M))
    assert listed == {
        name: main.get_command(None, name).get_short_help_str(80) for name in main.list_commands(None)
    }
    imports = authapp.in_shell("PYTHONPROFILEIMPORTTIME=1 authapp --help").stderr
    assert "click" in imports and not re.search("flask|sqlalchemy", imports)


def test_every_command_and_option_is_explained_in_help_and_docs():
    page = "".join((ROOT / "docs" / name).read_text() for name in ("command-line.md", "moving-users.md"))
    assert [name for name in COMMANDS if f"`{name}" not in page] == []
    commands = [command for name, command in COMMANDS.items() if name != "db"]
    options = [each for command in commands for each in command.params if each.param_type_name == "option"]
    assert [each.opts for each in options if not each.help or each.opts[0] not in page] == []


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("users disable nobody@example.com", 3, "No user has the email address nobody@example.com."),
        ("sessions list nobody@example.com", 3, "No user has the email address"),
        ("sessions revoke 1234", 3, "No session has that id."),
        ("users enable ada", 1, "@-sign."),
        ("users export nowhere/users.csv", 1, "nowhere/users.csv: No such file or directory."),
        ("users export users.xlsx", 2, "Name a .csv file"),
        ("users import missing.csv", 2, "No such file"),
        ("users import - --encoding base64", 2, "such as cp1252"),
        ("sessions revoke", 2, "or else add --everyone"),
        ("sessions revoke ada@example.com --everyone", 2, "or else add --everyone"),
        ("keys generate --type rsa", 2, "Name the FILE"),
        ("cleanup --retention soon", 2, "must be a duration"),
        ("cleanup --retention 30", 2, "30d for days"),
    ],
)
def test_failure_has_its_code_and_names_its_cause(authapp, line, code, message):
    result = authapp(*line.split(), exits=code)
    assert message in result.stderr
    assert result.stdout == ""


def test_bad_setting_is_named(authapp):
    assert "RETENTION must be a duration" in authapp("stats", RETENTION="long", exits=1).stderr


def test_outage_says_to_try_again_and_keeps_the_password_to_itself(authapp):
    url = f"postgresql://authapp:hunter2@127.0.0.1:{free_port()}/authapp"
    result = authapp("users", "list", DATABASE_URL=url, exits=4)
    assert "The database is unavailable" in result.stderr
    assert "hunter2" not in result.output


def test_without_auto_migrate_commands_wait_for_db_upgrade(authapp):
    assert "authapp db upgrade" in authapp("stats", AUTO_MIGRATE="off", exits=4).stderr
    assert authapp.in_shell("authapp db upgrade").returncode == 0
    assert authapp.json("stats", AUTO_MIGRATE="off")["users"] == 0


def test_command_in_the_wrong_place_says_that_the_database_is_new(authapp, settings):
    expected = f"Set up a new, empty database: {settings['DATA_DIR']}/authapp.db\n"
    assert [authapp("users", "list").stderr for _ in range(2)] == [expected, ""]


def test_users_text_cannot_steer_the_terminal(authapp, site):
    site.registered()
    hostile = "\x1b]0;x\x07\x9b2J\u202e\nforged"
    site.sql("UPDATE users SET name = :text", text=hostile)
    site.sql("UPDATE sessions SET custom_name = :text", text=hostile)
    for group, field in (("users", "name"), ("sessions", "device_name")):
        _, row = authapp(group, "list").stdout.splitlines()
        assert r"\x1b]0;x\x07\x9b2J\u202e\nforged" in row
        assert authapp(group, "list", "--json").stdout.isascii()
        assert authapp.json(group, "list")[0][field] == hostile
    complaint = authapp.imports("email,active,\x1b[2J\na@example.com,\x1b[2J\n", exits=1).stderr
    assert (complaint.count(r"\x1b[2J"), complaint.count("\x1b")) == (2, 0)


def test_columns_line_up_under_wide_characters(authapp):
    authapp.imports("email,name,roles\na@example.com,山田太郎,x\nb@example.com,Ada Ward,y\n")
    _, wide, narrow = authapp("users", "list").stdout.splitlines()
    assert wide.replace("山田太郎  x", "Ada Ward  y")[1:] == narrow[1:]


def test_listing_survives_a_closed_pipe_and_an_ascii_terminal(authapp):
    authapp.imports("email,name\n" + "".join(f"u{n:04}@example.com,Zoë\n" for n in range(2500)))
    result = authapp.in_shell("export PYTHONIOENCODING=ascii; authapp users list | head -2")
    assert result.stdout.splitlines()[1].split()[:2] == ["u0000@example.com", r"Zo\xeb"]
    assert result.stderr == ""


def test_long_work_shows_progress_apart_from_its_result(authapp, monkeypatch):
    seconds = itertools.count(step=3)
    monkeypatch.setattr(output, "time", type("Time", (), {"monotonic": lambda: next(seconds)}))
    result = authapp.imports("email\n" + "".join(f"u{n}@example.com\n" for n in range(4)))
    assert re.findall(r"Rows checked: (\d)", result.stderr) == ["2", "4"]
    assert "Rows checked" not in result.stdout


@both_backends
def test_stats(authapp, site, clock):
    site.registered()
    site.signed_in()
    clock.advance(2 * DAY)
    site.signed_in()
    assert outcome(site.device().login(password="not the password")) == (401, "invalid_credentials")
    authapp.imports("email,roles,is_active\nroot@example.com,admin,yes\ngone@example.com,admin,no\n")

    figures = authapp.json("stats")
    days = figures.pop("days")
    assert figures == {"active_sessions": 3, "users": 3, "disabled_users": 1, "administrators": 1}
    assert (len(days), days[-1]["sign_ins"], days[-1]["failures"]) == (30, 1, 1)
    assert re.fullmatch(r"\d{4}-\d\d-\d\d", days[-1]["date"])
    printed = [" ".join(line.split()) for line in authapp("stats").stdout.splitlines()]
    assert {"active sessions 3", "sign-ins 1 3 3", "failed sign-ins 1 1 1"} <= set(printed)
