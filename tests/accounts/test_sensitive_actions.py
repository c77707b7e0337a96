"""Re-authentication, and deleting an account."""

import pytest

from authapp.flows.operator import administer
from authapp.infra.database.connections import metadata
from tests.support.authenticator import with_passkey
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, SAFARI_ON_IPHONE, outcome, set_cookies
from tests.support.site import MINUTE, OPERATOR, at_once, token_in
from tests.support.steps import (
    NEW_EMAIL,
    REVOKED,
    WRONG,
    code_for,
    confirm_address,
    dump,
    enrol,
    first_step,
    forgot,
    last_mail,
    tally,
)

NOT_RECENT = (403, "reauthentication_required")
SENSITIVE = [
    ("POST", "/auth/email", {"email": NEW_EMAIL}),
    ("POST", "/auth/totp/recovery-codes", None),
    ("POST", "/auth/totp", None),
    ("POST", "/auth/totp/confirm", {"code": "wrong"}),
    ("DELETE", "/auth/totp", None),
    ("DELETE", "/auth/profile", None),
]
SENSITIVE_PAGES = ["email", "totp", "totp/confirm", "recovery-codes", "totp/remove", "delete"]


def confirm(device, password=PASSWORD, **more):
    return device.call("POST", "/auth/reauthenticate", {"password": password, **more})


@pytest.mark.parametrize("transport", ["cookie", "body"])
def test_sensitive_routes_need_a_recent_sign_in_which_a_refresh_is_not(site, clock, transport):
    device = site.registered(transport=transport)
    secret, _ = enrol(device)
    clock.advance(10 * MINUTE)
    assert outcome(device.call(*SENSITIVE[0])) == 202
    clock.advance(1)
    device.refresh()
    assert tally(device.call(*each) for each in SENSITIVE) == {NOT_RECENT: len(SENSITIVE)}

    assert outcome(confirm(device, code=code_for(secret))) == 200
    assert [outcome(device.call(*each)) for each in SENSITIVE] == [
        202,
        200,
        200,
        (403, "invalid_code"),
        204,
        204,
    ]


@sqlite_only
def test_confirming_needs_both_factors_and_a_failure_signs_nobody_out(site, clock):
    device = site.registered()
    secret, _ = enrol(device)
    clock.advance(11 * MINUTE)
    code = code_for(secret)

    assert outcome(confirm(device, "a wrong guess", code=code)) == (403, "invalid_credentials")
    assert outcome(confirm(device)) == (403, "mfa_required")
    assert outcome(confirm(device, code="wrong")) == (403, "invalid_code")
    assert site.events()[-2:] == [("confirmation_failed", "password"), ("confirmation_failed", "code")]
    assert outcome(device.call(*SENSITIVE[0])) == NOT_RECENT

    assert outcome(confirm(device, code=code)) == 200
    assert device.verify().json["amr"] == ["pwd", "otp"]
    assert outcome(confirm(device, code=code)) == (403, "invalid_code")


@pytest.mark.parametrize("transport", ["cookie", "body"])
def test_copy_of_the_old_tokens_gains_nothing_from_the_owners_confirmation(site, clock, transport):
    owner, thief = site.registered(transport=transport), site.device()
    thief.access_token, thief.body_token = owner.access_token, owner.body_token
    thief.refresh_token = owner.refresh_token
    clock.advance(11 * MINUTE)

    confirm(owner)

    assert outcome(thief.call(*SENSITIVE[0])) == NOT_RECENT
    assert (outcome(thief.refresh()), outcome(thief.call(*SENSITIVE[0]))) == (200, NOT_RECENT)
    assert outcome(owner.call(*SENSITIVE[0])) == 202


@pytest.mark.parametrize("transport", ["cookie", "body"])
def test_confirming_leaves_the_refresh_token_alone_so_its_reply_can_be_lost(site, clock, transport):
    device = site.registered(transport=transport)
    before = (device.access_token, device.body_token)

    reply = confirm(device)
    device.access_token, device.body_token = before
    clock.advance(11 * MINUTE)

    assert "refresh_token" not in {*reply.json, *set_cookies(reply)}
    assert [outcome(step()) for step in (device.verify, device.refresh)] == [200, 200]
    assert site.events()[-1] == ("reauthenticated", "pwd")


def test_sign_out_stops_the_confirmed_token_for_as_long_as_it_lives(site, clock):
    device = site.registered()
    clock.advance(14 * MINUTE)
    confirm(device)
    device.call("POST", "/auth/logout")
    clock.advance(14 * MINUTE)
    site.sync_blacklist()
    assert outcome(device.verify()) == REVOKED


def test_signing_a_thief_out_cancels_the_change_of_email_address_they_asked_for(site):
    owner, thief = site.registered(), site.signed_in()
    thief.call(*SENSITIVE[0])
    owner.call("POST", "/auth/logout-all", {"keep_current": True})
    confirmed = site.device().call("POST", "/auth/email/confirm", {"token": token_in(last_mail(site))})
    assert outcome(confirmed) == (400, "link_invalid")


@sqlite_only
@pytest.mark.parametrize("name", SENSITIVE_PAGES)
def test_page_asks_for_password_and_code_and_lands_back(site, clock, name):
    browser, path = site.registered(), f"/account/security/{name}"
    secret, _ = enrol(browser)
    browser.call("POST", "/auth/totp")
    clock.advance(11 * MINUTE)
    before = dump(site)

    asking = browser.page(path).request
    assert asking.path == "/account/confirm"
    assert browser.submit(path, email=NEW_EMAIL).request.full_path == asking.full_path
    assert dump(site) == before

    assert browser.submit(asking.full_path, password=PASSWORD).status_code == 403
    page = browser.submit(asking.full_path, password=PASSWORD, code=code_for(secret))
    assert (page.status_code, page.request.path) == (200, path)


def test_deletion_leaves_nothing_of_the_user_in_any_table(make_site):
    site = make_site(USERNAMES="on")
    bystander = site.registered("bystander@example.com")
    device = site.device(user_agent=SAFARI_ON_IPHONE, ip="203.0.113.77")
    device.register(name="Ada Lovelace", device_name="Difference engine", username="enchantress")
    confirm_address(site)
    other = site.signed_in(transport="body")
    enrol(device)
    with_passkey(device)
    site.sql(
        "INSERT INTO provider_links (id, user_id, issuer, subject, provider, email, created_at) "
        "VALUES ('1', :id, 'https://id.example', 'ada', 'acme', :email, 0)",
        id=device.user["id"],
        email=EMAIL,
    )
    device.call("POST", "/auth/email", {"email": NEW_EMAIL})
    device.login(password="a wrong guess")
    first_step(device)
    forgot(device)
    user_id = device.user["id"]
    with_owner = [name for name, table in metadata.tables.items() if "user_id" in table.c]
    assert all(site.sql(f"SELECT 1 FROM {name} WHERE user_id = :id", id=user_id) for name in with_owner)

    assert outcome(device.call("DELETE", "/auth/profile")) == 204

    left = dump(site)
    # The id, which is random, stays in one event alone.
    assert left.count(user_id) == 1 and site.events()[-1] == ("user_deleted", user_id)
    traces = (
        EMAIL,
        NEW_EMAIL,
        "Lovelace",
        "enchantress",
        "Difference engine",
        "203.0.113.77",
        "Safari on iOS",
    )
    assert [trace for trace in traces if trace in left] == []
    assert device.refresh_token is None
    assert tally([device.verify(), other.verify()]) == {REVOKED: 2}
    assert (other.refresh().status_code, outcome(device.login())) == (401, WRONG)
    assert outcome(bystander.verify()) == 200
    assert site.registered().user["id"] != user_id


def test_deletion_racing_with_sign_ins_leaves_no_session(site):
    device = site.registered()
    rivals = [site.device().login for _ in range(4)] + [lambda: forgot(site.device())]
    deleted, *sign_ins, asked = at_once([lambda: device.call("DELETE", "/auth/profile"), *rivals])
    assert (outcome(deleted), outcome(asked)) == (204, 202)
    # Each comes either before the deletion or after it.
    assert set(tally(sign_ins)) <= {200, WRONG}
    assert site.sql("SELECT * FROM sessions") == site.sql("SELECT * FROM outbox") == []


@sqlite_only
def test_deletion_through_the_pages(site):
    browser = site.registered()
    assert browser.page("/account/security/delete").status_code == 200
    assert len(site.sql("SELECT * FROM users")) == 1
    page = browser.submit("/account/security/delete", email=EMAIL)
    assert (page.request.path, site.sql("SELECT * FROM users")) == ("/account/login", [])


def test_two_administrators_cannot_both_delete_themselves(site):
    emails = (EMAIL, NEW_EMAIL)
    for email in emails:
        administer.create_user(site.services, OPERATOR, email, PASSWORD, roles=["admin"])
    devices = [site.signed_in(email) for email in emails]
    responses = at_once([lambda device=device: device.call("DELETE", "/auth/profile") for device in devices])
    assert tally(responses) == {204: 1, (409, "last_admin"): 1}
