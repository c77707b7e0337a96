"""A re-authentication counts for as long as a guard says, whatever REAUTH_WINDOW is."""

import pytest

from authapp import login_required, require_sign_in
from tests.support.backends import sqlite_unless_marked  # noqa: F401
from tests.support.devices import PASSWORD, outcome
from tests.support.site import DAY, HOUR, MINUTE


@pytest.fixture
def host(make_host):
    host = make_host(REAUTH_WINDOW="2s")
    host.app.get("/api", endpoint="api")(require_sign_in(recent="1h")(lambda: {}))
    host.app.get("/page", endpoint="page")(login_required(recent="1h")(lambda: "Recent"))
    return host


def test_in_a_browser(host, clock):
    browser = host.registered()
    clock.advance(2 * HOUR)
    browser.refresh()
    browser.call("POST", "/auth/reauthenticate", {"password": PASSWORD})
    assert browser.http.get_cookie("reauthenticated").max_age == 90 * DAY

    clock.advance(HOUR)
    assert browser.page("/page").text == "Recent"
    assert (outcome(browser.refresh()), outcome(browser.call("GET", "/api"))) == (200, 200)
    assert outcome(browser.call("POST", "/auth/totp")) == (403, "reauthentication_required")

    clock.advance(1)
    assert browser.page("/page").request.path == "/account/confirm"
    assert outcome(browser.call("GET", "/api")) == (403, "reauthentication_required")


@pytest.mark.parametrize("query", ["", "?past=the-fast-lane"])
def test_in_a_native_app_that_sends_it_back_and_in_no_other_session(host, clock, query):
    def is_recent_after_refresh(device, token, **more):
        reply = device.call("POST", f"/auth/refresh{query}", {"refresh_token": token, **more})
        assert reply.status_code == 200 and "reauthenticated" not in reply.json
        return device.call("GET", "/api").status_code == 200

    app, other = host.registered(transport="body"), host.signed_in(transport="body")
    clock.advance(2 * HOUR)
    app.refresh()
    token = app.body_token
    reauth_token = app.call("POST", "/auth/reauthenticate", {"password": PASSWORD}).json["reauthenticated"]
    clock.advance(30 * MINUTE)

    assert is_recent_after_refresh(app, token, reauthenticated=reauth_token)
    assert not is_recent_after_refresh(app, app.body_token)
    assert not is_recent_after_refresh(app, app.body_token, reauthenticated=reauth_token[:-9] + "é")
    assert not is_recent_after_refresh(other, other.body_token, reauthenticated=reauth_token)
