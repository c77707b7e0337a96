"""`current_user`, the guards and signals, among the host's own hooks, sessions and scripts."""

import pytest
from flask import Flask, g, session, stream_template_string

import authapp
from authapp import current_user
from authapp.testing import sign_in
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, Device

pytestmark = sqlite_only


@pytest.fixture
def app(settings, clock):
    app = Flask("host")
    app.secret_key = "the host's"
    authapp.mount(app, {**settings, "BACKGROUND_JOBS": "off"})
    yield app
    app.extensions["authapp"].services.database.engine.dispose()


def registered(app):
    device = Device(app)
    device.register(name="Ada")
    return device


def test_a_page_that_asks_late_is_kept_from_shared_caches(app):
    app.get("/hook", endpoint="hook")(lambda: ("", {"Cache-Control": "public, max-age=60"}))
    app.get("/stream", endpoint="stream")(lambda: stream_template_string("{{ current_user.email }}"))

    @app.after_request
    def greet(response):
        if not response.is_streamed:
            response.set_data(current_user.email)
        return response

    device = registered(app)
    for page in map(device.page, ("/hook", "/stream")):
        assert (page.text, page.cache_control.private, page.cache_control.public) == (EMAIL, True, False)
        assert "Cookie" in page.vary


def test_either_guard_serves_both_ways_of_asking(app):
    def who():
        return [current_user.name, current_user.is_anonymous, authapp.current_identity().email]

    app.get("/page", endpoint="page")(authapp.login_required(who))
    app.get("/api", endpoint="api")(authapp.require_sign_in(who))
    browser, native = registered(app), Device(app)
    native.login(transport="body")
    assert browser.page("/page").json == native.call("GET", "/api").json == ["Ada", False, EMAIL]


def test_the_run_that_a_renewal_drops_leaves_flasks_session_as_it_was(app, clock):
    app.get("/set", endpoint="set")(lambda: session.update(once="kept") or "")
    app.get("/use", endpoint="use")(lambda: f"{session.pop('once', 'gone')} {current_user.name}")
    device = registered(app)
    device.page("/set")
    clock.advance(3600)
    assert device.page("/use").text == "kept Ada"


def test_a_receiver_has_a_context_of_its_own_and_sees_a_test_users_fields(app):
    seen = []

    def receive(sender, user, **extra):
        seen.append((g.get("of_the_view"), user.name, user.roles))

    with authapp.signals.user_registered.connected_to(receive, app):
        sign_in(app.test_client(), EMAIL, name="Ada", roles=["editor"])
        with app.app_context():
            g.of_the_view = "its database session"
            authapp.create_user("bob@example.com")
    assert seen == [(None, "Ada", ("editor",)), (None, None, ())]


def test_a_boosted_link_to_our_pages_loads_them_whole(app):
    answer = app.test_client().get(
        "/account/login?next=/notes", headers={"HX-Request": "true", "HX-Boosted": "true"}
    )
    assert (answer.text, answer.headers["HX-Redirect"]) == ("", "/account/login?next=/notes")


def test_a_sign_out_with_no_referrer_leads_to_the_app(app):
    assert registered(app).http.post("/account/logout").location == "/"
