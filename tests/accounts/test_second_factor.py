"""TOTP and recovery codes."""

import base64

import pyotp
import pytest
import segno

from authapp.flows.operator import administer
from authapp.flows.operator.secret_keys import SealedUnder, reseal
from authapp.methods import totp
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, outcome, set_cookies
from tests.support.site import MINUTE, OPERATOR, at_once
from tests.support.steps import (
    NEW_PASSWORD,
    WRONG,
    WRONG_CODE,
    code_for,
    dump,
    enrol,
    field_of,
    first_step,
    login_with_code,
    recovery_codes_on,
    reset,
    reset_token,
    second_step,
    secret_on,
    tally,
)

STALE = (401, "mfa_token_invalid")
NEW_KEY = "n" * 32


def amr(device):
    return device.verify().json["amr"]


def status(device):
    return device.call("GET", "/auth/totp").json


@pytest.mark.parametrize(
    ("moment", "eight_digits"),
    [
        (59, "94287082"),
        (1111111109, "07081804"),
        (1111111111, "14050471"),
        (1234567890, "89005924"),
        (2000000000, "69279037"),
        (20000000000, "65353130"),
    ],
)
def test_sha1_vectors_of_rfc_6238(moment, eight_digits):
    secret, code = base64.b32encode(b"12345678901234567890").decode(), eight_digits[-6:]
    found = [totp.matching_step(secret, code, moment + drift) for drift in (-60, -30, 0, 30, 60)]
    assert found == [None, *[moment // 30] * 3, None]


def test_factor_counts_only_once_it_is_confirmed(site):
    device = site.registered()
    assert outcome(device.call("POST", "/auth/totp/confirm", {"code": "123456"})) == (409, "mfa_not_set_up")
    offer = device.call("POST", "/auth/totp").json
    app = pyotp.parse_uri(offer["otpauth_url"])
    assert (app.secret, app.name, app.issuer) == (offer["secret"], EMAIL, "authapp")
    assert len(app.byte_secret()) == 20

    assert outcome(device.call("POST", "/auth/totp/confirm", {"code": "no"})) == (403, "invalid_code")
    assert amr(site.signed_in()) == ["pwd"]

    codes = device.call("POST", "/auth/totp/confirm", {"code": code_for(app.secret)}).json["recovery_codes"]
    assert (len(set(codes)), status(device)) == (10, {"enabled": True, "recovery_codes_left": 10})
    assert outcome(login_with_code(site.device(), code_for(app.secret))) == WRONG_CODE


def test_no_session_until_the_second_step_passes(site):
    secret, codes = enrol(site.registered())
    device = site.device()
    response = device.login(transport="body", device_name="Work phone")
    mfa_token = response.json["mfa_token"]
    assert (response.json.keys(), set_cookies(response)) == (
        {"error", "message", "mfa_token", "second_steps"},
        {},
    )
    assert response.json["second_steps"] == ["totp", "recovery_codes"]
    assert (
        device.send("GET", "/auth/verify", headers={"Authorization": f"Bearer {mfa_token}"}).status_code
        == 401
    )
    assert outcome(second_step(device, mfa_token, "")) == WRONG_CODE
    assert len(site.sql("SELECT * FROM sessions")) == 1
    assert mfa_token not in dump(site)

    assert "refresh_token" in second_step(device, mfa_token, code_for(secret)).json
    device.refresh()
    assert (amr(device), device.sessions()[0]["device_name"]) == (["pwd", "otp"], "Work phone")
    assert outcome(second_step(site.device(), mfa_token, codes[0])) == STALE


@sqlite_only
@pytest.mark.parametrize("event", ["ten minutes", "password change", "reset", "disabled"])
def test_waiting_sign_in_is_overtaken(site, clock, event):
    owner, thief = site.registered(), site.device()
    _, codes = enrol(owner)
    mfa_token = first_step(thief)
    change = {"current_password": PASSWORD, "new_password": NEW_PASSWORD}
    {
        "ten minutes": lambda: clock.advance(10 * MINUTE),
        "password change": lambda: owner.call("POST", "/auth/password", change),
        "reset": lambda: reset(owner, reset_token(site)),
        "disabled": lambda: administer.disable_user(site.services, OPERATOR, owner.user["id"]),
    }[event]()
    assert outcome(second_step(thief, mfa_token, codes[0])) == STALE


@pytest.mark.parametrize("kind", ["totp", "recovery"])
def test_code_is_accepted_once_in_parallel_and_in_sequence(site, make_site, kind):
    secret, codes = enrol(site.registered())
    code = code_for(secret) if kind == "totp" else codes[0]
    devices = [node.device() for node in (site, make_site()) for _ in range(3)]
    waiting = [(device, first_step(device)) for device in devices]

    assert tally(at_once([lambda each=each: second_step(*each, code) for each in waiting])) == {
        200: 1,
        WRONG_CODE: 5,
    }
    assert outcome(login_with_code(site.device(), code)) == WRONG_CODE


def test_one_password_step_makes_one_session(site):
    _, codes = enrol(site.registered())
    mfa_token = first_step(site.device())
    responses = at_once([lambda code=code: second_step(site.device(), mfa_token, code) for code in codes[:4]])
    assert tally(responses) == {200: 1, STALE: 3}
    assert len(site.sql("SELECT * FROM recovery_codes")) == 9


@sqlite_only
def test_code_older_than_one_already_used_is_refused(site):
    secret, _ = enrol(site.registered())
    assert [outcome(login_with_code(site.device(), code_for(secret, step))) for step in (1, 0)] == [
        200,
        WRONG_CODE,
    ]


@sqlite_only
def test_codes_as_people_type_them(site):
    secret, codes = enrol(site.registered())
    full_width = "".join(chr(ord(digit) + 0xFEE0) for digit in code_for(secret, 1))
    misread = "".join(codes).translate(str.maketrans("olb", "018"))[29:58]
    for typed in (f" {code_for(secret)[:3]} {code_for(secret)[3:]}\n", full_width, codes[0].upper(), misread):
        assert outcome(login_with_code(site.device(), typed)) == 200
    assert tally(login_with_code(site.device(), junk) for junk in ("\0", "é", "9" * 50_000)) == {
        WRONG_CODE: 3
    }


@sqlite_only
def test_recovery_codes_belong_to_one_account_and_can_be_replaced(site):
    _, foreign = enrol(site.registered("stranger@example.com"))
    _, old = enrol(site.registered())
    device = site.device()
    login_with_code(device, old[0])
    assert (amr(device), status(device)["recovery_codes_left"]) == (["pwd", "recovery"], 9)
    assert ("recovery_code_used", None) in site.events()

    new = device.call("POST", "/auth/totp/recovery-codes").json["recovery_codes"]
    results = [outcome(login_with_code(site.device(), code)) for code in (foreign[0], old[1], new[0])]
    assert results == [WRONG_CODE, WRONG_CODE, 200]


@sqlite_only
def test_old_factor_holds_until_its_replacement_is_confirmed(site, clock):
    device = site.registered()
    old, old_codes = enrol(device)
    new = device.call("POST", "/auth/totp").json["secret"]
    assert [outcome(login_with_code(site.device(), code_for(each))) for each in (new, old)] == [
        WRONG_CODE,
        200,
    ]

    device.call("POST", "/auth/totp/confirm", {"code": code_for(new)})
    clock.advance(30)
    results = [
        outcome(login_with_code(site.device(), code)) for code in (code_for(old), old_codes[0], code_for(new))
    ]
    assert results == [WRONG_CODE, WRONG_CODE, 200]


@sqlite_only
def test_removing_the_factor_removes_its_codes(site):
    device = site.registered()
    enrol(device)
    assert outcome(device.call("DELETE", "/auth/totp")) == 204
    assert (amr(site.signed_in()), site.sql("SELECT * FROM recovery_codes")) == (["pwd"], [])
    assert outcome(device.call("POST", "/auth/totp/recovery-codes")) == (409, "mfa_not_set_up")


def test_reset_never_skips_the_second_factor(site):
    secret, _ = enrol(site.registered())
    device = site.device()
    assert outcome(reset(device, reset_token(site))) == 204
    assert outcome(device.login()) == WRONG
    assert outcome(login_with_code(device, code_for(secret), password=NEW_PASSWORD)) == 200


@sqlite_only
def test_dump_holds_no_secret_and_no_recovery_code(make_site):
    device = make_site().registered()
    secret, codes = enrol(device)
    pending = device.call("POST", "/auth/totp").json["secret"]
    site = make_site(REQUIRE_MFA=True)
    offered = site.device().register("new@example.com").json["enrollment"]["secret"]
    stolen = dump(site).lower().replace("-", "")
    assert not [
        each for each in (secret, pending, offered, *codes) if each.lower().replace("-", "") in stolen
    ]


def test_secret_key_rotation(site, make_site, settings, caplog):
    secrets = {
        email: enrol(site.registered(email)) for email in (EMAIL, *(f"{n}@example.com" for n in "bcd"))
    }
    site.take_mail()
    site.accept_secret_key(NEW_KEY)
    (secret, codes), dropped = secrets[EMAIL], make_site(SECRET_KEY=NEW_KEY)
    assert outcome(login_with_code(dropped.device(), code_for(secret))) == WRONG_CODE
    assert "SECRET_KEY that is not listed" in caplog.text
    assert outcome(login_with_code(dropped.device(), codes[0])) == 200

    rotated = make_site(SECRET_KEY=[NEW_KEY, settings["SECRET_KEY"]])
    assert outcome(login_with_code(rotated.device(), code_for(secret))) == 200
    assert [list(reseal(rotated.services)).count(SealedUnder.OLDER_KEY) for _ in range(2)] == [3, 0]

    for email, (secret, _) in secrets.items():
        assert outcome(login_with_code(dropped.device(), code_for(secret, 1), email=email)) == 200


@pytest.mark.parametrize("way_in", ["register", "login"])
def test_required_factor_is_set_up_before_the_first_session(site, make_site, way_in):
    if way_in == "login":
        administer.create_user(site.services, OPERATOR, EMAIL, PASSWORD)
    device = make_site(REQUIRE_MFA=True).device()
    offer = getattr(device, way_in)().json
    assert outcome(second_step(device, offer["mfa_token"], "wrong")) == WRONG_CODE
    assert site.sql("SELECT * FROM sessions") == site.sql("SELECT * FROM second_factors") == []

    response = second_step(device, offer["mfa_token"], code_for(offer["enrollment"]["secret"]))

    assert (len(response.json["recovery_codes"]), amr(device)) == (10, ["pwd", "otp"])
    assert outcome(device.call("DELETE", "/auth/totp")) == (403, "forbidden")
    assert "enrollment" not in device.login().json


def test_only_one_of_two_racing_enrolments_wins(make_site):
    site = make_site(REQUIRE_MFA=True)
    offers = [site.device().register().json, site.device().login().json]
    steps = [(offer["mfa_token"], code_for(offer["enrollment"]["secret"])) for offer in offers]
    assert tally(at_once([lambda step=step: second_step(site.device(), *step) for step in steps])) == {
        200: 1,
        STALE: 1,
    }


@sqlite_only
def test_set_up_use_and_remove_through_the_pages(site):
    browser = site.registered()
    page = browser.submit("/account/security/totp")
    secret = secret_on(page)
    drawing = segno.make(totp.Enrollment.of(secret, EMAIL, "authapp").otpauth_url, error="m")
    assert drawing.svg_inline().rpartition(' d="')[2].partition('"')[0] in page.text
    assert secret_on(browser.submit(page.request.path, code="wrong")) == secret
    assert len(recovery_codes_on(browser.submit(page.request.path, code=code_for(secret)))) == 10
    codes = recovery_codes_on(browser.submit("/account/security/recovery-codes"))

    for code in (code_for(secret, 1), codes[0]):
        other = site.device()
        page = other.submit("/account/login?next=/account/activity", email=EMAIL, password=PASSWORD)
        assert other.refresh_token is None and secret not in page.text
        path = "/account/login/code?next=/account/activity"
        page = other.submit(path, mfa_token=field_of(page, "mfa_token"), code="wrong")
        assert page.status_code == 401 and "not right" in page.text
        page = other.submit(path, mfa_token=field_of(page, "mfa_token"), code=code)
        assert page.request.path == "/account/activity"

    browser.submit("/account/security/totp/remove")
    assert amr(site.signed_in()) == ["pwd"]


@sqlite_only
def test_required_factor_through_the_pages(make_site, clock):
    browser = make_site(REQUIRE_MFA=True).device()

    def enter_code(page):
        return browser.submit(
            "/account/login/code", mfa_token=field_of(page, "mfa_token"), code=code_for(secret_on(page))
        )

    page = browser.submit("/account/register", email=EMAIL, password=PASSWORD)
    clock.advance(10 * MINUTE)
    assert enter_code(page).request.path == browser.page("/account/sessions").request.path == "/account/login"

    page = enter_code(browser.submit("/account/login", email=EMAIL, password=PASSWORD))
    assert len(recovery_codes_on(page)) == 10
    assert browser.page("/account/sessions").request.path == "/account/sessions"
