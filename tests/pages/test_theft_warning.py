"""The devices page's warning of a stolen token."""

import re

import pytest

from authapp.binding import incidents
from authapp.domain import sessions
from authapp.domain.devices import Client
from authapp.flows.core import begin
from tests.admin.scene import add_events, logged, words
from tests.pages.steps import rob
from tests.support.authenticator import with_passkey
from tests.support.devices import outcome
from tests.support.site import DAY, MINUTE, text_of

DEVICES = "/account/sessions"


def test_the_owner_alone_is_warned_for_a_week(site, clock):
    rob(site, clock)
    assert logged(site.registered("bob@example.com").page(DEVICES)) == []

    clock.advance(7 * DAY - MINUTE)
    page = site.signed_in().page(DEVICES)
    assert logged(page) == ["token_reused"]
    assert "Someone may have stolen the sign-in of <b>Laptop</b>." in words(page)
    assert "We ended that session 6 days ago" in words(page)

    clock.advance(MINUTE)
    assert logged(site.signed_in().page(DEVICES)) == []


def test_a_new_password_ends_the_warning_until_the_next_theft(site, clock):
    user_id = rob(site, clock)
    owner = site.signed_in()
    for kind, shown in (("password_changed", []), ("token_reused", ["token_reused"]), ("password_reset", [])):
        add_events(site, kind, [clock.now], user_id)
        assert logged(owner.page(DEVICES)) == shown


@pytest.mark.parametrize("has_password", [True, False])
def test_the_advice_is_one_that_the_owner_can_follow(site, clock, has_password):
    owner = site.registered()
    robbed = site.signed_in(transport="body")
    if not has_password:
        with_passkey(owner)
        assert outcome(owner.call("DELETE", "/auth/password")) == 204
    spent = robbed.refresh_token
    robbed.refresh()
    clock.advance(MINUTE)
    robbed.refresh_token = spent
    assert outcome(robbed.refresh()) == (401, "refresh_token_reused")
    with begin(site.services, Client()) as tx:
        incidents.record(tx, sessions.by_id(tx.connection, owner.session_id), incidents.Incident.REFUSED)

    mail = [text_of(message) for message in site.take_mail()[-2:]]
    pages = [words(owner.page(path)) for path in (DEVICES, "/account/activity")]
    for advice in (*mail, *pages):
        assert bool(re.search("(change your|choose a new) password", advice)) == has_password
        assert ("ways to sign in" in advice) != has_password
