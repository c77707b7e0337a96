"""Files from systems that have no description: usual spellings, --column, and nothing lost in silence."""

import json
import os
import signal
from pathlib import Path

import pytest
import sqlalchemy as sa

from authapp.domain.email_addresses import clean_email
from authapp.errors import Refusal
from authapp.importer import adding, checking, values
from tests.importer.reading import users_in
from tests.importer.test_hash_schemes import VECTORS, WORDPRESS
from tests.importer.test_other_systems import ADA, BOB, TOTP, listed
from tests.support.backends import both_backends
from tests.support.devices import outcome
from tests.support.steps import dump

ASP_NET = VECTORS["ASP.NET 3, SHA-256"][0]


def test_usual_spellings_need_no_mapping(authapp, site):
    authapp.imports(
        "Id,Email,EmailConfirmed,PasswordHash,TwoFactorEnabled,LockoutEnd,LockoutEnabled,AccessFailedCount\n"
        f"a1,{ADA},1,{ASP_NET},0,2020-01-01 00:00:00.0000000 +00:00,1,0\n"
        f"a2,{BOB},0,{ASP_NET},0,9999-12-31 23:59:59.9999999 +00:00,1,0\n"
    )
    authapp.imports(
        f"ID,user_pass,user_email,user_registered,user_status\n7,{WORDPRESS},wp@x.org,2020-01-02 03:04:05,0\n"
    )
    assert listed(authapp, "is_active") == [True, False, True]
    assert listed(authapp, "email_verified") == [True, False, False]
    assert [
        outcome(site.device().login(*each)) for each in ((ADA, "my password"), ("wp@x.org", "admin"))
    ] == [200, 200]


@pytest.mark.parametrize(
    ("columns", "let_in", "shut_out"),
    [
        ("banned", "0", "1"),
        ("is_banned", "no", "yes"),
        ("blocked", "false", "true"),
        ("disabled", "0", "disabled"),
        ("deleted_on", "0000-00-00", "2020-01-01"),
        ("active,locked_at", "yes,", "yes,2020-01-01"),
        ("banned_until", "2020-01-01", "infinity"),
        ("banned,banExpires", "true,2020-01-01", "true,"),
    ],
)
def test_who_is_shut_out_there_is_shut_out_here(columns, let_in, shut_out):
    users, bad = users_in(f"email,{columns}\n{ADA},{let_in}\n{BOB},{shut_out}\n".encode())
    assert ([user.is_active for user in users], bad) == ([True, False], [])


@pytest.mark.parametrize(
    "more",
    [
        {"fraudLock": True},
        {"account": {"locked": True}},
        {"accountNonLocked": False},
        {"meta": '{"ban_end": "2124-01-01"}'},
    ],
)
def test_unread_column_that_looks_like_a_ban_stops_until_it_is_ignored(authapp, more):
    text = json.dumps([{"email": ADA, "active": True, **more}])
    assert "--ignore-column" in authapp.imports(text, exits=1).stderr
    authapp.imports(text, "--ignore-column", *more)
    assert authapp.emails() == [ADA]


def test_harmless_columns_stop_nothing(authapp):
    names = "lock_version,notifications_disabled,unlock_token,bank,password_changed_at,mfa_enabled,otp_secret,state"
    assert (
        "With a second factor: 0"
        in authapp.imports(f"email,{names}\n{ADA},3,1,abc,Lloyds,2020-01-01,0,{TOTP},Ohio\n").stderr
    )


@pytest.mark.parametrize(
    ("more", "flag"),
    [
        ({"login_hash": WORDPRESS}, "--allow-no-passwords"),
        ({"has2FA": True}, "--allow-lost-second-factors"),
        ({"mfaInfo": [{"phone": "1"}]}, "--allow-lost-second-factors"),
        ({"totp_secret": "v1:encrypted"}, "--allow-lost-second-factors"),
        ({"crypted_password": WORDPRESS, "salt": "kept apart"}, "--ignore-column salt"),
    ],
)
def test_loss_stops_the_import_until_it_is_accepted(authapp, more, flag):
    text = json.dumps({"email": ADA, **more})
    assert flag.split()[0] in authapp.imports(text, exits=1).stderr
    authapp.imports(text, *flag.split())
    assert authapp.emails() == [ADA]


@both_backends
@pytest.mark.parametrize("name", ["ours.csv", "ours.json"])
def test_nested_columns_are_mapped_and_survive_our_own_export(authapp, name, tmp_path):
    user = {
        "key": 7,
        "emails": [{"to": ADA}],
        "auth": {"h": WORDPRESS},
        "app": {"n": 1, "t": ["=a;=b"]},
        "shoe": 9,
    }
    pairs = ("email=emails.0.to", "password_hash=auth.h", "external_id=key", "claims=app")
    printed = authapp.imports(json.dumps([user]), *(f"--column={pair}" for pair in pairs)).stderr
    assert "  password_hash from auth.h\n" in printed
    assert "Columns that are not read: shoe.\n" in printed
    (exported,) = authapp.exported()
    assert (exported["password_hash"], exported["external_id"], exported["claims"]) == (
        WORDPRESS,
        "7",
        user["app"],
    )
    authapp("users", "export", name)
    elsewhere = {"DATA_DIR": tmp_path / "elsewhere", "DATABASE_URL": "", "REDIS_URL": ""}
    authapp("users", "import", name, **elsewhere)
    assert authapp.exported(**elsewhere) == [exported]


def test_old_id_stays_unique(authapp):
    authapp.imports(f"id,email,created_at\n1,{ADA},2020-01-01\n")
    assert "left alone: 1" in authapp.imports("id,email,created_at\n1,her-old-one@x.org,2020-01-01\n").stdout
    assert "Another user has this id" in authapp.imports(f"external_id,email\n1,{BOB}\n", exits=1).stderr
    assert "which another user has: 2" in authapp.imports(f"id,email\n1,{BOB}\n2,c@x.org\n2,d@x.org\n").stderr
    assert listed(authapp, "external_id") == ["1", None, "2", None]


def test_columns_that_an_earlier_release_ignored_refuse_nobody(authapp):
    rows = f"1.0,{ADA},3,yes,unlocked\n2,{ADA},3,,\n1.23457E+17,{BOB},,,\n"
    printed = authapp.imports(f"id,email,claims,active,status\n{rows}").stderr
    assert "Without their claims, which are not a JSON object: 1" in printed
    assert listed(authapp, "external_id") == ["1", None]


def test_skipped_row_takes_its_user_out_of_the_other_file_too(authapp):
    Path("bans.csv").write_text(f"email,status\n{ADA},suspended\n{BOB},fine\n")
    printed = authapp.imports(f"email\n{ADA}\n{BOB}\n", "bans.csv", "--skip-bad-rows", exits=5).stderr
    assert "bans.csv, line 2: " in printed
    assert authapp.emails() == [BOB]


def test_value_of_several_lines_is_no_stray_quote():
    users, bad = users_in(f'notes,email\n"two\nlines",{ADA}\n"write to\nx@x.org",{BOB}\n'.encode())
    assert ([user.email for user in users], bad) == ([ADA, BOB], [])


def test_quick_check_of_an_email_address_agrees_with_the_full_one():
    def result(check, text):
        try:
            return check(text)
        except Refusal:
            return None

    for local in ("a", "A.b+c", "a..b", ".a", "x" * 64, "x" * 65, "POSTMASTER"):
        for domain in (
            "x.org",
            "x",
            "-x.org",
            "x.org.",
            "xn--bcher-kva.de",
            "x.local",
            "x.invalid",
            "ab--c.org",
            "1.a-b.test",
            "y" * 64 + ".de",
            "1.2",
            ("y" * 60 + ".") * 4 + "de",
        ):
            assert result(values.email, f"{local}@{domain}") == result(clean_email, f"{local}@{domain}")


def raising(error):
    def fail():
        raise error

    return fail


FAILURES = {
    "Ctrl-C": raising(KeyboardInterrupt()),
    "kill": lambda: os.kill(os.getpid(), signal.SIGTERM),
    "database": raising(sa.exc.OperationalError(None, None, Exception("the server went away"))),
}


def break_off(monkeypatch, before_third_batch):
    insert, calls = adding._insert, iter(range(100))

    def failing(tx, batch):
        if next(calls) == 2:
            before_third_batch()
        return insert(tx, batch)

    monkeypatch.setattr(checking, "BATCH", 2)
    monkeypatch.setattr(adding, "_insert", failing)
    return "email,totp_secret\n" + "".join(f"u{n}@x.org,{TOTP}\n" for n in range(7))


@both_backends
@pytest.mark.parametrize("failure", FAILURES)
def test_import_that_breaks_off_leaves_nothing_behind(authapp, site, monkeypatch, failure):
    authapp.imports("email\nu0@x.org\n")
    before = dump(site)
    authapp.imports(break_off(monkeypatch, FAILURES[failure]), exits=4 if failure == "database" else 1)
    assert dump(site) == before


def test_user_who_has_signed_in_is_not_taken_out_again(authapp, site, monkeypatch):
    def sign_in_and_fail():
        site.signed_in(password="admin")
        raise KeyboardInterrupt

    pauses = [sign_in_and_fail]
    monkeypatch.setattr(checking, "BATCH", 2)
    monkeypatch.setattr(type(site.services.database), "let_others_write", lambda _: pauses and pauses.pop()())
    text = "email,password\n" + "".join(f"{each}@example.com,{WORDPRESS}\n" for each in ("ada", *"bcd"))
    assert "who had signed in by then: 1." in authapp.imports(text, exits=1).stderr
    assert authapp.emails() == [ADA]
