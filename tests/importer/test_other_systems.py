"""Each system's export gives the same three people. The files in exports/ are made up, in each system's shape."""

import base64
import hmac
import json
import unicodedata
from pathlib import Path

import bcrypt
import pytest

from tests.support.backends import both_backends
from tests.support.devices import body_of, outcome
from tests.support.steps import WRONG, code_for, dump, login_with_code

EXPORTS = Path(__file__).parent / "exports"
OLD, TOTP = "tangerine kettle 47 orbit", "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP"
KEYCLOAK_TOTP = base64.b32encode(b"12345678901234567890").decode()
ADA, BOB, CY = "ada@example.com", "bob@example.com", "cy@example.com"
PEOPLE = {
    "name": ["Ada Lovelace", "Bob Stone", "Cy Young"],
    "email_verified": [True, False, True],
    "is_admin": [True, False, False],
    "is_active": [True, True, False],
    "created_at": [f"2024-03-0{day}T14:30:00Z" for day in (4, 5, 6)],
}
FIREBASE = "--firebase-hash-config firebase-hash-config.txt"
FLASK = "flask-security.csv --flask-security-salt-file flask-security-salt.txt --allow-lost-second-factors"
UUID, HEX = "21495524-a02f-5695-82e2-b117addc0b1e", "21495524a02f569582e2b117"
AUTH0 = "auth0-password-hashes.ndjson"
# The system, what its files do not hold, and Ada's old id and TOTP secret.
CASES = {
    f"auth0-bulk.ndjson {AUTH0} --allow-lost-second-factors": ("Auth0", "", f"auth0|{HEX}", None),
    f"{AUTH0} auth0-bulk.csv": ("Auth0", "is_admin is_active", f"auth0|{HEX}", None),
    "supabase.csv": ("Supabase", "", UUID, None),
    "supabase.json": ("Supabase", "", UUID, None),
    f"firebase.json {FIREBASE}": ("Firebase", "", f"{HEX}AbCd", None),
    f"firebase.csv {FIREBASE}": ("Firebase", "", f"{HEX}AbCd", None),
    "keycloak-realm.json": ("Keycloak", "", UUID, KEYCLOAK_TOTP),
    "keycloak-users-0.json": ("Keycloak", "", UUID, KEYCLOAK_TOTP),
    "clerk.csv": ("Clerk", "is_admin is_active created_at", f"user_{HEX}", TOTP),
    "django-auth-user.json": ("Django", "email_verified", "1", None),
    "django-with-groups.json": ("Django", "email_verified", "1", None),
    FLASK: ("Flask-Security", "name is_admin", "1", None),
    "devise.csv": ("Devise", "name", "1", TOTP),
    "laravel.csv --allow-lost-second-factors": ("Laravel", "is_admin is_active", "1", None),
}


def bring_in(authapp, command, *more, **options):
    words = [EXPORTS / word if (EXPORTS / word).exists() else word for word in command.split()]
    return authapp("users", "import", *words, *more, **options)


def listed(authapp, column):
    users = authapp.json("users", "list")
    return [(user | {"is_admin": "admin" in user["roles"]})[column] for user in users]


def sample(name):
    return json.loads((EXPORTS / name).read_text())


@pytest.mark.parametrize("command", CASES, ids=lambda command: command.split()[0])
def test_export_comes_in_as_it_is(authapp, site, command):
    system, not_held, old_id, totp = CASES[command]
    printed = bring_in(authapp, command)
    assert f"as an export from {system}." in printed.stderr
    assert "New users: 3. With a password: 3. With none: 0." in printed.stderr
    assert not [each for each in ("$2", "$argon", TOTP, "12345678", "==") if each in printed.output]
    users = [user | {"is_admin": "admin" in user["roles"]} for user in authapp.json("users", "list")]
    held = [column for column in PEOPLE if column not in not_held.split()]
    assert {column: [user[column] for user in users] for column in held} == {
        each: PEOPLE[each] for each in held
    }
    assert users[0]["external_id"] == old_id
    assert [user["roles"] for user in users[1:]] == [["editor"] * (system == "Django"), []]

    assert outcome(site.device().login(BOB, OLD)) == 200
    assert site.sql(f"SELECT password_hash FROM users WHERE email = '{BOB}'")[0][0].startswith("$2b$04$")
    if totp:
        assert outcome(login_with_code(site.device(), code_for(totp), password=OLD)) == 200
    before = dump(site)
    assert bring_in(authapp, command).stdout.startswith("Imported 0 users.")
    assert dump(site) == before


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("firebase.json --skip-bad-rows", "Add --firebase-hash-config"),
        ("flask-security.csv --skip-bad-rows", "Add --flask-security-salt-file"),
        ("auth0-bulk.csv", "--allow-no-passwords"),
        (f"auth0-bulk.ndjson {AUTH0}", '"multifactor": 1. A password alone'),
        ("laravel.csv", "--allow-lost-second-factors"),
        (f"clerk.csv {FIREBASE}", "No hash in the files needs --firebase-hash-config"),
        ("clerk.csv --column name=nick", 'No file has a column "nick"'),
        ("quote-pair.csv --skip-bad-rows", "Line 2 opens a quote that swallows the rows up to line 4"),
    ],
    ids=lambda text: text.split()[0],
)
def test_import_stops_and_names_the_cause(authapp, command, cause):
    assert cause in bring_in(authapp, command, exits=1).stderr
    assert authapp.emails() == []


@pytest.mark.parametrize(
    ("email", "password", "exits"), [(BOB, OLD, 0), (BOB, "hunter2", 1), ("no@x.org", OLD, 1)]
)
def test_one_password_can_be_tried_first(authapp, email, password, exits):
    printed = bring_in(
        authapp, FLASK, "--dry-run", "--try-password", email, stdin=f"{password}\n", exits=exits
    )
    assert ("matches." in printed.stderr, password in printed.output) == (exits == 0, False)


@both_backends
@pytest.mark.parametrize("command", [f"firebase.json {FIREBASE}", FLASK], ids=["firebase", "flask"])
def test_old_secret_is_sealed_stays_out_of_an_export_and_survives_a_new_key(
    authapp, make_site, command, tmp_path
):
    old, new = "an old key " * 4, "a newer key " * 4
    bring_in(authapp, command, SECRET_KEY=old.replace(" ", "-"))
    keys = [key.replace(" ", "-") for key in (new, old)]
    authapp("keys", "reseal", SECRET_KEY=",".join(keys))
    authapp("users", "export", "ours.csv", SECRET_KEY=keys[0])
    site = make_site(SECRET_KEY=keys[0])
    assert not [each for each in ("sample-password-salt", "Kp0Z0") if each in dump(site)]
    assert "gAAAA" not in Path("ours.csv").read_text()
    assert [outcome(site.device().login(BOB, each)) for each in ("wrong", OLD)] == [WRONG, 200]

    elsewhere = {"DATA_DIR": tmp_path / "elsewhere", "DATABASE_URL": "", "REDIS_URL": ""}
    flag = command.split()[1:3]
    assert flag[0] in authapp("users", "import", "ours.csv", exits=1, **elsewhere).stderr
    bring_in(authapp, " ".join(["ours.csv", *flag]), **elsewhere)
    assert outcome(make_site(**elsewhere).device().login(BOB, OLD)) == 200


def test_flask_security_password_works_as_it_was_typed(authapp, site):
    typed = "pässwort \ufb01ve"
    salted = base64.b64encode(hmac.digest(b"pepper", unicodedata.normalize("NFKD", typed).encode(), "sha512"))
    Path("salt").write_text("pepper\r\n")
    text = f"email,password,active\n{ADA},{bcrypt.hashpw(salted[:72], bcrypt.gensalt(4)).decode()},1\n"
    authapp.imports(text, "--flask-security-salt-file", "salt")
    assert [outcome(site.device().login(ADA, typed)) for _ in range(2)] == [200, 200]


@pytest.mark.parametrize("indent", [None, 2])
def test_keycloak_realm_may_hold_any_amount_of_other_settings(authapp, indent):
    realm, clients = sample("keycloak-realm.json"), [{"id": f'"]}}{n}', "users": []} for n in range(9000)]
    users = [{"username": "service-account-x", "serviceAccountClientId": "x"}, *realm.pop("users")]
    printed = authapp.imports(
        json.dumps(realm | {"before": clients, "users": users, "after": clients}, indent=indent)
    )
    assert "Not users, but service accounts: 1" in printed.stderr
    assert listed(authapp, "roles") == [["admin"], [], []]


@pytest.mark.parametrize(
    "change", [("HmacSHA1", "HmacSHA256"), (":6,", ":8,"), (":30,", ":60,"), ('"otp"', '"webauthn"')]
)
def test_second_factor_whose_codes_would_differ_is_not_carried(authapp, change):
    text = json.dumps(sample("keycloak-users-0.json")).replace(*change)
    assert "--allow-lost-second-factors" in authapp.imports(text, exits=1).stderr
    assert "second factor that they had: 1" in authapp.imports(text, "--allow-lost-second-factors").stdout


def test_second_factors_are_joined_by_id(authapp, site):
    bob = "ef45d397-0411-5f5e-8940-9bdbdef3958b"
    rows = f"id,user_id,factor_type,status,secret\n1,{UUID},totp,verified,{TOTP}\n2,{bob},totp,unverified,{TOTP}\n"
    Path("factors.csv").write_text(rows)
    assert "With a second factor: 1." in bring_in(authapp, "factors.csv supabase.csv").stderr
    assert outcome(login_with_code(site.device(), code_for(TOTP), password=OLD)) == 200
    assert outcome(site.device().login(BOB, OLD)) == 200


def test_django_otp_device_comes_along(authapp, site):
    device = {
        "user": 2,
        "confirmed": True,
        "key": base64.b32decode(TOTP).hex(),
        "step": 30,
        "t0": 0,
        "digits": 6,
    }
    dumped = [*sample("django-with-groups.json"), {"model": "otp_totp.totpdevice", "pk": 1, "fields": device}]
    order = {"model": "shop.order", "pk": 1, "fields": {"email": "guest@example.com"}}
    assert "rows of shop.order: 1" in authapp.imports(json.dumps([*dumped, order])).stderr
    assert outcome(login_with_code(site.device(), code_for(TOTP), email=BOB, password=OLD)) == 200


def test_supabase_user_cannot_give_themselves_a_role(authapp):
    users = sample("supabase.json")
    users[1]["raw_user_meta_data"] |= {"role": "admin", "admin": True}
    authapp.imports(json.dumps(users))
    assert listed(authapp, "roles") == [["admin"], [], []]


def test_user_who_brought_an_authenticator_app_can_make_recovery_codes(authapp, site):
    assert "but no recovery codes yet: 1" in bring_in(authapp, "clerk.csv").stdout
    device = site.device()
    assert outcome(login_with_code(device, code_for(TOTP), password=OLD)) == 200
    code = body_of(device.call("POST", "/auth/totp/recovery-codes"))["recovery_codes"][0]
    assert outcome(login_with_code(site.device(), code, password=OLD)) == 200
