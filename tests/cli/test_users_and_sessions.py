"""`authapp users` and `authapp sessions`, seen from the devices that they affect."""

import os
import pty
import subprocess
import sys

import pytest

from authapp.flows.operator import administer
from authapp.infra.database import long_jobs
from tests.support.backends import both_backends
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.servers import environment
from tests.support.site import DAY, OPERATOR
from tests.support.steps import REVOKED, WRONG, enrol, reset, reset_token

BOB = "bob@example.com"


@pytest.mark.parametrize("sent", ["{}", "{}\n", "\ufeff{}\r\nmore\r\n"])
def test_created_user_signs_in_with_the_piped_password(authapp, site, sent):
    options = ["--name", "Ada", "--role", "admin", "--role", "a, b"]
    authapp("users", "create", " Ada@Example.com", *options, stdin=sent.format(" pässword phrase "))
    user = site.signed_in(password=" pässword phrase ").user
    assert (user["name"], user["roles"], user["email_verified"]) == ("Ada", ["a", "admin", "b"], True)
    assert site.sql("SELECT actor FROM events WHERE kind = 'user_created'") == [("command line",)]


def test_password_is_asked_for_twice_and_not_shown(site, settings):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "authapp", "users", "create", EMAIL]
    streams = {"stdin": terminal, "stdout": terminal, "stderr": terminal}
    with subprocess.Popen(command, env=environment(settings), start_new_session=True, **streams) as process:
        os.close(terminal)
        shown = b""
        for prompt in (b"Password: ", b"confirmation: ", b"Created"):
            while prompt not in shown:
                shown += os.read(screen, 1000)
            if prompt != b"Created":
                os.write(screen, f"{PASSWORD}\n".encode())
    os.close(screen)
    assert (process.returncode, PASSWORD.encode() in shown) == (0, False)
    assert outcome(site.device().login()) == 200


@pytest.mark.parametrize(
    ("stdin", "message"),
    [
        ("", "add --no-password"),
        ("short\n", "password: Use at least 8"),
        ("long " * 5000, "password: "),
        (b"caf\xe9 au lait\n", "Send it as UTF-8"),
    ],
    ids=["none", "short", "long", "cp1252"],
)
def test_unusable_password_creates_nobody(authapp, stdin, message):
    assert message in authapp("users", "create", EMAIL, stdin=stdin, exits=1).stderr
    assert authapp.emails() == []


def test_user_without_a_password_chooses_one_by_mail(authapp, site):
    authapp("users", "create", EMAIL, "--no-password")
    assert "already exists" in authapp("users", "create", EMAIL, stdin=PASSWORD, exits=1).stderr
    assert outcome(site.device().login()) == WRONG
    assert outcome(reset(site.device(), reset_token(site), PASSWORD)) == 204
    assert outcome(site.device().login()) == 200


@both_backends
def test_list_searches_and_filters_across_batches(authapp, monkeypatch):
    monkeypatch.setattr(long_jobs, "BATCH", 2)
    authapp.imports("email,name,roles\nd@x.org,Éva,\nc@x.org,,admins\nb@y.org,,admin\na@x.org,100%,\n")

    def found(*arguments):
        return "".join(user["email"][0] for user in authapp.json("users", "list", *arguments))

    assert [found(), found("X.ORG"), found("e\u0301v"), found("%"), found("z")] == [
        "abcd",
        "acd",
        "d",
        "a",
        "",
    ]
    assert found("--role", "admin") == "b"
    assert "password_hash" not in authapp.json("users", "list")[0]


@both_backends
def test_disable_enable_and_delete_hold_on_a_running_site_at_once(authapp, site):
    device = site.registered()
    authapp("users", "disable", EMAIL)
    assert [outcome(device.verify()), outcome(device.refresh()), outcome(device.login())] == [
        REVOKED,
        REVOKED,
        WRONG,
    ]
    authapp("users", "enable", EMAIL)
    assert [outcome(device.verify()), outcome(device.login())] == [REVOKED, 200]

    for answer in ("", "n\n"):
        assert "Nothing was changed" in authapp("users", "delete", EMAIL, stdin=answer, exits=1).stderr
    assert outcome(device.verify()) == 200
    authapp("users", "delete", EMAIL, stdin="y\n")
    assert (outcome(device.verify()), authapp.emails()) == (REVOKED, [])


def test_roles_are_shown_added_removed_and_replaced(authapp, site):
    device = site.registered()
    assert authapp("users", "roles", EMAIL).stdout == f"Roles of {EMAIL}: none\n"
    assert authapp.json("users", "roles", EMAIL, "--add", "b,a") == ["a", "b"]
    assert authapp.json("users", "roles", EMAIL, "--add", "c", "--remove", "a") == ["b", "c"]
    assert authapp.json("users", "roles", EMAIL, "x", "y") == ["x", "y"]
    assert "roles: A role is" in authapp("users", "roles", EMAIL, "two words", exits=1).stderr
    assert device.refresh().json["user"]["roles"] == ["x", "y"]


@pytest.mark.parametrize("line", ["disable", "delete --yes", "roles --remove admin"])
def test_last_administrator_stays(authapp, line):
    authapp("users", "create", EMAIL, "--role", "admin", "--no-password")
    assert "last administrator" in authapp("users", *line.split(), EMAIL, exits=1).stderr
    assert authapp.json("stats")["administrators"] == 1


def test_reset_mfa_lets_the_password_in_and_tells_the_owner(authapp, site):
    enrol(site.registered())
    site.take_mail()
    assert "Removed the second factor" in authapp("users", "reset-mfa", EMAIL).stdout
    assert [message["To"] for message in site.take_mail()] == [EMAIL]
    assert outcome(site.device().login()) == 200
    assert "has no second factor" in authapp("users", "reset-mfa", EMAIL).stdout


@both_backends
def test_sessions_are_listed_with_why_they_ended(authapp, site, clock):
    lapsed = site.registered(remember=False)
    clock.advance(DAY)
    left, live, bobs = site.signed_in(), site.signed_in(device_name="Desk"), site.registered(BOB)
    left.call("POST", "/auth/logout")

    assert {(each["id"], each["email"]) for each in authapp.json("sessions", "list")} == {
        (live.session_id, EMAIL),
        (bobs.session_id, BOB),
    }
    assert {each["id"]: each["end_reason"] for each in authapp.json("sessions", "list", EMAIL, "--all")} == {
        lapsed.session_id: "expired",
        left.session_id: "signed_out",
        live.session_id: None,
    }
    _, row = authapp("sessions", "list", EMAIL).stdout.splitlines()
    assert row.split()[:4] == [live.session_id, EMAIL, "Desk", "127.0.0.1"]


@both_backends
def test_revoke_one_session_one_user_and_everyone(authapp, site):
    devices = [site.registered(), site.signed_in(), site.signed_in(), site.registered(BOB)]

    def after(*arguments, **options):
        printed = authapp("sessions", "revoke", *arguments, **options).stdout.strip()
        return printed, [device.verify().status_code for device in devices]

    assert after(devices[0].session_id) == ("Ended 1 session.", [401, 200, 200, 200])
    assert after(EMAIL) == ("Ended 2 sessions.", [401, 401, 401, 200])
    assert after("--everyone", exits=1) == ("", [401, 401, 401, 200])
    assert after("--everyone", "--yes") == ("Ended 1 session.", [401] * 4)


@both_backends
def test_overlapping_changes_of_roles_both_hold(authapp, site, monkeypatch):
    authapp("users", "create", BOB, "--role", "admin", "--no-password")
    authapp("users", "create", EMAIL, "--role", "admin", "--no-password")
    user_named = administer.user_named

    def overtaken(services, email):
        user = user_named(services, email)
        administer.change_roles(site.services, OPERATOR, user.id, add=set(), remove={"admin"})
        return user

    monkeypatch.setattr(administer, "user_named", overtaken)
    assert authapp.json("users", "roles", EMAIL, "--add", "editor") == ["editor"]


def test_roles_edited_from_an_old_view_undo_no_later_change(site):
    user = administer.create_user(site.services, OPERATOR, EMAIL, None, roles=["billing", "support"])
    shown, edited = ["admin", "billing"], ["admin", " editor"]
    assert administer.set_roles(site.services, OPERATOR, user.id, edited, shown=shown) == (
        "editor",
        "support",
    )
