"""Who may register, and what a stranger can learn about who has."""

import time

import pytest

from authapp.flows.operator import administer
from authapp.methods.password import flows
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, outcome, set_cookies
from tests.support.site import OPERATOR, token_in
from tests.support.steps import (
    NEW_PASSWORD,
    WRONG,
    confirm_address,
    forgot,
    last_mail,
    page_behind,
    reset,
    subjects,
)

TAKEN = (EMAIL, "unconfirmed@example.com", "disabled@example.com")
FREE = "nobody@example.com"


@pytest.fixture
def strict(make_site):
    return make_site(REQUIRE_EMAIL_VERIFICATION=True)


@pytest.fixture
def populated(site):
    site.registered(TAKEN[0])
    confirm_address(site)
    site.registered(TAKEN[1])
    administer.disable_user(site.services, OPERATOR, site.registered(TAKEN[2]).user["id"])
    site.take_mail()


def seen(response, email):
    """All that the sender can see, less what they typed."""
    headers = [header for header in response.headers if header[0] not in ("X-Request-Id", "Content-Length")]
    return response.status_code, str(headers), response.text.replace(email, "")


def assert_alike(story):
    first, *others = ([seen(response, email) for response in story(email)] for email in (FREE, *TAKEN))
    assert others == [first] * len(TAKEN)
    return [status for status, *_ in first]


@pytest.mark.usefixtures("populated")
def test_forgot_password_answers_alike_up_to_and_at_its_limit(site):
    def story(email):
        for _ in range(3):
            yield forgot(site.device(), email)
            yield site.device().submit("/account/forgot-password", email=email)

    assert assert_alike(story) == [202, 200, 202, 200, 202, 429]


@sqlite_only
@pytest.mark.usefixtures("populated")
def test_forgot_password_holds_every_answer_back(site, monkeypatch):
    pauses = []
    monkeypatch.setattr(flows, "LEAST_SECONDS", 1000)
    monkeypatch.setattr(time, "sleep", pauses.append)
    for email in (EMAIL, FREE):
        forgot(site.device(), email)
    assert len(pauses) == 2 and all(0 < pause < 1000 for pause in pauses)


@pytest.mark.usefixtures("populated")
def test_registering_and_then_signing_in_tells_a_stranger_nothing(strict):
    def story(email):
        stranger = strict.device()
        yield stranger.register(email, NEW_PASSWORD)
        for _ in range(6):
            yield stranger.login(email, NEW_PASSWORD)
            yield stranger.submit("/account/login", email=email, password=NEW_PASSWORD)
        for _ in range(5):
            yield stranger.send("POST", "/account/register", data={"email": email, "password": NEW_PASSWORD})
        yield forgot(stranger, email)

    assert assert_alike(story) == [202, *[401] * 10, 429, 429, *[303] * 4, 429, 202]


@sqlite_only
def test_asking_for_a_taken_email_address_answers_like_a_free_one(site):
    site.registered()
    device = site.registered("stranger@example.com")
    taken, free = (seen(device.call("POST", "/auth/email", {"email": each}), each) for each in (EMAIL, FREE))
    assert taken == free


def test_no_session_until_the_email_address_is_confirmed(strict):
    device = strict.device()
    response = device.register()
    assert (outcome(response), set_cookies(response)) == (202, {})
    strict.take_mail()

    refused = device.login()
    assert outcome(refused) == WRONG and "not confirmed yet" in refused.json["message"]
    assert strict.sql("SELECT * FROM sessions") == []

    confirm_address(strict)
    assert (outcome(device.login()), subjects(strict)) == (200, [])


@sqlite_only
def test_confirming_through_the_pages(strict):
    browser = strict.device()
    assert "Check your mail" in browser.submit("/account/register", email=EMAIL, password=PASSWORD).text
    browser.submit(page_behind(last_mail(strict)))
    assert (
        browser.submit("/account/login", email=EMAIL, password=PASSWORD).request.path == "/account/sessions"
    )


@sqlite_only
def test_user_from_before_the_requirement_is_told_plainly(site, strict):
    site.registered()
    site.take_mail()
    assert outcome(strict.device().login()) == (403, "email_not_verified")
    confirm_address(strict)
    assert outcome(strict.device().login()) == 200


@sqlite_only
def test_owner_takes_over_an_account_that_a_stranger_made_with_their_email_address(strict):
    stranger, owner = strict.device(), strict.device()
    stranger.register(password="the stranger's own")
    strict.take_mail()
    owner.register()

    assert outcome(reset(owner, token_in(last_mail(strict)), PASSWORD)) == 204
    assert [outcome(stranger.login(password="the stranger's own")), outcome(owner.login())] == [WRONG, 200]


@sqlite_only
def test_registering_again_changes_nothing_of_the_account(site, strict):
    owner = site.registered(name="Ada")
    confirm_address(site)
    strict.device().register(password=NEW_PASSWORD, name="Mallory")
    assert subjects(site) == ["You already have an account"]
    assert (outcome(owner.verify()), strict.signed_in().user["name"]) == (200, "Ada")


@sqlite_only
def test_registering_and_deleting_cannot_flood_a_mailbox(site):
    for _ in range(8):
        device = site.registered()
        sent = len(site.take_mail())
        assert outcome(device.call("DELETE", "/auth/profile")) == 204
    assert sent == 0
    assert outcome(forgot(site.device())) == 202


@sqlite_only
def test_registration_can_be_closed(site, make_site):
    site.registered()
    closed = make_site(ALLOW_REGISTRATION=False)
    browser = closed.device()
    assert outcome(browser.register(FREE)) == (403, "registration_closed")
    assert browser.submit("/account/register", email=FREE, password=PASSWORD).status_code == 403
    assert "/account/register" not in browser.page("/account/login").text
    assert (len(closed.sql("SELECT * FROM users")), outcome(browser.login())) == (1, 200)
