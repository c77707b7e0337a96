"""The links in mail: verifying an email address, changing it, and resetting a password."""

import base64
import re

import pytest

from authapp.flows.operator import administer
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, outcome, set_cookies
from tests.support.site import DAY, HOUR, OPERATOR, at_once, link_in, token_in
from tests.support.steps import (
    NEW_EMAIL,
    NEW_PASSWORD,
    REVOKED,
    WRONG,
    confirm_address,
    dump,
    forgot,
    last_mail,
    page_behind,
    reset,
    reset_token,
    tally,
)

INVALID = (400, "link_invalid")

# kind: (the route that asks for a link, its body, the route that takes the token, the link's life)
LINKS = {
    "verify": ("/auth/email/resend", {}, "/auth/email/verify", DAY),
    "change": ("/auth/email", {"email": NEW_EMAIL}, "/auth/email/confirm", HOUR),
    "reset": ("/auth/password/forgot", {"email": EMAIL}, "/auth/password/reset", HOUR),
}
every_kind = pytest.mark.parametrize("kind", LINKS)


def ask(device, kind, **options):
    assert outcome(device.call("POST", *LINKS[kind][:2], **options)) == 202


def mailed(site, device, kind):
    ask(device, kind)
    return last_mail(site)


def use(site, kind, token):
    return site.device().call("POST", LINKS[kind][2], {"token": token, "new_password": NEW_PASSWORD})


def profile(device):
    return device.call("GET", "/auth/profile").json


@every_kind
def test_link_works_once_even_in_parallel(site, kind):
    token = token_in(mailed(site, site.registered(), kind))
    assert tally(at_once([lambda: use(site, kind, token)] * 6)) == {204: 1, INVALID: 5}
    assert outcome(use(site, kind, token)) == INVALID


@sqlite_only
@every_kind
def test_link_expires(site, clock, kind):
    message = mailed(site, site.registered(), kind)
    clock.advance(LINKS[kind][3] - 1)
    assert site.device().page(page_behind(message)).status_code == 200
    clock.advance(1)
    assert site.device().page(page_behind(message)).status_code == 400
    assert outcome(use(site, kind, token_in(message))) == INVALID


@sqlite_only
@every_kind
def test_scanner_changes_nothing_and_the_form_then_works_once(site, kind):
    path, reader = page_behind(mailed(site, site.registered(), kind)), site.device()
    before = dump(site)
    assert {site.device().send(method, path).status_code for method in ["HEAD", "GET"] * 3} == {200}
    assert dump(site) == before

    first, second = (reader.submit(path, new_password=NEW_PASSWORD) for _ in range(2))
    assert (first.status_code, first.request.path) == (200, "/account/login")
    assert second.status_code == 400 and "already used" in second.text


@sqlite_only
@every_kind
def test_link_comes_from_public_url_and_ends_in_its_token(make_site, kind):
    site = make_site(PUBLIC_URL="https://example.com/sso", TRUSTED_PROXIES=1)
    forged = {"Host": "evil.test", "X-Forwarded-Host": "evil.test", "Forwarded": "host=evil.test"}
    ask(site.registered(transport="body"), kind, headers=forged)
    message = last_mail(site)
    assert re.fullmatch(r"https://example\.com/sso/account/[a-z-]+\?token=[\w-]{43}", link_in(message))
    assert "evil.test" not in message.as_string()


@every_kind
def test_dump_with_the_mail_still_queued_holds_no_link(site, kind):
    ask(site.registered(), kind)
    stolen = dump(site)
    letters = b"".join(
        base64.urlsafe_b64decode(row[0]) for row in site.sql("SELECT sealed_letter FROM outbox")
    )
    digests = [row[0] for row in site.sql("SELECT digest FROM one_time_tokens")]
    token = token_in(last_mail(site))

    assert token not in stolen and token.encode() not in letters
    assert tally(use(site, kind, digest) for digest in digests) == {INVALID: 2}
    assert outcome(use(site, kind, token)) == 204


@sqlite_only
@every_kind
def test_link_serves_one_purpose_and_no_disabled_user(site, kind):
    device = site.registered()
    token = token_in(mailed(site, device, kind))
    assert tally(use(site, other, token) for other in LINKS if other != kind) == {INVALID: 2}
    assert tally(use(site, kind, junk) for junk in ("", "\0", "é" * 5000, token[:-1])) == {INVALID: 4}
    administer.disable_user(site.services, OPERATOR, device.user["id"])
    assert outcome(use(site, kind, token)) == INVALID


@sqlite_only
def test_verifying_marks_the_email_address_and_signs_nobody_in(site):
    device = site.registered()
    response = use(site, "verify", token_in(last_mail(site)))
    assert (profile(device)["email_verified"], set_cookies(response)) == (True, {})
    ask(device, "verify")
    assert site.take_mail() == []


def test_reset_ends_every_session_and_every_other_link(site):
    devices = [site.registered(), site.signed_in(transport="body")]
    change, earlier = token_in(mailed(site, devices[0], "change")), reset_token(site)

    response = reset(site.device(), reset_token(site))

    assert (outcome(response), set_cookies(response)) == (204, {})
    assert tally(ask() for device in devices for ask in (device.verify, device.refresh)) == {REVOKED: 4}
    assert tally([use(site, "change", change), use(site, "reset", earlier)]) == {INVALID: 2}
    assert outcome(site.device().login()) == WRONG
    assert site.signed_in(password=NEW_PASSWORD).user["email_verified"]


@sqlite_only
def test_neither_a_strangers_request_nor_a_weak_password_spoils_a_reset_link(site):
    site.registered()
    token = reset_token(site)
    reset_token(site)
    assert outcome(reset(site.device(), token, "password")) == (400, "weak_password")
    assert outcome(reset(site.device(), token)) == 204


@sqlite_only
def test_changing_the_password_ends_waiting_links(site):
    device = site.registered()
    tokens = {kind: token_in(mailed(site, device, kind)) for kind in ("change", "reset")}
    device.call("POST", "/auth/password", {"current_password": PASSWORD, "new_password": NEW_PASSWORD})
    assert tally(use(site, *each) for each in tokens.items()) == {INVALID: 2}


@sqlite_only
def test_reset_through_the_pages(site):
    other, browser = site.registered(), site.device()
    assert (
        "If that email address has an account" in browser.submit("/account/forgot-password", email=EMAIL).text
    )
    path = page_behind(last_mail(site))
    assert "too common" in browser.submit(path, new_password="password").text
    browser.submit(path, new_password=NEW_PASSWORD)
    page = browser.submit("/account/login", email=EMAIL, password=NEW_PASSWORD)
    assert (page.request.path, outcome(other.verify())) == ("/account/sessions", REVOKED)


def test_email_address_changes_only_when_the_new_one_answers(site):
    device = site.registered()
    old_reset, superseded = reset_token(site), token_in(mailed(site, device, "change"))
    message = mailed(site, device, "change")
    assert (message["To"], profile(device)["email"]) == (NEW_EMAIL, EMAIL)
    assert outcome(use(site, "change", superseded)) == INVALID

    assert outcome(use(site, "change", token_in(message))) == 204

    assert (profile(device)["email"], profile(device)["email_verified"]) == (NEW_EMAIL, True)
    assert [outcome(site.device().login(each)) for each in (EMAIL, NEW_EMAIL)] == [WRONG, 200]
    assert outcome(use(site, "reset", old_reset)) == INVALID


def test_two_accounts_racing_for_one_email_address(site):
    tokens = [token_in(mailed(site, site.registered(f"{name}@example.com"), "change")) for name in "ab"]
    responses = at_once([lambda token=token: use(site, "change", token) for token in tokens])
    assert tally(responses) == {204: 1, (409, "email_taken"): 1}


@sqlite_only
def test_verify_and_change_the_email_address_through_the_pages(site):
    device = site.registered()
    site.take_mail()
    device.submit("/account/security/resend-verification")
    device.submit(page_behind(last_mail(site)))
    assert profile(device)["email_verified"]

    assert "already your email address" in device.submit("/account/security/email", email=EMAIL).text
    device.submit("/account/security/email", email=NEW_EMAIL)
    page = device.submit(page_behind(last_mail(site)))
    assert page.request.path == "/account/security" and NEW_EMAIL in page.text


@sqlite_only
def test_forgot_password_mails_only_a_live_account(site):
    administer.disable_user(site.services, OPERATOR, site.registered("off@example.com").user["id"])
    site.registered()
    confirm_address(site)
    for email in ("nobody@example.com", "off@example.com", " ADA@example.com"):
        forgot(site.device(), email)
    assert [message["To"] for message in site.take_mail()] == [EMAIL]
