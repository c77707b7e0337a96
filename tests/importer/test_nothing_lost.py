"""No ban and no second factor is dropped, or given to the wrong person, without a word."""

import base64
import json
import re
from pathlib import Path

import pytest

from authapp.infra.clock import now, rfc3339
from tests.importer.reading import users_in
from tests.importer.test_other_systems import ADA, AUTH0, BOB, CY, OLD, TOTP, bring_in, listed, sample
from tests.support.backends import both_backends
from tests.support.devices import outcome
from tests.support.steps import WRONG

USERS = f"id,email\n1,{ADA}\n2,{BOB}\n"
ALLOW = "--allow-lost-second-factors"


def read(more):
    return users_in(json.dumps({"email": ADA, **more}).encode())


@pytest.mark.parametrize("key", ["account_id", "memberId"])
def test_row_number_is_not_taken_for_the_users_id(authapp, key):
    Path("b.csv").write_text(f"id,{key},role\n1,2,admin\n")
    assert f"--column external_id={key}" in authapp.imports(USERS, "b.csv", exits=1).stderr
    authapp.imports(USERS, "b.csv", "--column", f"external_id={key}")
    assert listed(authapp, "is_admin") == [False, True]


@pytest.mark.parametrize(
    ("more", "is_active"),
    [
        ({"banned": False, "ban_expires": "2020-01-01", "deleted_at": "2024-05-01"}, False),
        ({"ban_expires": "2020-01-01", "deleted_at": "2024-05-01"}, False),
        ({"banned": True, "ban_expires": "2020-01-01", "locked": True}, False),
        (
            {"banned": True, "banned_at": "2019-01-01", "ban_expires": "2020-01-01", "ban_reason": "spam"},
            True,
        ),
        ({"account_expires": "2020-01-01"}, False),
        ({"accountExpires": 132223104000000000}, False),
        ({"accountExpires": 2**63 - 1, "userAccountControl": 512}, True),
        ({"userAccountControl": 514}, False),
        (
            {"state": "Ohio", "block": "B", "marital_status": "single", "flags": ["beta"], "status": "OK"},
            True,
        ),
        ({"subscription": {"active": False, "status": "suspended"}, "dark_mode": {"enabled": False}}, True),
    ],
    ids=str,
)
def test_who_is_shut_out(more, is_active):
    users, bad = read(more)
    assert ([user.is_active for user in users], bad) == ([is_active], [])


STATUSES = ("DEPROVISIONED", "terminated", "frozen", "revoked", "ban", "deactive", "spam", 2)
BANS = ("block", "is_block", "prohibit_login", "nologin", "del_flag", "password_locked", "ban_type")


@pytest.mark.parametrize(
    "more",
    [
        {"member_status": "banned"},
        {"moderation_state": "suspended"},
        {"profile": {"status": "banned"}},
        {"status": {"name": "banned"}},
        {"flags": ["banned"]},
        {"meta": {"is_active": False}},
        {"attributes": {"enabled": False}},
        {"ban_reason": "spam"},
        *({"status": each} for each in STATUSES),
        *({each: 1} for each in BANS),
        *({each: 0} for each in ("allow_login", "login_allowed", "activated", "active_flag")),
        *({each: "2020-01-01"} for each in ("delete_at", "removed_at", "revoked_at", "pwdAccountLockedTime")),
    ],
    ids=str,
)
def test_unread_sign_of_a_ban_is_a_bad_row(more):
    users, (bad,) = read(more)
    assert not users
    assert f"--ignore-column {next(iter(more))}" in bad.problem


def test_advice_for_a_status_works_as_it_is_printed(authapp):
    text = f"email,status\n{ADA},LOCKED_OUT\n{BOB},PROVISIONED\n{CY},ACTIVE\n"
    authapp.imports(text, *re.search(r"--column \S+", authapp.imports(text, exits=1).stderr)[0].split())
    assert listed(authapp, "is_active") == [False, True, True]


def test_second_factor_that_would_be_lost_stops_the_import(authapp):
    lost = [
        {"totp_enabled": False, "sms_2fa_enabled": True},
        {"two_factor_enabled": False, "totp_enabled": True},
        {"mfa_enabled": False, "webauthn_enabled": True},
        *({each: TOTP} for each in ("twofa_secret", "gauth_secret", "totpseed", "secret")),
        {"twofa": 1},
        {"duo_enrolled": True},
        {"credentials": [{"type": "totp", "secret": TOTP}]},
        {"totp_secret": TOTP, "totp_digits": 8},
        {"totp_secret": TOTP, "totp_algorithm": "SHA256"},
        {"totp_secret": TOTP, "totp_period": 60},
    ]
    fine = [
        {"totp_secret": TOTP, "totp_digits": 6, "totp_algorithm": "SHA1", "totp_period": 30},
        {"totp_secret": TOTP, "totp_confirmed": False},
        {"mfa_enabled": False, "mfa_method": "totp"},
        {"secret": "a-b-c", "type": "person", "totp_digits": 6},
    ]
    text = json.dumps([{"email": f"u{n}@x.org", **more} for n, more in enumerate(lost + fine)])
    printed = authapp.imports(text, exits=1).stderr
    assert (
        f": {len(lost)}. A password alone would sign them in. To accept that, add --allow-lost-sec" in printed
    )
    assert "With a second factor: 1." in printed


@both_backends
def test_forgotten_file_stops_the_import_and_is_named_afterwards(authapp):
    assert "--allow-lost-bans" in bring_in(authapp, AUTH0, exits=1).stderr
    bring_in(authapp, AUTH0, "--allow-lost-bans")
    printed = bring_in(authapp, f"{AUTH0} auth0-bulk.ndjson").stderr
    assert f"though the files shut them out: 1 ({CY})" in printed
    assert f"second factor that the files give them: 1 ({ADA})" in printed
    authapp("users", "disable", CY)
    assert "shut them out" not in bring_in(authapp, f"{AUTH0} auth0-bulk.ndjson").stderr


def test_second_run_has_no_complaint_about_a_factor_that_came_along(authapp):
    bring_in(authapp, "clerk.csv")
    assert "Already there" not in bring_in(authapp, "clerk.csv").stderr


@pytest.mark.parametrize(("key", "who"), [("user_id", 2), ("email", BOB)])
def test_second_file_has_to_say_something(authapp, key, who):
    Path("bans.csv").write_text(f"{key},reason,expires_at\n{who},spam,\n")
    assert "Nothing is read from bans.csv" in authapp.imports(USERS, "bans.csv", exits=1).stderr
    authapp.imports(USERS, "bans.csv", "--column", "disabled=reason")
    assert listed(authapp, "is_active") == [True, False]


def test_asp_net_key_comes_along_where_it_is_turned_on(authapp):
    rows = "".join(f"{n},[AspNetUserStore],AuthenticatorKey,{TOTP}\n" for n in (1, 2))
    Path("tokens.csv").write_text(f"UserId,LoginProvider,Name,Value\n{rows}")
    assert "--allow-lost-second-factors" in authapp.imports(USERS, "tokens.csv", exits=1).stderr
    text = f"Id,Email,TwoFactorEnabled\n1,{ADA},1\n2,{BOB},0\n"
    assert "With a second factor: 1." in authapp.imports(text, "tokens.csv", "--allow-no-passwords").stderr
    assert listed(authapp, "name") == [None, None]


def test_row_that_matches_nobody_is_counted(authapp):
    Path("b.csv").write_text(f"email,role\n{ADA},a\n{BOB},b\n{CY},admin\n")
    assert "Only in b.csv, so new users without a password: 1" in authapp.imports(USERS, "b.csv").stderr


def test_column_that_is_read_in_part_is_not_listed_as_unread(authapp):
    assert not re.search(r"not read:.* raw_app_meta_data[,\n]", bring_in(authapp, "supabase.csv").stderr)


def device(model, **fields):
    return {"model": model, "pk": 1, "fields": fields}


def django_dump(*rows):
    return json.dumps([*sample("django-auth-user.json"), *rows])


def test_every_second_factor_in_a_dump_that_django_wrote_is_carried_or_counted(authapp):
    """It has django-otp, django-two-factor-auth, django-otp-yubikey and allauth."""
    assert ": 5. A password alone" in bring_in(authapp, "django-second-factors.json", exits=1).stderr
    printed = bring_in(authapp, f"django-second-factors.json {ALLOW}")
    assert "With a second factor: 1." in printed.stderr


@pytest.mark.parametrize(
    ("row", "exits"),
    [
        (device("accounts.smsdevice", user=2, name="default", confirmed=True), 1),
        (device("kagi.webauthnkey", user=2), 1),
        (device("trench.mfamethod", user=2, is_active=True), 1),
        (device("multifactor.userkey", user=2, enabled=True), 1),
        (device("trench.mfamethod", user=2, is_active=False), 0),
        (device("django_otp_webauthn.webauthnuserhandle", user=2), 0),
        (device("shop.booking", user=2, name="Suite", confirmed=True), 0),
        (device("push.device", user=2, name="Phone"), 0),
    ],
    ids=lambda each: each["model"] if isinstance(each, dict) else each,
)
def test_second_factors_of_other_django_apps(authapp, row, exits):
    assert (ALLOW in authapp.imports(django_dump(row), exits=exits).stderr) == bool(exits)


def test_table_of_django_otp_devices_is_not_read_as_names_and_verification(authapp):
    key = base64.b32decode(TOTP).hex()
    Path("totp.csv").write_text(f"id,name,confirmed,key,step,t0,digits,user_id\n7,default,t,{key},30,0,6,1\n")
    Path("phones.csv").write_text(f"id,name,confirmed,number,key,user_id\n7,default,t,+3110,{key},2\n")
    assert ": 1. A password alone" in authapp.imports(USERS, "totp.csv", "phones.csv", exits=1).stderr
    printed = authapp.imports(USERS, "totp.csv", "phones.csv", ALLOW, "--allow-no-passwords").stderr
    assert "With a second factor: 1." in printed
    assert (listed(authapp, "name"), listed(authapp, "email_verified")) == ([None] * 2, [False] * 2)


SKIP = "--skip-bad-rows"
PHONE = {"name": "default", "confirmed": True}
HIDDEN_FACTORS = {
    "ignored switch": (f"email,mfa_enabled\n{ADA},1\n", "--ignore-column mfa_enabled"),
    "ignored secret": (f"email,otp_secret\n{ADA},{TOTP}\n", "--ignore-column otp_secret"),
    "ignored sign": (f"email,sms_2fa\n{ADA},1\n", "--ignore-column sms_2fa"),
    "read as a name": (f"email,sms_2fa\n{ADA},1\n", "--column name=sms_2fa"),
    "other switch": (f"email,mfa_enabled,x\n{ADA},2024-01-01,0\n", "--column second_factor=x"),
    "repeated row": (f"email,otp_secret\n{ADA},\n{ADA},{TOTP}\n", SKIP),
    "repeated bad row": (f"email,otp_secret,active\n{ADA},,\n{ADA},{TOTP},maybe\n", SKIP),
    "natural key": (django_dump(device("phonenumber.phonedevice", user=["bob"], **PHONE)), SKIP),
    "unknown id": (django_dump(device("phonenumber.phonedevice", user=99, **PHONE)), SKIP),
    "by username": (django_dump(device("mfa.user_keys", username="bob", enabled=True)), SKIP),
    "a profile's switch": (
        django_dump(
            {"model": "accounts.profile", "pk": 5, "fields": {"user": 2, "two_factor_enabled": True}}
        ),
        "",
    ),
    "a profile's secret": (
        django_dump({"model": "accounts.profile", "pk": 5, "fields": {"user": 2, "totp_secret": "JBSWY3DP"}}),
        "",
    ),
    "unreadable row": (django_dump(7), SKIP),
    "Keycloak without credentials": (
        json.dumps({"email": ADA, "createdTimestamp": 1709562600000, "totp": True, "credentials": []}),
        "",
    ),
    "Filament": (f"email,app_authentication_secret\n{ADA},eyJpdiI6\n", ""),
}


@pytest.mark.parametrize("case", HIDDEN_FACTORS)
def test_no_flag_but_its_own_gets_past_a_lost_second_factor(authapp, case):
    text, flags = HIDDEN_FACTORS[case]
    flags = [*flags.split(), "--allow-no-passwords", "--allow-lost-bans"]
    assert ALLOW in authapp.imports(text, *flags, exits=1).stderr
    assert authapp.emails() == []
    authapp.imports(text, *flags, ALLOW, exits=(0, 5))
    assert ADA in authapp.emails()


def test_operator_can_name_the_switch_that_a_file_has_under_another_name(authapp):
    text = f"email,otp_secret,extra_step\n{ADA},{TOTP},1\n{BOB},{TOTP},0\n"
    assert "With a second factor: 1." in authapp.imports(text, "--column", "second_factor=extra_step").stderr


def test_second_factor_of_a_user_who_is_left_out_stops_nothing(authapp):
    Path("keys.csv").write_text("user_id,credential_id,name\n3,AbCd,My key\n")
    authapp.imports(USERS + "3,\n", "keys.csv", SKIP, exits=5)
    assert ALLOW in authapp.imports(USERS + f"3,{CY}\n", "keys.csv", exits=1).stderr


def test_file_of_roles_does_not_stand_in_for_auth0s_export_of_users(authapp):
    Path("roles.csv").write_text(f"email,role\n{ADA},admin\n")
    assert "--allow-lost-bans" in bring_in(authapp, f"{AUTH0} roles.csv", exits=1).stderr


@pytest.mark.parametrize("flags", [[], ["--lift-locks"]], ids=str)
def test_operator_chooses_whether_devises_lock_is_a_ban(authapp, site, flags):
    printed = bring_in(authapp, "devise.csv", *flags).stderr
    assert "Devise lifts a lock after an hour" in printed
    assert ("had locked them: 1" if flags else "(see --lift-locks): 1") in printed
    assert outcome(site.device().login(CY, OLD)) == (200 if flags else WRONG)


def test_lifting_locks_lifts_no_ban(authapp, clock):
    soon = rfc3339(now() + 300)
    lifted = [{"LockoutEnd": soon}, {"locked_until": soon}, {"locked_at": "2021-01-01"}]
    kept = [
        {"LockoutEnd": "9999-12-31 23:59:59"},
        {"LockoutEnd": rfc3339(now() + 30 * 86400)},
        {"locked": True},
        {"banned_until": soon},
        {"blocked_at": "2021-01-01"},
        {"locked_at": "2021-01-01", "deleted_at": "2022-01-01"},
        {"locked_at": "2021-01-01", "active": False},
    ]
    users = [{"email": f"u{n}@x.org", **more} for n, more in enumerate(lifted + kept)]
    assert "(see --lift-locks): 3\n" in authapp.imports(json.dumps(users), "--dry-run").stderr
    authapp.imports(json.dumps(users), "--lift-locks")
    assert listed(authapp, "is_active") == [True] * len(lifted) + [False] * len(kept)


def test_lifted_lock_hides_no_status(authapp):
    text = f"email,locked_at,status\n{ADA},2021-01-01,banned\n"
    assert '"status" is not read' in authapp.imports(text, "--lift-locks", exits=1).stderr
