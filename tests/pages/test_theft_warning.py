"""The devices page's warning of a stolen token."""

from tests.admin.scene import add_events, logged, words
from tests.pages.steps import rob
from tests.support.site import DAY, MINUTE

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
