import pytest

from authapp.flows.operator import administer
from tests.support.backends import sqlite_only
from tests.support.devices import PASSWORD, outcome, set_cookies
from tests.support.site import HOUR, OPERATOR, at_once

REVOKED = (401, "session_revoked")
BOTH_COOKIES = ["refresh_token", "access_token"]
NOT_OURS = ("", " ", None, "undefined", f"{'0' * 32}.0.{'a' * 43}.{'b' * 43}")
BAD_BEARER = {"Authorization": "Bearer undefined"}


@pytest.mark.parametrize(("method", "path"), [("POST", "/auth/logout"), ("DELETE", "/auth/refresh")])
@pytest.mark.parametrize("waited", [0, HOUR])
def test_sign_out_ends_the_session_even_with_an_expired_access_token(site, clock, method, path, waited):
    device, other = site.registered(), site.signed_in()
    saved = device.refresh_token
    clock.advance(waited)

    assert outcome(device.call(method, path)) == 204

    assert device.refresh_token is None
    assert outcome(device.verify())[0] == 401
    device.refresh_token = saved
    assert outcome(device.refresh()) == REVOKED
    assert outcome(other.refresh()) == 200


@pytest.mark.parametrize(("method", "path"), [("POST", "/auth/logout"), ("DELETE", "/auth/refresh")])
def test_native_app_signs_out_with_its_refresh_token(site, method, path):
    app = site.registered(transport="body")
    for _ in range(2):
        response = app.send(method, path, {"refresh_token": app.refresh_token})
        assert (outcome(response), set_cookies(response)) == (204, {})
    assert outcome(app.verify()) == REVOKED


@pytest.mark.parametrize(("method", "path"), [("POST", "/auth/logout"), ("DELETE", "/auth/refresh")])
def test_device_that_was_revoked_can_still_sign_out(site, method, path):
    first, second = site.registered(), site.signed_in()
    assert outcome(first.call("DELETE", f"/auth/sessions/{second.session_id}")) == 204

    for _ in range(2):
        response = second.call(method, path)
        assert (outcome(response), list(set_cookies(response))) == (204, BOTH_COOKIES)
    assert site.events()[-1] == ("session_ended", "signed_out_remotely")


@sqlite_only
@pytest.mark.parametrize(("method", "path"), [("POST", "/auth/logout"), ("DELETE", "/auth/refresh")])
@pytest.mark.parametrize("transport", ["cookie", "body"])
def test_useless_token_in_the_body_does_not_shield_a_good_bearer(site, method, path, transport):
    ended, browser = site.registered(transport="body"), site.signed_in()
    ended.call("POST", "/auth/logout")
    for token in (*NOT_OURS, ended.refresh_token, browser.refresh_token):
        device = site.signed_in(transport=transport)
        response = device.call(method, path, {"refresh_token": token})
        assert (outcome(response), outcome(device.verify())) == (204, REVOKED), token
        assert list(set_cookies(response)) == (BOTH_COOKIES if transport == "cookie" else [])


@sqlite_only
@pytest.mark.parametrize("token", NOT_OURS)
def test_useless_token_in_the_body_does_not_hide_a_good_cookie(site, token):
    browser, body = site.registered(), {"refresh_token": token}
    assert list(set_cookies(browser.send("POST", "/auth/refresh", body))) == BOTH_COOKIES
    assert outcome(browser.send("DELETE", "/auth/refresh", body, headers=BAD_BEARER)) == 204
    assert (outcome(browser.verify()), browser.refresh_token) == (REVOKED, None)


@sqlite_only
def test_sign_out_that_names_no_session_says_so(site):
    app = site.registered(transport="body")
    blank = app.send("POST", "/auth/logout", {"refresh_token": ""})
    foreign = app.send("POST", "/auth/logout", {"refresh_token": "undefined"}, headers=BAD_BEARER)
    assert [outcome(blank), outcome(foreign)] == [
        (401, "access_token_missing"),
        (401, "access_token_invalid"),
    ]

    good = app.send("POST", "/auth/logout", {"refresh_token": app.refresh_token}, headers=BAD_BEARER)
    assert (outcome(good), outcome(app.verify())) == (204, REVOKED)


@sqlite_only
def test_app_that_shares_a_browsers_cookies_signs_out_only_itself(site):
    browser, app = site.registered(), site.signed_in(transport="body")
    response = browser.send("DELETE", "/auth/refresh", {"refresh_token": app.refresh_token})
    assert (set_cookies(response), outcome(app.verify()), outcome(browser.verify())) == ({}, REVOKED, 200)


@pytest.mark.parametrize(("body", "current"), [(None, REVOKED), ({"keep_current": True}, 200)])
def test_sign_out_everywhere(site, body, current):
    this, other, stranger = (
        site.registered(),
        site.signed_in(transport="body"),
        site.registered("bo@example.com"),
    )
    assert outcome(this.call("POST", "/auth/logout-all", body)) == 204
    assert [outcome(device.verify()) for device in (this, other, stranger)] == [current, REVOKED, 200]
    assert outcome(site.signed_in().verify()) == 200, "a sign-in in the same second is untouched"


def test_password_change_ends_the_other_sessions(site):
    this, other = site.registered(), site.signed_in()
    change = {"current_password": PASSWORD, "new_password": "another long phrase"}

    wrong = this.call("POST", "/auth/password", {**change, "current_password": "a wrong guess"})
    assert (outcome(wrong), set_cookies(wrong)) == ((403, "invalid_credentials"), {})
    assert outcome(this.call("POST", "/auth/password", change)) == 204

    assert [outcome(this.refresh()), outcome(other.verify())] == [200, REVOKED]
    assert [outcome(other.login())[0], outcome(other.login(password="another long phrase"))] == [401, 200]
    assert site.events()[3:6] == [
        ("confirmation_failed", "password"),
        ("password_changed", None),
        ("session_ended", "password_changed"),
    ]


@pytest.mark.parametrize("remove", [administer.disable_user, administer.delete_user])
def test_removed_user_is_refused_everywhere(site, remove):
    device = site.registered()
    remove(site.services, OPERATOR, device.user["id"])
    responses = (device.verify(), device.call("GET", "/auth/profile"), device.refresh(), device.login())
    assert [response.status_code for response in responses] == [401] * 4
    assert device.page("/account/sessions").request.path == "/account/login"


def test_flag_cleared_straight_in_the_database_stops_refresh(site):
    device = site.registered()
    site.sql("UPDATE users SET is_active = false")
    assert [outcome(device.refresh()), outcome(device.call("GET", "/auth/profile"))] == [REVOKED] * 2


@pytest.mark.parametrize("method", ["PATCH", "DELETE"])
def test_another_users_session_is_not_found(site, method):
    mine, theirs = site.registered(), site.registered("bo@example.com")
    for session_id in (theirs.session_id, "0" * 32, "%00", "é"):
        assert outcome(mine.call(method, f"/auth/sessions/{session_id}", {"device_name": "x"})) == (
            404,
            "not_found",
        )
    assert theirs.sessions()[0]["device_name"] == "Firefox on macOS"


def test_rename(site):
    device = site.registered()
    response = device.call("PATCH", f"/auth/sessions/{device.session_id}", {"device_name": " Zoë's 💻 "})
    assert response.json == device.sessions()[0]
    assert response.json["device_name"] == "Zoë's 💻"


def test_one_browser_is_one_row_and_keeps_its_name(site):
    browser = site.registered(device_name="Study")
    earlier = browser.refresh_token
    for _ in range(5):
        browser.login()
    assert [session["device_name"] for session in browser.sessions()] == ["Study"]

    browser.refresh_token = earlier
    late = browser.refresh()
    assert (late.json["reason"], set_cookies(late)) == ("replaced", {}), "it must not clear the newer cookies"


def test_signing_in_as_someone_else_ends_the_browsers_earlier_session(site):
    browser, elsewhere = site.registered(), site.signed_in()
    browser.register("bo@example.com")
    assert [session["id"] for session in elsewhere.sessions()] == [elsewhere.session_id]


def test_sign_out_that_races_refreshes_always_wins(site):
    devices = [site.registered(transport="body"), *(site.signed_in(transport="body") for _ in range(5))]
    at_once(
        [lambda: devices[0].call("POST", "/auth/logout-all"), *(device.refresh for device in devices[1:])]
    )
    assert [(outcome(device.verify()), outcome(device.refresh())) for device in devices] == [
        (REVOKED, REVOKED)
    ] * 6


def test_sign_in_overtaken_by_a_password_change_fails(site, monkeypatch):
    owner, hasher = site.registered(), site.services.passwords
    verify = hasher.verify

    def verify_then_be_overtaken(password, stored, **options):
        monkeypatch.setattr(hasher, "verify", verify)
        owner.call(
            "POST", "/auth/password", {"current_password": PASSWORD, "new_password": "another long phrase"}
        )
        return verify(password, stored, **options)

    monkeypatch.setattr(hasher, "verify", verify_then_be_overtaken)
    assert outcome(site.device().login()) == (401, "invalid_credentials")


def test_event_and_revocation_commit_together(site):
    device = site.registered()
    site.sql("ALTER TABLE events RENAME TO events_elsewhere")
    assert outcome(device.call("POST", "/auth/logout")) == (503, "unavailable")
    assert site.sql("SELECT ended_at FROM sessions") == [(None,)]


def test_tab_with_a_token_from_before_the_latest_sign_in_still_signs_the_browser_out(site):
    browser, elsewhere = site.registered(), site.device()
    earlier = elsewhere.access_token = browser.access_token
    browser.login()

    assert (outcome(elsewhere.call("POST", "/auth/logout")), outcome(browser.verify())) == (204, 200)
    browser.call("POST", "/auth/logout", headers={"Authorization": f"Bearer {earlier}"})
    assert outcome(browser.verify()) == (401, "session_revoked")
