import re
from urllib.parse import urlencode

from authapp.domain.audit import EventKind
from authapp.domain.sessions import EndReason
from authapp.flows.operator import administer
from tests.admin.scene import ADMIN, ADMIN_EMAIL, add_events, logged, new_admin, page_of, words
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL
from tests.support.site import DAY, OPERATOR

JANUARY_2_2020 = 1577923200


def log(admin, **query):
    return admin.page(f"{ADMIN}/events?{urlencode(query)}")


def test_filters_alone_and_together(site, admin, ada):
    stranger = site.device(ip="2001:db8::1")
    stranger.login(password="a wrong guess")
    stranger.login("nobody@example.com")
    admin.submit(f"{page_of(ada)}/roles", roles="editor")
    failed = ["sign_in_failed"]

    assert logged(log(admin, user=" ADA@example.com")) == [
        "roles_changed",
        *failed,
        "signed_in",
        "registered",
    ]
    assert logged(log(admin, user=ada.user["id"], kind="registered")) == ["registered"]
    assert logged(log(admin, kind="sign_in_failed", user="", ip="")) == failed * 2
    assert logged(log(admin, ip="2001:DB8:0::1")) == failed * 2
    assert logged(log(admin, ip="2001:db8::1", user=EMAIL)) == failed
    assert logged(log(admin, ip="::ffff:127.0.0.1", by=ADMIN_EMAIL)) == ["roles_changed"]
    assert "Roles: admin By the command line" in words(log(admin, by="command line"))
    assert "No event matches." in words(log(admin, ip="192.0.2.1"))
    assert re.search("No such account .* Wrong password", words(log(admin)))


def test_both_days_of_a_period_are_included(site, admin):
    end = JANUARY_2_2020 + 2 * DAY
    add_events(site, "user_enabled", [JANUARY_2_2020, end - 0.001])
    add_events(site, "user_disabled", [JANUARY_2_2020 - 0.001, end])

    assert logged(log(admin, **{"from": "2020-01-02", "to": "2020-01-03"})) == ["user_enabled"] * 2
    assert logged(log(admin, to="2020-01-01")) == ["user_disabled"]
    assert len(logged(log(admin, **{"from": "0001-01-01", "to": "9999-12-31"}))) == 7


def test_a_bad_filter_is_explained_by_its_field(admin):
    for name in ("kind", "user", "by", "ip", "from", "to"):
        for text in ("\0", "%", "nobody@example.com", "2020-02-30", '"><b>', "9" * 3000):
            page = log(admin, **{name: text})
            assert (page.status_code, f'id="{name}-error"' in page.text, logged(page)) == (400, True, []), (
                text
            )
            assert "<b>" not in page.text
    assert "before the first" in words(log(admin, **{"from": "2020-01-02", "to": "2020-01-01"}))


@sqlite_only
def test_paging_shows_each_event_of_one_moment_once(site, admin, clock):
    for number in range(30):
        add_events(site, "users_imported", [clock.now], detail=str(number))
    pages = "".join(words(log(admin, kind="users_imported", page=page)) for page in (1, 2))
    assert re.findall(r"New users: (\d+)", pages) == [str(number) for number in reversed(range(30))]


def test_an_admin_who_deletes_their_account_is_still_named(site, admin, ada):
    rogue = new_admin(site, "rogue@example.com")
    rogue.submit(f"{page_of(ada)}/disable")
    rogue.submit("/account/security/delete")
    site.registered("rogue@example.com")

    for by in ("rogue@example.com", rogue.user["id"]):
        assert f"Account disabled By rogue@example.com (since deleted) {EMAIL}" in words(log(admin, by=by))


@sqlite_only
def test_a_deleted_user_leaves_only_an_id(site, admin, ada):
    administer.delete_user(site.services, OPERATOR, ada.user["id"])
    page = words(log(admin))
    assert f"Account deleted Id {ada.user['id']} By the command line" in page
    assert EMAIL not in page


@sqlite_only
def test_every_kind_and_reason_has_words(site, admin, clock):
    for kind in EventKind:
        add_events(site, kind.value, [clock.now])
        page = log(admin, kind=kind.value)
        assert f'value="{kind}" selected' in page.text
        assert (logged(page)[0], "_" in words(page), "None" in words(page)) == (kind, False, False)
    for reason in EndReason:
        add_events(site, "session_ended", [clock.now], detail=reason.value)
    assert "_" not in words(log(admin, kind="session_ended"))


def test_an_account_that_its_owner_deleted_is_named_by_its_id(site, admin):
    ada = site.registered("gone@example.com")
    ada.call("DELETE", "/auth/profile")
    assert f"Id {ada.user['id']}" in words(admin.page("/account/admin/events?kind=user_deleted"))
    # As version 0.2 stored it.
    site.sql("UPDATE events SET detail = NULL WHERE kind = 'user_deleted'")
    assert "Id" not in words(admin.page("/account/admin/events?kind=user_deleted")).split()
