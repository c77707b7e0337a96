"""Requests as proxies pass them on, sent to gunicorn and through deploy/nginx.conf."""

import http.client
import json
import socket
from urllib.parse import urlencode

import pytest

from tests.proxy.test_nginx_site import front  # noqa: F401
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, RemoteDevice, outcome
from tests.support.servers import GUNICORN, Node

APP = "http://localhost:5173"
CHROME_ON_ANDROID = (
    "Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 Chrome/140.0.0.0 Mobile Safari/537.36"
)
SIBLINGS_COOKIES = {f"sibling{number}": "x" * 4000 for number in range(7)}


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    settings = {"WEB_CONCURRENCY": 1, "BCRYPT_ROUNDS": 4, "ALLOWED_ORIGINS": APP}
    with Node(tmp_path_factory.mktemp("node"), settings, GUNICORN) as started:
        RemoteDevice(started.url).register()
        yield started


@pytest.fixture
def browser(node):
    device = RemoteDevice(node.url)
    device.login()
    return device


def send_lines(node, method, path, headers):
    """`requests` cannot repeat a header."""
    connection = http.client.HTTPConnection("127.0.0.1", node.port, timeout=60)
    connection.putrequest(method, path)
    for header in headers:
        connection.putheader(*header)
    connection.endheaders()
    with connection.getresponse() as response:
        body = response.read()
    connection.close()
    return response.status, body


@pytest.mark.parametrize(
    "headers",
    [
        [("X-Forwarded-Proto", "https"), ("X-Forwarded-Protocol", "https")],
        [("X-Forwarded-Proto", "https"), ("X-Forwarded-Ssl", "off")],
        [("X-Forwarded-Proto", "https"), ("X-Forwarded-Proto", "http")],
    ],
    ids=str,
)
def test_proxies_may_spell_the_scheme_as_they_like(node, headers):
    assert send_lines(node, "GET", "/readyz", headers)[0] == 200


def test_cookies_may_come_one_to_a_line(node, browser):
    lines = [("Cookie", "theme=x"), ("Cookie", f"refresh_token={browser.http.cookies['refresh_token']}")]
    status, body = send_lines(node, "POST", "/auth/refresh", lines)
    assert (status, json.loads(body)["session_id"]) == (200, browser.session_id)


@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE"])
def test_verify_takes_the_method_origin_and_body_of_the_request_it_guards(browser, method):
    guarded = {"headers": {"Origin": "https://shop.example"}, "data": b"x" * 70_000}
    response = browser.call(method, "/auth/verify", **guarded)
    assert (outcome(response), response.headers["X-Auth-Session-Id"]) == (200, browser.session_id)
    assert outcome(browser.send(method, "/auth/verify")) == (401, "access_token_missing")


@pytest.mark.parametrize(("length", "is_whole"), [(2500, True), (7900, True), (30_000, False)])
def test_long_next_leads_to_the_app(node, length, is_whole):
    url = f"{APP}/orders?state={'a' * length}"
    answer = RemoteDevice(node.url).send(
        "POST",
        f"/account/login?{urlencode({'next': url})}",
        data={"email": EMAIL, "password": PASSWORD},
        allow_redirects=False,
    )
    assert answer.headers["Location"] == (url if is_whole else f"{APP}/orders")


def test_header_past_the_limit_is_refused(node):
    assert send_lines(node, "GET", "/readyz", [("Cookie", "a=" + "x" * 33_000)])[0] == 431


def test_url_past_the_limit_is_refused(node):
    status, body = send_lines(node, "GET", "/readyz?" + "x" * 33_000, [])
    assert status in (400, 414)
    assert b"Request Line is too large" in body


def test_url_without_end_is_not_read_to_its_end(node):
    with socket.create_connection(("127.0.0.1", node.port), timeout=10) as client:
        client.sendall(b"GET /readyz?" + b"x" * 60_000)
        assert client.recv(12) in (b"HTTP/1.1 400", b"HTTP/1.1 414")


def test_a_header_with_an_underscore_is_dropped(node):
    assert send_lines(node, "GET", "/readyz", [("SCRIPT_NAME", "/readyz")])[0] == 200
    answer = RemoteDevice(node.url).send("GET", "/readyz", headers={"X_Request_Id": "forged"})
    assert answer.headers["X-Request-Id"] != "forged"


@sqlite_only
def test_nginx_has_room_for_siblings_cookies_and_a_long_next(front):  # noqa: F811
    browser, url = front.browser, f"/account/activity?state={'a' * 15_000}"
    browser.http.cookies.update(SIBLINGS_COOKIES)
    answer = browser.send(
        "POST", f"/account/register?{urlencode({'next': url})}", data={"email": EMAIL, "password": PASSWORD}
    )
    assert (answer.status_code, answer.url) == (200, browser.url + url)
    assert outcome(browser.refresh()) == 200


def test_sign_in_page_asks_for_the_phones_model_and_names_the_device_by_it(node):
    phone = RemoteDevice(node.url, CHROME_ON_ANDROID)
    assert phone.send("GET", "/account/login").headers["Accept-CH"] == "Sec-CH-UA-Model"
    phone.http.headers.update({"Sec-CH-UA-Platform": '"Android"', "Sec-CH-UA-Model": '"Pixel 8"'})
    phone.login()
    assert "Pixel 8" in phone.sessions()[0]["device_name"]
