"""A host that is served under a SCRIPT_NAME, and has no PUBLIC_URL."""

import re
from urllib.parse import unquote, urljoin

import flask
import pytest
from werkzeug.middleware.dispatcher import DispatcherMiddleware
from werkzeug.middleware.proxy_fix import ProxyFix

import authapp
from authapp.testing import sign_in
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.site import HOUR, link_in

pytestmark = sqlite_only


def under(prefix, host):
    """A browser of the host, which is moved under `prefix`."""
    elsewhere = flask.Response("Outside the app", 404)
    host.app.wsgi_app = DispatcherMiddleware(
        elsewhere, {prefix.encode().decode("latin-1"): host.app.wsgi_app}
    )
    return host.device()


@pytest.mark.parametrize(
    ("name", "prefix"), [("/shop", "/shop"), ("/a/auth", "/a/auth"), ("/año", "/a%C3%B1o")]
)
def test_signing_in_mail_and_signing_out_stay_under_the_prefix(host, name, prefix):
    ada = under(name, host)

    assert ada.send("GET", f"{prefix}/notes").location.startswith(f"{prefix}/account/login?next=")
    answer = ada.send("POST", f"{prefix}/auth/register", {"email": EMAIL, "password": PASSWORD})
    assert f"Path={prefix}/auth/refresh;" in answer.headers["Set-Cookie"]
    assert link_in(host.take_mail()[0]).startswith(f"http://localhost{prefix}/account/verify-email?token=")
    page = ada.page(f"{prefix}/account/sessions").text
    assert f'href="{prefix}/"' in page
    urls = [url for url in re.findall(r'(?:href|src)="(/[^"]*)"', page) if "logout" not in url]
    assert {ada.page(url).status_code for url in urls} == {200}
    assert ada.send("POST", f"{prefix}/account/logout").location == f"{prefix}/"


def test_renewal_of_a_page_and_of_a_form(host, clock):
    ada = under("/shop", host)
    assert (
        "Notes for ada"
        in ada.submit("/shop/account/register?next=/shop/notes", email=EMAIL, password=PASSWORD).text
    )

    clock.advance(HOUR)
    assert "Notes for ada" in ada.page("/shop/notes").text
    clock.advance(HOUR)
    url = "/shop/name"
    while (answer := ada.http.post(url, data={"name": "Ada"})).status_code == 307:
        url = answer.location
    assert "Saved for Ada" in answer.text
    assert ada.http.get_cookie("refresh_token", path="/shop/auth/refresh")
    ada.submit("/shop/account/logout")
    assert not ada.http.get_cookie("refresh_token", path="/shop/auth/refresh")


def test_mail_has_the_prefix_once_on_the_default_port_too(host):
    account = {"email": EMAIL, "password": PASSWORD}

    host.device().send("POST", "/auth/register", account, base_url="http://localhost:8000/shop")

    assert link_in(host.take_mail()[0]).startswith("http://localhost:8000/shop/account/verify-email?")


def test_a_session_that_the_host_starts(host):
    host.app.get("/magic")(
        lambda: authapp.start_session(authapp.create_user(EMAIL).id).set_cookies(flask.Response())
    )
    ada = under("/shop", host)

    ada.send("GET", "/shop/magic")

    assert outcome(ada.send("POST", "/shop/auth/refresh")) == 200


def test_a_test_client_under_application_root(make_host, clock):
    http = make_host({"APPLICATION_ROOT": "/shop"}).app.test_client()
    sign_in(http, EMAIL)

    assert outcome(http.post("/auth/refresh")) == 200


@pytest.mark.parametrize(("config", "expected"), [({}, ""), ({"APPLICATION_ROOT": "/shop"}, "/shop")])
def test_a_prefix_from_a_header_never_reaches_mail(make_host, config, expected):
    host = make_host(config)
    host.app.wsgi_app = ProxyFix(host.app.wsgi_app, x_prefix=1)
    with host.app.app_context():
        authapp.create_user(EMAIL)

    headers = {"X-Forwarded-Prefix": "/uploads/mallory"}
    host.device().send("POST", "/auth/password/forgot", {"email": EMAIL}, headers=headers)

    assert link_in(host.take_mail()[0]).startswith(f"http://localhost{expected}/account/reset-password?")


@pytest.mark.parametrize(
    "claimed", ["//evil.example", "/\\evil.example", "https://evil.example", "/a; Domain=evil", "/..//evil"]
)
def test_a_prefix_that_is_no_plain_path_is_left_out(host, claimed):
    host.app.wsgi_app = ProxyFix(host.app.wsgi_app, x_prefix=1)
    ada, headers = host.device(), {"X-Forwarded-Prefix": claimed}

    assert ada.send("GET", "/notes", headers=headers).location.startswith("/account/login")
    assert "evil" not in ada.send("GET", "/account/login", headers=headers).text
    answer = ada.send("POST", "/auth/register", {"email": EMAIL, "password": PASSWORD}, headers=headers)
    assert "evil" not in str(answer.headers)


def test_a_provider_sends_people_back_under_a_proxys_prefix(make_host):
    host = make_host(
        PROVIDERS="github", PROVIDER_GITHUB_CLIENT_ID="id", PROVIDER_GITHUB_CLIENT_SECRET="secret"
    )
    host.app.wsgi_app = ProxyFix(host.app.wsgi_app, x_prefix=1)

    answer = host.device().send("POST", "/account/providers/github", headers={"X-Forwarded-Prefix": "/shop"})

    assert "Path=/shop/account" in answer.headers["Set-Cookie"]
    assert "=http://localhost/shop/account/providers/github/callback&" in unquote(
        answer.location or answer.text
    )


def test_the_openapi_document_names_the_server_that_it_came_from(host):
    (server,) = under("/shop", host).send("GET", "/shop/openapi.json").json["servers"]

    assert urljoin("https://example.com/shop/openapi.json", server["url"]) == "https://example.com/shop/"
