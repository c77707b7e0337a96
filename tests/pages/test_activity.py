import re

from authapp.domain.audit import EventKind
from authapp.domain.sessions import EndReason
from authapp.web.account.common import PAGE_SIZE
from tests.admin.scene import add_events, logged, words
from tests.pages.steps import rob
from tests.support.backends import sqlite_only
from tests.support.devices import SAFARI_ON_IPHONE

ACTIVITY = "/account/activity"


def test_history_is_the_owners_alone_and_says_why_a_session_ended(site):
    site.registered("bob@example.com", device_name="Not ours")
    laptop, phone = site.registered(), site.device(user_agent=SAFARI_ON_IPHONE)
    phone.login()
    laptop.call("DELETE", f"/auth/sessions/{phone.session_id}")

    page = laptop.page(ACTIVITY)

    assert logged(page) == ["session_ended", "signed_in", "signed_in", "registered"]
    assert "Safari on iOS was signed out: you signed it out from another device." in words(page)
    assert "Not ours" not in page.text


def test_stolen_token_stands_out_and_says_what_to_do(site, clock):
    rob(site, clock)

    page = site.signed_in().page(ACTIVITY)

    assert re.findall(r'class="row alarm" data-event="(\w+)"', page.text) == ["token_reused"]
    assert "Someone may have stolen the sign-in of <b>Laptop</b>." in words(page)
    assert "Check your devices, change your password" in words(page)


def test_pages_hold_each_event_once(site, clock):
    device = site.registered()
    add_events(site, "password_changed", [clock.now] * PAGE_SIZE, device.user["id"])

    first, second = device.page(ACTIVITY), device.page(f"{ACTIVITY}?page=2")

    assert (logged(first), logged(second)) == (["password_changed"] * PAGE_SIZE, ["signed_in", "registered"])
    assert ('rel="next"' in first.text, 'rel="next"' in second.text) == (True, False)


@sqlite_only
def test_every_event_of_an_account_and_every_ending_has_a_sentence(site, clock):
    device = site.registered()
    of_no_account = {EventKind.USER_DELETED, EventKind.EVERYONE_SIGNED_OUT, EventKind.USERS_IMPORTED}
    events = [(kind, "password") for kind in set(EventKind) - of_no_account - {EventKind.SESSION_ENDED}]
    events += [(EventKind.SESSION_ENDED, reason.value) for reason in EndReason]
    for kind, detail in events:
        site.sql("DELETE FROM events")
        add_events(site, kind.value, [clock.now], device.user["id"], detail=detail)
        sentence = re.search(r'class="sentence">(.*?)</p>', device.page(ACTIVITY).text, re.DOTALL)[1]
        assert re.search(r"\w(</bdi>)?\.\s*$", sentence), (kind, detail)
