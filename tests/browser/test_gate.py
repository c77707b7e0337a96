"""The examples for nginx, Caddy and Traefik, each between Chromium and a tool that knows nothing of authapp."""

import contextlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from urllib.parse import urljoin

import pytest
import simple_websocket
from flask import Flask, request
from flask_sock import Sock
from playwright.sync_api import expect

from authapp.flows.operator import administer
from tests.browser.stage import sign_in_on_page
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, RemoteDevice, outcome
from tests.support.gate_proxies import PROXIES, example_proxy
from tests.support.servers import free_port, serving
from tests.support.site import HOUR, OPERATOR

PAGE = """<!doctype html><title>Tool</title><link rel="icon" href="data:,"><h1>{}</h1>
<a href="/tool/next?a=1&b=%2F">Next</a> <a href="/account/logout">Leave</a>
<form method="post" enctype="multipart/form-data"><input type="file" name="file"><button>Send</button></form>"""


def tool(seen):
    app = Flask("tool")

    @app.route("/tool/", methods=["GET", "POST"])
    @app.route("/tool/next", methods=["GET", "POST", "DELETE"])
    def page():
        seen.append(request.method)
        size = sum(len(each.read()) for each in request.files.values())
        return PAGE.format(f"{request.headers['X-Auth-Email']} {request.headers['X-Auth-Roles']} {size}")

    @Sock(app).route("/tool/socket")
    def echo(socket):
        socket.send(f"{socket.receive()} {request.headers['X-Auth-Email']}")
        socket.receive()

    return app


@pytest.fixture(params=PROXIES)
def gate(request, make_site, tmp_path):
    ports, seen = {usual: free_port() for usual in (8080, 8000, 9000)}, []
    url = f"http://localhost:{ports[8080]}"
    site = make_site(
        PUBLIC_URL=url, PAGE_COOKIE_PATH="/", APP_URL="/tool/", TRUSTED_PROXIES=1, REFRESH_GRACE=0
    )
    user_id = site.registered().user["id"]

    def give(*roles):
        administer.set_roles(site.services, OPERATOR, user_id, roles)

    with (
        serving(site.app, ports[8000]),
        serving(tool(seen), ports[9000]),
        example_proxy(request.param, tmp_path, ports),
    ):
        yield SimpleNamespace(site=site, url=url, seen=seen, give=give, ports=ports)


@pytest.mark.long
@sqlite_only
def test_sign_in_role_expiry_and_sign_out(gate, browsers, clock, tmp_path):
    browsers.expect(401, 403)
    with contextlib.closing(browsers):
        page = browsers().new_page()
        heading = page.get_by_role("heading", level=1)
        page.goto(f"{gate.url}/tool/?q=a%26b&c=d")
        sign_in_on_page(page)
        expect(page.get_by_role("main")).to_contain_text("not allowed")
        gate.give("staff")
        page.reload()
        expect(heading).to_have_text(f"{EMAIL} staff 0")
        assert page.url == f"{gate.url}/tool/?q=a%26b&c=d"

        clock.advance(HOUR)
        page.get_by_role("link", name="Next").click()
        expect(page).to_have_url(f"{gate.url}/tool/next?a=1&b=%2F")
        clock.advance(HOUR)
        (tmp_path / "upload.bin").write_bytes(bytes(18_000_000))
        page.locator("[name=file]").set_input_files(tmp_path / "upload.bin")
        page.get_by_role("button", name="Send").click()
        expect(heading).to_have_text(f"{EMAIL} staff 18000000")
        clock.advance(HOUR)
        assert page.evaluate("fetch('/tool/next', { method: 'DELETE' }).then((reply) => reply.status)") == 200

        other = page.context.new_page()
        other.goto(f"{gate.url}/tool/")
        page.get_by_role("link", name="Leave").click()
        expect(heading).to_have_text("Sign in")
        assert other.evaluate("fetch('/tool/next').then((reply) => reply.status)") == 401
        other.reload()
        expect(other.get_by_role("heading", level=1)).to_have_text("Sign in")
    assert gate.seen == ["GET", "GET", "POST", "DELETE", "GET"]


def test_forgery_claimed_headers_and_an_outage(gate):
    gate.give("staff")
    ada, claimed = RemoteDevice(gate.url), {"X-Auth-Email": "mallory", "X-Original-Method": "GET"}
    assert ada.send("GET", "/tool/", headers=claimed).url.endswith("/account/login")
    ada.login()
    assert EMAIL in ada.send("GET", "/tool/?role=", headers=claimed).text
    assert (
        ada.send("POST", "/tool/", headers={**claimed, "Origin": "https://evil.example"}).status_code == 403
    )
    gate.site.sql("ALTER TABLE sessions RENAME TO out_of_reach")
    assert ada.send("GET", "/tool/").status_code == 503
    assert gate.seen == ["GET"]


@sqlite_only
def test_a_websocket_is_passed_on_for_those_who_may_pass(gate):
    ada = RemoteDevice(gate.url)
    ada.login()
    cookie = f"access_token={ada.http.cookies['access_token']}"

    def connect(**headers):
        return simple_websocket.Client.connect(
            f"ws://localhost:{gate.ports[8080]}/tool/socket", headers=headers
        )

    def refusal(**headers):
        with pytest.raises(simple_websocket.ConnectionError) as error:
            connect(**headers)
        return error.value.status_code

    assert refusal(Cookie=cookie, Origin=gate.url) == 403
    gate.give("staff")
    assert refusal(Origin=gate.url) == 302
    assert refusal(Cookie=cookie, Origin="https://evil.example") == 403
    with contextlib.closing(connect(Cookie=cookie, Origin=gate.url)) as socket:
        socket.send("hello")
        assert socket.receive(60) == f"hello {EMAIL}"


@sqlite_only
def test_a_browser_is_sent_to_the_public_url_and_its_own_ip_address_is_kept(gate):
    ada, claimed = (
        RemoteDevice(gate.url),
        {"X-Forwarded-Host": "evil.example", "X-Forwarded-For": "203.0.113.7"},
    )

    location = ada.send("GET", "/tool/next", headers=claimed, allow_redirects=False).headers["Location"]
    assert urljoin(gate.url, location) == f"{gate.url}/account/login?next=/tool/next"
    ada.send("POST", "/auth/login", json={"email": EMAIL, "password": PASSWORD}, headers=claimed)
    assert gate.site.sql("SELECT ip FROM sessions") == [("127.0.0.1",)] * 2


@sqlite_only
@pytest.mark.parametrize("name", PROXIES)
def test_the_tool_gets_no_other_spelling_of_the_gates_headers(make_site, tmp_path, name):
    class Echo(BaseHTTPRequestHandler):
        """Not WSGI, whose servers here would drop a name with an underscore by themselves."""

        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(str(self.headers).encode())

    ports = {usual: free_port() for usual in (8080, 8000, 9000)}
    url = f"http://localhost:{ports[8080]}"
    site = make_site(PUBLIC_URL=url, PAGE_COOKIE_PATH="/")
    administer.set_roles(site.services, OPERATOR, site.registered().user["id"], ["staff"])
    claimed = dict.fromkeys(("X-Auth-Roles", "X_Auth_Roles", "X-Auth_Roles", "x_auth-email"), "mallory")
    with (
        serving(site.app, ports[8000]),
        HTTPServer(("127.0.0.1", ports[9000]), Echo) as echo,
        example_proxy(name, tmp_path, ports),
    ):
        threading.Thread(target=echo.handle_request, daemon=True).start()
        ada = RemoteDevice(url)
        ada.login()
        answer = ada.send("GET", "/tool/", headers=claimed)

    assert "X-Auth-Roles: staff" in answer.text
    assert "mallory" not in answer.text
    assert "private" in answer.headers["Cache-Control"]


@sqlite_only
@pytest.mark.parametrize("name", ["caddy", "traefik"])
def test_no_token_is_logged_while_authapp_is_down(site, tmp_path, name):
    ports = {usual: free_port() for usual in (8080, 8000, 9000)}
    with contextlib.ExitStack() as stack:
        with serving(site.app, ports[8000]):
            proxy = stack.enter_context(example_proxy(name, tmp_path, ports))
        ada, link = RemoteDevice(f"http://localhost:{ports[8080]}"), "/account/reset-password?token=SECRET"
        assert ada.send("GET", link, headers={"Referer": link}).status_code == 502
    assert "SECRET" not in proxy.log


def test_what_any_proxy_is_told(make_site, clock):
    site, asked = make_site(PAGE_COOKIE_PATH="/"), {"X-Forwarded-Uri": "/tool/?a=1"}
    ada = site.registered()

    def identity_in(answer):
        return {name: value for name, value in answer.headers if name.startswith("X-Auth-")}

    assert identity_in(ada.send("GET", "/auth/gate")) == identity_in(ada.verify()) != {}
    assert outcome(ada.send("GET", "/auth/gate?role=&role=staff")) == (403, "forbidden")
    assert site.device().send("OPTIONS", "/auth/gate").status_code == 405
    with_bearer = {**asked, "Authorization": f"Bearer {ada.access_token}"}
    stranger = site.device().send("GET", "/auth/gate", headers=with_bearer)
    assert (stranger.status_code, stranger.location) == (401, "/account/login?next=/tool/?a%3D1")

    from_traefik = site.device().send(
        "GET", "/auth/gate", headers={**asked, "X-Forwarded-Host": "evil.example"}
    )
    assert from_traefik.location == "http://localhost:8000/account/login?next=/tool/?a%3D1"

    clock.advance(HOUR)
    expired = ada.send("GET", "/auth/gate", headers=asked)
    assert (expired.status_code, ada.page(expired.location).request.full_path) == (401, "/tool/?a=1")
    assert ada.send("GET", "/auth/gate").status_code == 200
