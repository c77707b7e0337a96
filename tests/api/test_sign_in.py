import unicodedata

import bcrypt
import pytest

from authapp.domain import devices
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, SAFARI_ON_IPHONE, outcome, set_cookies
from tests.support.site import at_once

WRONG = (401, "invalid_credentials")
LONG = f"{PASSWORD} " * 50
FACES = "".join(map(chr, range(0x1F600, 0x1F618)))


def stored_hash(site):
    return site.sql("SELECT password_hash FROM users")[0][0]


def test_register_answers_with_a_token_response(site):
    device = site.device()
    response = device.register(name="Ada", roles=["admin"], is_active=False)

    assert response.status_code == 201
    assert response.json.keys() == {"access_token", "token_type", "expires_in", "session_id", "user"}
    assert (response.json["token_type"], response.json["expires_in"]) == ("Bearer", 900)
    expected = {"email": EMAIL, "name": "Ada", "roles": [], "is_active": True, "email_verified": False}
    expected |= {"claims": {}, "external_id": None, "username": None}
    assert device.user == {**expected, "id": device.user["id"], "created_at": device.user["created_at"]}
    assert device.call("GET", "/auth/profile").json == device.refresh().json["user"] == response.json["user"]
    assert list(set_cookies(response)) == ["refresh_token", "access_token", "device_id"]
    assert site.events() == [("registered", None), ("signed_in", "pwd")]


def test_body_transport_sets_no_cookie(site):
    response = site.device().register(transport="body")
    assert (set_cookies(response), "refresh_token" in response.json) == ({}, True)


def test_parallel_registrations_make_one_account(site):
    statuses = [response.status_code for response in at_once([site.device().register for _ in range(6)])]
    assert sorted(statuses) == [201] + [409] * 5


@sqlite_only
def test_unknown_email_address_gets_the_same_answer_after_the_same_work(make_site, monkeypatch):
    site, costs, checkpw = make_site(BCRYPT_ROUNDS=5), [], bcrypt.checkpw
    site.registered()
    monkeypatch.setattr(bcrypt, "checkpw", lambda *call: costs.append(call[1][:7]) or checkpw(*call))

    known, unknown = (site.device().login(email, "a wrong guess") for email in (EMAIL, "nobody@example.com"))

    assert outcome(known) == WRONG
    assert (known.data, known.headers["WWW-Authenticate"]) == (
        unknown.data,
        unknown.headers["WWW-Authenticate"],
    )
    assert costs == [b"$2b$05$"] * 2
    assert site.events()[2:] == [("sign_in_failed", "password"), ("sign_in_failed", "unknown_email")]


@sqlite_only
@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (LONG[:99] + "a", LONG[:99] + "b"),
        (LONG[:71], LONG[:72]),
        (LONG[:72], LONG[:73]),
        (LONG[:72], LONG[:71]),
        (FACES + "🙂", FACES + "🙃"),
        (LONG[:1024], LONG[:1023]),
        ("before\0after", "before\0other"),
        ("twice over", "twice over\0twice over"),
        (" spaces count ", "spaces count"),
        ("Case counts too", "case counts too"),
    ],
    ids=range(10),
)
def test_password_counts_whole(site, right, wrong):
    site.registered(password=right)
    assert [outcome(site.device().login(password=each)) for each in (wrong, right)] == [WRONG, 200]


@sqlite_only
@pytest.mark.parametrize(("chosen", "typed"), [("NFC", "NFD"), ("NFD", "NFC")])
def test_password_is_normalised(site, chosen, typed):
    site.registered(password=unicodedata.normalize(chosen, "café au lait"))
    assert outcome(site.device().login(password=unicodedata.normalize(typed, "café au lait"))) == 200


@sqlite_only
@pytest.mark.parametrize(
    ("password", "code", "reason"),
    [
        ("seven77", "weak_password", "at least 8"),
        ("Password123", "weak_password", "too common"),
        ("iloveyou", "weak_password", "too common"),
        ("Admin@123", "weak_password", "common word"),
        (EMAIL, "weak_password", "your email address"),
        ("Authapp2026!", "weak_password", "this site's name"),
        (" " * 8, "weak_password", "more than spaces"),
        ("z" * 1025, "invalid_request", "at most 1,024"),
    ],
    ids=range(8),
)
def test_bad_new_password_is_refused_with_the_reason(site, password, code, reason):
    response = site.device().register(password=password)
    assert outcome(response) == (400, code)
    assert reason in response.json["fields"]["password"]

    change = {"current_password": PASSWORD, "new_password": password}
    assert reason in site.registered().call("POST", "/auth/password", change).json["fields"]["new_password"]


@sqlite_only
def test_stored_password_works_although_it_could_not_be_chosen_now(site):
    site.registered()
    site.sql("UPDATE users SET password_hash = :hash", hash=site.services.passwords.hash("Admin@123"))
    assert outcome(site.device().login(password="Admin@123")) == 200


def test_password_is_rehashed_when_the_cost_changes_even_by_racing_sign_ins(site, make_site):
    site.registered()
    costlier = make_site(BCRYPT_ROUNDS=5)
    assert outcome(costlier.device().login(password="a wrong guess")) == WRONG
    assert stored_hash(site).startswith("$2b$04$")

    assert [outcome(response) for response in at_once([costlier.device().login for _ in range(4)])] == [
        200
    ] * 4
    assert stored_hash(site).startswith("$2b$05$")


IPHONE = "Mozilla/5.0 (iPhone; CPU iPhone OS 18_0 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko)"
CHROME = "AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0"


@pytest.mark.parametrize(
    ("user_agent", "label", "kind"),
    [
        (
            f"Mozilla/5.0 (Windows NT 10.0; Win64; x64) {CHROME} Safari/537.36 Edg/140.0",
            "Edge on Windows",
            "desktop",
        ),
        (f"{IPHONE} Version/18.0 EdgiOS/140.0 Mobile/15E148 Safari/605.1.15", "Edge on iOS", "phone"),
        (f"{IPHONE} FxiOS/140.0 Mobile/15E148 Safari/605.1.15", "Firefox on iOS", "phone"),
        (f"{IPHONE} CriOS/140.0.0.0 Mobile/15E148 Safari/604.1", "Chrome on iOS", "phone"),
        (SAFARI_ON_IPHONE.replace("iPhone;", "iPad;"), "Safari on iPad", "tablet"),
        (f"Mozilla/5.0 (Linux; Android 10; K) {CHROME} Mobile Safari/537.36", "Chrome on Android", "phone"),
        (f"Mozilla/5.0 (Linux; Android 10; K) {CHROME} Safari/537.36", "Chrome on Android", "tablet"),
        ("curl/8", "curl", "other"),
        ("", "Unknown device", "other"),
        ("\0\x1b[31m" + "a" * 9000, "Unknown device", "other"),
    ],
    ids=range(10),
)
def test_device_is_named_from_its_user_agent(user_agent, label, kind):
    assert devices.describe(user_agent) == devices.Device(label, kind)
