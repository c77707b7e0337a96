"""A re-authentication outlives a refresh, in the browser that made it and nowhere else."""

import pytest

from tests.support.backends import sqlite_only
from tests.support.devices import PASSWORD, outcome
from tests.support.site import MINUTE

NOT_RECENT = (403, "reauthentication_required")
SENSITIVE_PAGE = "/account/security/email"

pytestmark = sqlite_only


@pytest.fixture
def owner(site, clock):
    browser = site.registered()
    clock.advance(11 * MINUTE)
    return browser


def is_recent(browser):
    """On the pages, and with the token of a new refresh."""
    assert outcome(browser.refresh()) == 200
    on_pages = browser.page(SENSITIVE_PAGE).request.path == SENSITIVE_PAGE
    assert outcome(browser.call("POST", "/auth/totp")) == (200 if on_pages else NOT_RECENT)
    return on_pages


def test_it_holds_through_refreshes_for_the_window_and_no_longer(owner, clock):
    assert not is_recent(owner)
    owner.submit("/account/confirm", password=PASSWORD)
    clock.advance(10 * MINUTE)
    assert is_recent(owner)
    clock.advance(1)
    assert not is_recent(owner)


def test_late_reply_to_an_earlier_refresh_does_not_undo_it(owner):
    owner.refresh()
    owner.submit("/account/confirm", password=PASSWORD)
    owner.http.set_cookie("access_token", owner.access_token, path="/account")
    assert owner.page(SENSITIVE_PAGE).request.path == SENSITIVE_PAGE


def test_thief_with_every_earlier_cookie_and_a_reauth_token_of_their_own_is_not_recent(site, owner):
    thief = site.registered("thief@example.com")
    thief.submit("/account/confirm", password=PASSWORD)
    thief.refresh_token = owner.refresh_token
    thief.http.set_cookie("device_id", owner.http.get_cookie("device_id").value)

    owner.submit("/account/confirm", password=PASSWORD)

    assert (is_recent(owner), is_recent(thief), thief.session_id) == (True, False, owner.session_id)
