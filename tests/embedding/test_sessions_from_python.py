"""`start_session`, `list_sessions`, `revoke_session` and `revoke_sessions`."""

import threading
from datetime import UTC, datetime, timedelta

import pytest
from flask import redirect

import authapp
from authapp.flows.operator import administer
from tests.support.backends import both_backends
from tests.support.devices import EMAIL, SAFARI_ON_IPHONE, Device, outcome, set_cookies
from tests.support.site import DAY, HOUR, OPERATOR, text_of

REVOKED = (401, "session_revoked")


@pytest.fixture
def host(mount):
    """A view that signs Ada in without a password, as one might after single sign-on."""
    app = mount()
    app.add_url_rule(
        "/sso", "sso", lambda: authapp.start_session(EMAIL).set_cookies(redirect("/account/sessions"))
    )
    return app


@pytest.fixture
def in_script(host):
    with host.app_context():
        yield


def holding(app, started):
    device = Device(app)
    device.access_token, device.body_token = started.access_token, started.refresh_token
    return device


def test_a_browser_is_signed_in_by_a_redirect(host, site):
    site.registered()
    site.take_mail()
    phone = Device(host, SAFARI_ON_IPHONE, "203.0.113.7")

    answer = phone.http.get("/sso")

    assert list(set_cookies(answer)) == ["refresh_token", "access_token", "device_id"]
    assert answer.headers["Cache-Control"] == "no-store"
    assert "Safari on iOS" in phone.page(answer.location).text
    assert outcome(phone.refresh()) == 200
    assert phone.verify().json["amr"] == ["app"]
    assert site.sql("SELECT actor, ip FROM events WHERE detail = 'app'") == [("application", "203.0.113.7")]
    assert phone.page("/account/activity").status_code == 200
    (alert,) = site.take_mail()
    assert "Safari on iOS" in text_of(alert)
    assert "203.0.113.7" in text_of(alert)


def test_signing_one_browser_in_again_leaves_no_ghost_device(host, site):
    administer.create_user(site.services, OPERATOR, EMAIL, None)
    browser = Device(host)

    for _ in range(3):
        browser.http.get("/sso")

    browser.refresh()
    assert len(browser.sessions()) == 1


@pytest.mark.parametrize("transport", ["cookie", "body"])
def test_the_response_is_the_one_that_login_gives(site, transport):
    site.app.add_url_rule(
        "/sso", "sso", lambda: authapp.start_session(EMAIL, transport=transport).to_response()
    )
    site.registered()
    usual, device = site.device().login(transport=transport), site.device()

    answer = device.call("GET", "/sso")

    assert (list(answer.json), list(set_cookies(answer))) == (list(usual.json), list(set_cookies(usual)))
    assert outcome(device.refresh()) == 200


def test_a_token_is_handed_out_by_its_own_transport_alone(site, in_script):
    site.registered()

    assert authapp.start_session(EMAIL).refresh_token is None
    native = authapp.start_session(EMAIL, transport="body")
    with pytest.raises(ValueError, match="has no cookies"):
        native.set_cookies(redirect("/"))
    assert native.refresh_token not in repr(native)


@pytest.mark.parametrize("lifetime", [timedelta(hours=2), 7200, "2h"], ids=str)
def test_the_session_ends_with_its_lifetime_however_it_is_used(host, site, clock, in_script, lifetime):
    site.registered()
    device = holding(host, authapp.start_session(EMAIL, lifetime=lifetime, transport="body"))

    clock.advance(2 * HOUR - 5)
    assert device.refresh().json["expires_in"] == 5
    clock.advance(5)
    assert outcome(device.refresh()) == (401, "session_expired")


def test_a_lifetime_may_pass_the_usual_one_but_an_idle_session_still_ends(host, site, clock, in_script):
    site.registered()
    device = holding(host, authapp.start_session(EMAIL, lifetime="365d", transport="body"))

    for _ in range(5):
        clock.advance(29 * DAY)
        assert outcome(device.refresh()) == 200
    clock.advance(30 * DAY)
    assert outcome(device.refresh()) == (401, "session_expired")


@pytest.mark.parametrize(
    "options",
    [
        {"lifetime": 0},
        {"lifetime": -5},
        {"lifetime": True},
        {"lifetime": timedelta.max},
        {"remember": "false"},
        {"transport": "header"},
    ],
    ids=str,
)
def test_a_mistaken_option_is_named(in_script, options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must be"):
        authapp.start_session(EMAIL, **options)


@both_backends
def test_no_session_starts_for_a_disabled_or_unknown_user(site, in_script):
    user = administer.create_user(site.services, OPERATOR, EMAIL, None)
    administer.disable_user(site.services, OPERATOR, user.id)
    codes = {
        user.id: "forbidden",
        "bob@example.com": "not_found",
        "\x00": "not_found",
        "a@\x00": "invalid_request",
    }

    for name, code in codes.items():
        with pytest.raises(authapp.Refusal) as caught:
            authapp.start_session(name)
        assert caught.value.code == code
    assert site.sql("SELECT * FROM sessions") == []


@both_backends
def test_a_script_needs_no_request_first_and_starts_no_jobs(mount):
    app, threads = mount(BACKGROUND_JOBS="on"), set(threading.enumerate())

    with app.app_context():
        with pytest.raises(authapp.Refusal, match="No user"):
            authapp.list_sessions(EMAIL)
        administer.create_user(app.extensions["authapp"].services, OPERATOR, EMAIL, None)
        started = authapp.start_session(EMAIL, transport="body")

    assert set(threading.enumerate()) <= threads
    device = holding(mount(), started)
    assert (outcome(device.verify()), outcome(device.refresh())) == (200, 200)


def test_a_script_sends_no_alert(site, in_script):
    site.registered()
    site.take_mail()

    authapp.start_session(EMAIL, transport="body")

    assert site.take_mail() == []


def test_live_sessions_are_listed_by_last_use(site, clock, in_script):
    laptop, then = site.registered(), datetime.fromtimestamp(clock.now, UTC)
    site.signed_in().call("POST", "/auth/logout")
    site.registered("bob@example.com")
    clock.advance(60)
    started = authapp.start_session(laptop.user["id"], device_name=" Kiosk ")

    latest, earlier = authapp.list_sessions(" Ada@Example.com")

    assert (latest.id, latest.device_name, latest.ip) == (started.session_id, "Kiosk", None)
    assert earlier == authapp.Session(
        id=laptop.session_id,
        user_id=laptop.user["id"],
        device_name="Firefox on macOS",
        ip="127.0.0.1",
        location=None,
        created_at=then,
        last_used_at=then,
        expires_at=then + timedelta(days=30),
    )


@both_backends
def test_one_session_is_revoked_at_once_and_only_in_its_owners_name(site, in_script):
    ada, other, bob = site.registered(), site.signed_in(), site.registered("bob@example.com")

    assert not any(authapp.revoke_session(EMAIL, each) for each in (bob.session_id, "", "\x00"))
    assert [authapp.revoke_session(EMAIL, ada.session_id) for _ in range(2)] == [True, False]

    assert [outcome(device.verify()) for device in (ada, other, bob)] == [REVOKED, 200, 200]
    assert outcome(ada.refresh()) == REVOKED
    assert site.sql("SELECT actor FROM events WHERE kind = 'session_ended'") == [("application",)]


@both_backends
def test_all_of_a_users_sessions_are_revoked_but_the_one_to_keep(site, in_script):
    devices = [site.registered(), site.signed_in(), site.signed_in(), site.registered("bob@example.com")]

    assert authapp.revoke_sessions(EMAIL, keep=devices[0].session_id) == 2
    assert [outcome(device.verify()) for device in devices] == [200, REVOKED, REVOKED, 200]
    assert authapp.revoke_sessions(EMAIL) == 1
    assert [outcome(device.verify()) for device in devices] == [REVOKED, REVOKED, REVOKED, 200]
