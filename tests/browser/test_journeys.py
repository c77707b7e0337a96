"""The main journeys in Chromium, Firefox and WebKit, through the notes app and the account pages mounted in it."""

import importlib
import json
from html import escape

import pytest
from flask import Response, request

import authapp
from tests.support.devices import EMAIL, PASSWORD, SAFARI_ON_IPHONE, Device, outcome
from tests.support.other_browsers import Chromium, Firefox, WebKit
from tests.support.servers import ROOT, serving
from tests.support.site import HOUR

pytestmark = pytest.mark.long


@pytest.fixture
def notes(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/notes")
    return importlib.import_module("notes")


@pytest.fixture
def app(notes, clock, monkeypatch, tmp_path):
    # With no grace, a token that is presented twice ends the session.
    for name, value in {"REFRESH_GRACE": "0", "BCRYPT_ROUNDS": "4", "BACKGROUND_JOBS": "off"}.items():
        monkeypatch.setenv(f"AUTHAPP_{name}", value)
    app = notes.create_app(str(tmp_path / "instance"))

    @app.get("/link")
    def link():
        return f'<link rel="icon" href="data:,"><a href="{escape(request.args["to"])}">Go</a>'

    @app.get("/drop-page-cookie")
    def drop_page_cookie():
        return Response(headers={"Set-Cookie": "access_token=; Max-Age=0; Path=/; HttpOnly"})

    with serving(app) as server:
        app.url = f"http://localhost:{server.port}"
        yield app


@pytest.fixture(params=["chromium", "firefox", "webkit"])
def tab(request, app, tmp_path):
    if request.param == "chromium":
        browsers = request.getfixturevalue("browsers")
        browsers.expect(401)
        yield Chromium(browsers().new_page())
        return
    with {"firefox": Firefox, "webkit": WebKit}[request.param](tmp_path / "browser") as browser:
        yield browser


@pytest.fixture
def expire(tab, clock):
    """The browser's clock cannot be moved, so it is told to drop the cookie."""

    def expire():
        clock.advance(HOUR)
        assert tab.run("fetch('/drop-page-cookie').then((answer) => answer.ok)")

    return expire


def register(tab, app):
    tab.open(f"{app.url}/notes?sort=new&q=a%20b")
    tab.follow("Create an account")
    tab.fill(name="Ada", email=EMAIL, password=PASSWORD)
    tab.follow("Create account")
    tab.see("Notes of Ada")
    assert tab.url == f"{app.url}/notes?sort=new&q=a%20b"


def add_note(tab, text):
    tab.fill(text=text)
    tab.follow("Add")
    tab.see(text)


def sessions(app):
    """How often each was renewed, and why it ended."""
    with app.extensions["authapp"].services.database.read() as connection:
        rows = connection.exec_driver_sql("SELECT generation, end_reason FROM sessions")
        return [tuple(row) for row in rows]


def stored_notes(app, notes):
    with app.app_context():
        return notes.db.session.scalars(notes.db.select(notes.Note.text)).all()


def test_from_registering_to_deleting_the_account(tab, app, notes):
    register(tab, app)
    add_note(tab, "Buy milk")
    add_note(tab, "<b>Call Bob</b>")
    tab.follow("Delete")
    assert stored_notes(app, notes) == ["Buy milk"]

    with app.app_context():
        authapp.update_user(EMAIL, roles=["staff"])
    tab.follow("Home")
    tab.follow("Writers")
    tab.see(f"{EMAIL}: 1")

    tab.follow("Account")
    tab.follow("Back to the app")
    tab.see("Hello, Ada")

    tab.open(f"{app.url}/account/security/delete")
    tab.follow("Delete my account")
    tab.see("Your account and its data are deleted")
    assert stored_notes(app, notes) == []


def test_signing_in_signing_another_device_out_and_signing_out(tab, app):
    phone = Device(app, user_agent=SAFARI_ON_IPHONE)
    phone.register()

    tab.open(app.url)
    tab.follow("Sign in")
    tab.fill(email=EMAIL, password=PASSWORD)
    tab.press("Show password")
    assert tab.run("document.querySelector('[name=password]').type") == "text"
    tab.follow("Sign in", within="main")
    tab.see(f"Hello, {EMAIL}")

    tab.follow("Account")
    tab.follow("Sign out", within=f"[data-session-id='{phone.session_id}']")
    tab.see("That device is signed out")
    assert outcome(phone.refresh()) == (401, "session_revoked")

    tab.open(f"{app.url}/notes")
    tab.follow("Sign out")
    tab.see("Hello, stranger")
    tab.follow("Your notes")
    tab.see("Forgot your password?")
    assert {reason for _, reason in sessions(app)} == {"signed_out_remotely", "signed_out"}


def test_nobody_notices_the_page_cookie_expire(tab, app, notes, expire):
    register(tab, app)
    [(first, _)] = sessions(app)

    expire()
    entries = tab.run("history.length")
    tab.follow("Home")
    tab.see("Hello, Ada")
    assert (tab.url, tab.run("history.length")) == (f"{app.url}/", entries + 1)

    expire()
    tab.follow("Your notes")
    tab.see("Notes of Ada")

    expire()
    add_note(tab, "Written slowly")
    assert stored_notes(app, notes) == ["Written slowly"]

    expire()
    # The same server, but to a browser another site.
    tab.open(f"{app.url.replace('localhost', '127.0.0.1')}/link?to={app.url}/notes")
    tab.follow("Go")
    tab.see("Written slowly")
    assert tab.url == f"{app.url}/notes"
    assert sessions(app) == [(first + 4, None)]


def test_the_single_page_client_refreshes(tab, app, clock):
    def start_client():
        tab.open(f"{app.url}/link?to=/")
        # A script of the page's own, since a driver's runs in a sandbox.
        code = "import { createAuthClient } from '/static/auth-client.js'; window.auth = createAuthClient();"
        script = (
            f"Object.assign(document.createElement('script'), {{ type: 'module', text: {json.dumps(code)} }})"
        )
        tab.run(f"document.head.append({script})")
        tab.wait_for("'auth' in window")

    start_client()
    credentials = json.dumps({"email": EMAIL, "password": PASSWORD})
    assert tab.run(f"auth.register({credentials}).then(({{ user }}) => user.email)") == EMAIL
    [(first, _)] = sessions(app)

    clock.advance(HOUR)
    calls = "[1, 2, 3].map(() => auth.fetch('/auth/profile').then((answer) => answer.status))"
    assert tab.run(f"Promise.all({calls})") == [200] * 3
    assert sessions(app) == [(first + 1, None)]

    start_client()
    assert tab.run("auth.restore().then((user) => user.email)") == EMAIL
    assert tab.run("auth.logout()") is True
    assert sessions(app) == [(first + 2, "signed_out")]
