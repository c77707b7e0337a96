"""What the owner is told, and where it says the request came from."""

import re
from datetime import UTC, datetime

import pytest

from authapp.errors import SettingsError
from authapp.flows.operator import administer
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, SAFARI_ON_IPHONE, outcome
from tests.support.places import write_geoip_database
from tests.support.site import HOUR, OPERATOR, link_in, text_of, token_in
from tests.support.steps import (
    NEW_EMAIL,
    NEW_PASSWORD,
    code_for,
    confirm_address,
    enrol,
    first_step,
    last_mail,
    reset,
    reset_token,
    second_step,
    subjects,
)

pytestmark = sqlite_only

LINKOPING, NEW_SIGN_IN = "89.160.20.112", "New sign-in to your account"
PLACES = {
    "89.160.20.0/24": {"city": "Linköping", "country": "Sweden"},
    "67.43.156.0/24": {"country": "Bhutan"},
    "1.32.128.0/24": {"city": "Singapore", "country": "Singapore"},
    "2001:480::/32": {"city": "<b>San Diego</b>", "country": "United States"},
    "10.0.0.0/8": {"city": "Nowhere"},
}


@pytest.fixture(scope="module")
def geoip_database(tmp_path_factory):
    return write_geoip_database(tmp_path_factory.mktemp("places") / "city.mmdb", PLACES)


@pytest.fixture
def site(make_site, geoip_database, clock):
    clock.now = datetime(2031, 3, 4, 15, 6, tzinfo=UTC).timestamp()
    return make_site(GEOIP_DATABASE=geoip_database)


@pytest.fixture
def phone(site):
    return site.device(user_agent=SAFARI_ON_IPHONE, ip=LINKOPING)


def html_of(message):
    return message.get_body(["html"]).get_content()


def sign_in(site, phone):
    phone.http.delete_cookie("device_id")
    phone.login()


def replay_a_stolen_token(site, phone):
    victim = site.signed_in(transport="body")
    phone.body_token = victim.body_token
    victim.refresh()
    victim.refresh()
    phone.refresh()


def change_password(site, phone):
    phone.submit("/account/security", current_password=PASSWORD, new_password=NEW_PASSWORD)


def reset_password(site, phone):
    reset(phone, reset_token(site))


def change_email(site, phone, email=NEW_EMAIL):
    phone.call("POST", "/auth/email", {"email": email})
    phone.call("POST", "/auth/email/confirm", {"token": token_in(last_mail(site))})


def add_factor(site, phone):
    enrol(phone)


def replace_codes(site, phone):
    enrol(phone)
    phone.call("POST", "/auth/totp/recovery-codes")


def remove_factor(site, phone):
    enrol(phone)
    phone.call("DELETE", "/auth/totp")


@pytest.mark.parametrize(
    ("act", "subject"),
    [
        (sign_in, NEW_SIGN_IN),
        (replay_a_stolen_token, "A sign-in token may have been stolen"),
        (change_password, "Your password was changed"),
        (reset_password, "Your password was changed"),
        (change_email, "Your email address was changed"),
        (add_factor, "Two-step sign-in was set up"),
        (replace_codes, "Your recovery codes were replaced"),
        (remove_factor, "Two-step sign-in was turned off"),
    ],
)
def test_alert_names_device_place_and_time_and_links_to_the_devices_page(site, phone, act, subject):
    phone.register()
    act(site, phone)

    (alert,) = [message for message in site.take_mail() if message["Subject"] == subject]
    assert (alert["To"], link_in(alert)) == (EMAIL, "http://localhost:8000/account/sessions")
    for fact in (
        "Safari on iOS",
        f"Linköping, Sweden ({LINKOPING})",
        "4 March 2031, 15:06 UTC",
        link_in(alert),
    ):
        assert fact in text_of(alert) and fact in html_of(alert)


def test_no_alert_for_the_first_sign_in_a_known_browser_or_a_failure(site, phone):
    administer.create_user(site.services, OPERATOR, EMAIL, PASSWORD)
    phone.login()
    phone.call("POST", "/auth/logout")
    phone.login()
    phone.call("POST", "/auth/reauthenticate", {"password": PASSWORD})
    site.device().login(password="a wrong guess")
    assert subjects(site) == []


def test_browser_is_known_to_one_account_only(site, phone):
    site.registered()
    phone.register("stranger@example.com")
    site.take_mail()
    phone.submit("/account/login", email=EMAIL, password=PASSWORD)
    assert subjects(site) == [NEW_SIGN_IN]


def test_thiefs_browser_is_new_again_after_a_password_change(site, phone):
    owner = site.registered()
    phone.login()
    change_password(site, owner)
    site.take_mail()
    for device in (owner, phone):
        device.login(password=NEW_PASSWORD)
    assert ["Safari on iOS" in text_of(message) for message in site.take_mail()] == [True]


def test_sign_in_alert_waits_for_the_second_step(site, phone):
    secret, _ = enrol(site.registered())
    site.take_mail()
    mfa_token = first_step(phone)
    assert subjects(site) == []
    second_step(phone, mfa_token, code_for(secret))
    assert subjects(site) == [NEW_SIGN_IN]


def test_administrators_reset_is_reported_without_their_whereabouts(site, phone):
    phone.register()
    enrol(phone)
    administer.reset_second_factor(site.services, OPERATOR, phone.user["id"])
    text = text_of(last_mail(site))
    assert "by an administrator" in text and "Place" not in text


@pytest.mark.parametrize(
    "user_agent",
    [
        "https://evil.test/unlock/1 CFNetwork/1 Darwin/20",
        "www.evil.test bot/1.0",
        "<i>Ring 555-0199/1 CFNetwork/1",
        "%3Ci%3Eevil%2Etest%0D%0A555-0199/1 CFNetwork/1",
        "evil.test/1 (Linux; Android 14; 555-0199 Build/A)",
    ],
)
def test_strangers_text_never_becomes_a_link_or_a_header_in_the_victims_mail(site, user_agent):
    stranger = site.device(user_agent=user_agent)
    stranger.register(name="Go to www.evil.test", device_name="www.evil.test", transport="body")
    stranger.login(device_name="www.evil.test", transport="body")
    spent = stranger.body_token
    for _ in range(2):
        stranger.refresh()
    stranger.send("POST", "/auth/refresh", json={"refresh_token": spent})
    stranger.login()
    stranger.call("POST", "/auth/email", {"email": "ring.555-0199@evil.test"})
    *messages, link = site.take_mail()
    stranger.call("POST", "/auth/email/confirm", {"token": token_in(link)})
    messages += site.take_mail()

    assert [message["To"] for message in messages] == [EMAIL] * 5
    for message in messages:
        everything = f"{message['Subject']} {text_of(message)} {html_of(message)}"
        assert not re.search(r"evil\.test|555-0199|<i>", everything)


@pytest.mark.parametrize(
    "email",
    [
        "a@example.com\r\nBcc: b@example.com",
        "a@example.com,b@example.com",
        "Ada <b@example.com>",
        '"a b"@example.com',
        "=?utf-8?q?b=40example.org=2c?=@example.com",
    ],
)
def test_email_address_cannot_smuggle_in_a_header_or_a_recipient(site, email):
    assert outcome(site.device().register(email)) == (400, "invalid_request")
    assert outcome(site.registered().call("POST", "/auth/email", {"email": email})) == (
        400,
        "invalid_request",
    )


def test_alerts_to_an_unconfirmed_email_address_are_limited_and_to_a_confirmed_one_are_not(site, clock):
    def alerts_for(sign_ins):
        for _ in range(sign_ins):
            site.signed_in(transport="body")
        return subjects(site).count(NEW_SIGN_IN)

    device = site.registered()
    assert alerts_for(33) == 30
    enrol(device)
    device.call("DELETE", "/auth/totp")
    assert len(subjects(site)) == 2

    clock.advance(HOUR)
    device.refresh()
    device.call("POST", "/auth/email/resend")
    confirm_address(site)
    assert alerts_for(33) == 33


@pytest.mark.parametrize(
    ("ip", "place"),
    [
        (LINKOPING, "Linköping, Sweden"),
        (f"::ffff:{LINKOPING}", "Linköping, Sweden"),
        ("2001:480:10::1", "<b>San Diego</b>, United States"),
        ("67.43.156.1", "Bhutan"),
        ("1.32.128.1", "Singapore"),
        ("9.9.9.9", None),
        ("10.1.2.3", None),
        ("::1", None),
    ],
)
def test_place_on_devices_activity_and_alerts(site, ip, place):
    site.registered()
    device = site.device(ip=ip)
    device.login()
    shown = ip.removeprefix("::ffff:")

    assert (device.sessions()[0]["ip"], device.sessions()[0]["location"]) == (shown, place)
    alert = last_mail(site)
    assert f"Place:  {f'{place} ({shown})' if place else shown}\n" in text_of(alert).replace("\r", "")
    escaped = (place or shown).replace("<", "&lt;").replace(">", "&gt;")
    for text in (
        device.page("/account/sessions").text,
        device.page("/account/activity").text,
        html_of(alert),
    ):
        assert escaped in text and shown in text and "Nowhere" not in text


def test_without_the_file_the_ip_address_stands_alone(make_site):
    device = make_site().device(ip=LINKOPING)
    device.register()
    assert device.sessions()[0]["location"] is None
    assert LINKOPING in device.page("/account/sessions").text


@pytest.mark.parametrize("content", [b"", b"not a database"])
def test_bad_file_stops_the_start(make_site, tmp_path, content):
    (tmp_path / "bad.mmdb").write_bytes(content)
    with pytest.raises(SettingsError, match="GEOIP_DATABASE"):
        make_site(GEOIP_DATABASE=tmp_path / "bad.mmdb")
