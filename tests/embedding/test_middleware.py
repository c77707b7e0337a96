"""The host's WSGI middleware covers authapp's routes whenever it was added, and its extensions' hooks never do."""

import logging

import flask
import jinja2
import pytest
from flask import Flask, request
from flask.sessions import SecureCookieSessionInterface
from flask_caching import Cache
from flask_cors import CORS
from flask_socketio import SocketIO
from flask_wtf import CSRFProtect
from opentelemetry.instrumentation.flask import FlaskInstrumentor
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from werkzeug.exceptions import NotFound
from werkzeug.middleware.dispatcher import DispatcherMiddleware
from werkzeug.middleware.proxy_fix import ProxyFix

import authapp
from authapp.web.middleware import fast_lane
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, Device, outcome

pytestmark = sqlite_only

ACCOUNT = {"email": EMAIL, "password": PASSWORD}
FORWARDED = {"X-Forwarded-For": "198.51.100.1, 203.0.113.7", "X-Forwarded-Proto": "https"}


@pytest.fixture(params=["middleware first", "authapp first"])
def make(request, settings, clock):
    """Make an app with authapp and with what `add(app)` adds, in each order."""
    apps = []

    def make(add, **more):
        apps.append(app := Flask("host"))
        given = {**settings, "BACKGROUND_JOBS": "off", **more}
        app.config.update(
            {f"AUTHAPP_{name}": value for name, value in given.items()}, SECRET_KEY="the host's"
        )
        app.get("/notes", endpoint="notes")(authapp.login_required(lambda: flask.request.url))
        steps = [add, authapp.Authapp]
        for step in steps if request.param == "middleware first" else reversed(steps):
            step(app)
        return app

    yield make
    for app in apps:
        app.extensions["authapp"].services.database.engine.dispose()


def wrapped_in(middleware, *arguments, **options):
    return lambda app: setattr(app, "wsgi_app", middleware(app.wsgi_app, *arguments, **options))


def under_shop(app):
    app.wsgi_app = DispatcherMiddleware(NotFound(), {"/shop": app.wsgi_app})


@pytest.mark.parametrize("trusted_proxies", [0, 1])
def test_proxy_fix_gives_the_ip_address_once_and_nothing_is_warned_of(make, caplog, trusted_proxies):
    app = make(wrapped_in(ProxyFix), PUBLIC_URL="https://localhost", TRUSTED_PROXIES=trusted_proxies)

    assert app.test_client().post("/auth/register", json=ACCOUNT, headers=FORWARDED).status_code == 201

    with app.app_context():
        assert [session.ip for session in authapp.list_sessions(EMAIL)] == ["203.0.113.7"]
    assert "TRUSTED_PROXIES" not in caplog.text


def test_a_proxy_that_nothing_accounts_for_is_warned_of_once(make, caplog):
    http = make(wrapped_in(ProxyFix, x_for=0), PUBLIC_URL="https://localhost").test_client()

    for headers in ({}, FORWARDED, FORWARDED):
        http.get("/healthz", headers=headers)

    assert caplog.text.count("TRUSTED_PROXIES is 0") == 1


@pytest.mark.parametrize(("sent", "prefix"), [("/shop", "/shop"), ("/shop/", "/shop"), ("/", "")])
@pytest.mark.parametrize("has_public_url", [True, False])
def test_a_proxys_host_and_prefix(make, sent, prefix, has_public_url):
    given = {"PUBLIC_URL": f"http://example.com{prefix}"} if has_public_url else {}
    http = make(wrapped_in(ProxyFix, x_host=1, x_prefix=1), **given).test_client()
    headers = {"X-Forwarded-Host": "example.com", "X-Forwarded-Prefix": sent, "Origin": "http://example.com"}

    assert http.get("/notes", headers=headers).location == f"{prefix}/account/login?next={prefix}/notes"
    assert f'"{prefix}/static/authapp.css' in http.get("/account/login", headers=headers).text
    answer = http.post("/auth/register", json=ACCOUNT, headers=headers)
    assert f"Path={prefix}/auth/refresh;" in answer.headers["Set-Cookie"]


@pytest.mark.parametrize("given", [{}, {"PUBLIC_URL": "http://localhost/shop"}])
def test_a_host_that_a_dispatcher_puts_under_a_prefix(make, given):
    device = Device(make(under_shop, **given))

    page = device.submit("/shop/account/register?next=/shop/notes", **ACCOUNT)

    assert page.text == "http://localhost/shop/notes"
    assert outcome(device.call("POST", "/shop/auth/refresh")) == 200


def test_authapp_may_stay_at_the_root_beside_a_host_that_was_moved_first(mount):
    under_shop(app := Flask("host"))
    device = Device(mount(app, PUBLIC_URL="http://localhost"))

    assert [outcome(device.register()), outcome(device.refresh())] == [201, 200]


def test_middleware_may_answer_for_a_path_of_authapps_or_add_to_the_answer(make):
    def staging(inner):
        def call(environ, start_response):
            if environ["PATH_INFO"] == "/account/register":
                return flask.Response("Closed", 403)(environ, start_response)
            return inner(
                environ, lambda status, headers: start_response(status, [*headers, ("X-Stage", "1")])
            )

        return call

    http = make(wrapped_in(staging)).test_client()

    assert http.get("/account/register").text == "Closed"
    assert http.get("/account/login").headers["X-Stage"] == "1"
    assert outcome(http.get("/auth/nothing")) == (404, "not_found")


def test_others_still_get_the_hosts_context_for_a_path_of_authapps(make):
    seen = []

    def add(app):
        inner = app.wsgi_app

        def peeking(environ, start_response):
            with app.request_context(environ):
                seen.append(flask.current_app.name)
            (context := app.request_context(environ)).push()
            seen.extend([flask.current_app.name, context.request.path])
            context.pop()
            return inner(environ, start_response)

        app.wsgi_app = peeking

    app = make(add)

    with app.test_client() as http:
        assert "<form" in http.get("/account/login").text
    with app.test_request_context("/account/login"):
        assert [*seen, flask.current_app.name, request.path] == ["host", *["host", "/account/login"] * 2]


def test_the_layout_is_drawn_behind_middleware(make):
    app = make(under_shop, LAYOUT="shop.html")
    layout = "<a href='{{ url_for('notes') }}'>Shop</a>{% block content %}{% endblock %}"
    app.jinja_loader = jinja2.DictLoader({"shop.html": layout})

    page = app.test_client().get("/shop/account/login").text

    assert page.startswith("<a href='/shop/notes'>Shop</a>")
    assert '"/shop/static/authapp-layout.css' in page


def test_flask_socketio(make):
    device = Device(make(lambda app: SocketIO(app, async_mode="threading")))

    assert [outcome(device.register()), outcome(device.refresh())] == [201, 200]
    assert device.http.get("/notes").text == "http://localhost/notes"
    assert "unsupported version" in device.http.get("/socket.io/").text


def test_opentelemetry_traces_the_host_alone_and_has_no_complaint(make, caplog):
    spans, provider = InMemorySpanExporter(), TracerProvider(shutdown_on_exit=False)
    provider.add_span_processor(SimpleSpanProcessor(spans))
    device = Device(make(lambda app: FlaskInstrumentor.instrument_app(app, tracer_provider=provider)))
    device.register()
    caplog.clear()

    for path in ("/account/sessions", "/account/reset-password?token=secret", "/notes"):
        device.http.get(path)

    assert [span.name for span in spans.get_finished_spans()] == ["GET /notes"]
    assert [record.message for record in caplog.records if record.levelno >= logging.WARNING] == []


def test_no_hook_session_or_extension_of_the_hosts_meets_a_request_for_authapp(make):
    met = []

    class Sessions(SecureCookieSessionInterface):
        def open_session(self, app, request):
            met.append("session")
            return super().open_session(app, request)

    def add(app):
        CORS(app, supports_credentials=True)
        CSRFProtect(app)
        cache = Cache(app, config={"CACHE_TYPE": "SimpleCache"})
        app.before_request(lambda: cache.get(request.path))
        app.after_request(lambda response: cache.set(request.path, response.text) and response)
        app.wsgi_app, app.session_interface = ProxyFix(app.wsgi_app), Sessions()
        app.teardown_request(lambda _: met.append("request"))
        app.teardown_appcontext(lambda _: met.append("app"))

    app = make(add)
    ada, bob, stranger = Device(app), Device(app), {"Origin": "https://elsewhere.example"}
    met.clear()

    assert EMAIL in ada.submit("/account/register", **ACCOUNT).text
    assert outcome(bob.register("bob@example.com")) == 201
    assert EMAIL not in bob.page("/account/sessions").text
    for method in ("GET", "OPTIONS"):
        assert (
            "Access-Control-Allow-Origin" not in bob.call(method, "/auth/profile", headers=stranger).headers
        )
    assert met == []
    assert "Access-Control-Allow-Origin" in ada.http.get("/notes", headers=stranger).headers
    assert met == ["session", "request", "app"]


def test_refresh_and_verify_keep_to_the_fast_lane(make, monkeypatch):
    device, sent, send = Device(make(wrapped_in(ProxyFix))), [], fast_lane._send
    device.register()
    monkeypatch.setattr(fast_lane, "_send", lambda *given: sent.append(1) or send(*given))

    assert [outcome(device.refresh()), outcome(device.verify()), len(sent)] == [200, 200, 2]
