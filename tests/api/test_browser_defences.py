"""Forgery, CORS, cookies and security headers."""

import re

import pytest

from authapp.errors import SettingsError
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, outcome, set_cookies

APP, EVIL = "http://localhost:5173", "https://evil.example"
CREDENTIALS = {"email": EMAIL, "password": PASSWORD}

pytestmark = sqlite_only


@pytest.fixture
def site(make_site):
    return make_site(ALLOWED_ORIGINS=APP)


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": EVIL},
        {"Origin": "null"},
        {"Origin": "null", "Sec-Fetch-Site": "cross-site"},
        {"Origin": "http://localhost:9999", "Sec-Fetch-Site": "same-site"},
        {"Origin": "http://localhost:8000.evil.example"},
        {"Origin": EVIL, "Sec-Fetch-Site": "same-origin"},
        {"Origin": "capacitor://localhost", "Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Referer": f"{EVIL}/http://localhost:8000/"},
    ],
    ids=str,
)
def test_no_route_changes_anything_for_a_forged_request(site, headers):
    device = site.registered()
    before = site.sql("SELECT * FROM sessions"), site.events()
    for rule in site.app.url_map.iter_rules():
        path = rule.build(dict.fromkeys(rule.arguments, device.session_id))[1]
        for method in rule.methods - {"GET", "HEAD", "OPTIONS"}:
            response = device.call(method, path, CREDENTIALS, headers)
            only_reads = path == "/auth/verify"
            # These take a signature and no cookie, and a refusal of the origin would cost a browser its key.
            expected = {"/auth/binding/register": 400, "/auth/binding/prove": 200}.get(path, 403)
            assert (response.status_code, set_cookies(response)) == (200 if only_reads else expected, {}), (
                path
            )
    assert (site.sql("SELECT * FROM sessions"), site.events()) == before


def status_due_to_get(site, rule, method):
    """For a signed-in user who is no administrator, with no query."""
    if not any("GET" in other.methods for other in site.app.url_map.iter_rules() if other.rule == rule.rule):
        return 405
    if rule.rule.startswith("/auth/admin/"):
        return 404
    if "invit" in rule.rule and not rule.rule.startswith("/account/admin"):
        return 400
    if "/providers/<" in rule.rule:
        return 404
    if rule.rule == "/auth/gate":
        # By default the page cookie does not reach it.
        return 401
    if rule.rule.startswith("/account/admin"):
        return 403
    if "passkey_id" in rule.arguments:
        return 404
    if rule.rule in ("/account/verify-email", "/account/confirm-email", "/account/reset-password"):
        return 400
    if rule.rule in ("/", "/account", "/account/", "/.well-known/change-password"):
        return 302
    if rule.rule in ("/account/login", "/account/login/code", "/account/register"):
        return 302
    if rule.rule == "/auth/refresh" and method == "GET":
        return 302
    if rule.rule == "/account/security/totp/confirm":
        return 303
    is_off = rule.rule in ("/metrics", "/account/security/username")
    return 404 if is_off or rule.rule == "/static/<path:filename>" else 200


def test_get_and_head_change_nothing(site):
    device = site.registered()
    before = site.sql("SELECT * FROM sessions"), site.events()
    for rule in site.app.url_map.iter_rules():
        path = rule.build(dict.fromkeys(rule.arguments, device.session_id))[1]
        for method in ("GET", "HEAD"):
            response = device.send(method, path, headers={"Authorization": f"Bearer {device.access_token}"})
            assert response.status_code == status_due_to_get(site, rule, method), (method, path)
    assert (site.sql("SELECT * FROM sessions"), site.events()) == before


@pytest.mark.parametrize(
    "headers",
    [
        {},
        {"Origin": "http://localhost:8000"},
        {"Origin": "http://127.0.0.1:8000", "Host": "127.0.0.1:8000"},
        {"Origin": APP, "Sec-Fetch-Site": "same-site"},
        {"Origin": "null", "Sec-Fetch-Site": "same-origin"},
    ],
    ids=str,
)
def test_honest_request_needs_no_ceremony(site, headers):
    assert outcome(site.device().call("POST", "/auth/register", CREDENTIALS, headers)) == 201


def test_allowed_origin_may_call_the_api_but_not_post_the_forms(site):
    assert site.registered().call("POST", "/account/logout", headers={"Origin": APP}).status_code == 403


def test_plain_http_page_cannot_forge_for_an_https_site(make_site):
    device = make_site(PUBLIC_URL="https://id.example").device()
    response = device.call(
        "POST", "/auth/login", CREDENTIALS, {"Origin": "http://id.example", "Host": "id.example"}
    )
    assert outcome(response) == (403, "origin_not_allowed")


@pytest.mark.parametrize("path", ["/auth/verify", "/auth/nothing"])
def test_cors_headers_are_on_errors_too(site, path):
    allowed, other = (
        site.device().call("GET", path, headers={"Origin": origin}).headers for origin in (APP, EVIL)
    )
    assert (allowed["Access-Control-Allow-Origin"], allowed["Access-Control-Allow-Credentials"]) == (
        APP,
        "true",
    )
    assert "Retry-After" in allowed["Access-Control-Expose-Headers"]
    assert "Access-Control-Allow-Origin" not in other
    assert allowed["Vary"] == other["Vary"] == "Origin"


def test_preflight_is_cached(site):
    response = site.device().call("OPTIONS", "/auth/refresh", headers={"Origin": APP})
    assert (response.status_code, response.headers["Access-Control-Max-Age"]) == (200, "7200")
    assert "Idempotency-Key" in response.headers["Access-Control-Allow-Headers"]
    assert "DELETE" in response.headers["Access-Control-Allow-Methods"]


@pytest.mark.parametrize("path", ["/auth/refresh", "/.well-known/jwks.json"])
def test_preflight_allows_the_headers_that_tracing_libraries_add(site, path):
    asking = {"Origin": APP, "Access-Control-Request-Headers": "baggage,sentry-trace,traceparent"}
    allowed = site.device().call("OPTIONS", path, headers=asking).headers["Access-Control-Allow-Headers"]
    assert {"baggage", "sentry-trace", "traceparent"} <= {name.strip() for name in allowed.split(",")}


def test_preflight_from_another_origin_is_allowed_nothing(site):
    asking = {"Origin": EVIL, "Access-Control-Request-Headers": "sentry-trace"}
    headers = site.device().call("OPTIONS", "/auth/refresh", headers=asking).headers
    assert [name for name, _ in headers if name.startswith("Access-Control")] == []


@pytest.mark.parametrize(
    "origin", ["capacitor://localhost", "tauri://localhost", "chrome-extension://abcdef"]
)
def test_hybrid_app_works_on_body_transport(make_site, origin):
    app = make_site(ALLOWED_ORIGINS=f"{APP}, {origin}/").device()
    app.http.environ_base.update(HTTP_ORIGIN=origin, HTTP_SEC_FETCH_SITE="cross-site")
    replies = [app.register(transport="body"), app.refresh(), app.call("POST", "/auth/logout")]
    assert [outcome(reply) for reply in replies] == [201, 200, 204]
    assert {reply.headers["Access-Control-Allow-Origin"] for reply in replies} == {origin}
    assert origin not in app.page(f"/account/login?next={origin}/").text


@pytest.mark.parametrize(
    "origin", ["file://localhost", "javascript://x", "capacitor://", "localhost:5173", "null"]
)
def test_what_no_page_has_for_an_origin_cannot_be_allowed(make_site, origin):
    with pytest.raises(SettingsError, match="ALLOWED_ORIGINS"):
        make_site(ALLOWED_ORIGINS=origin)


@pytest.mark.parametrize("allowed", ["", APP])
def test_dev_server_that_proxies_and_rewrites_the_host_needs_no_setting(make_site, allowed):
    browser = make_site(ALLOWED_ORIGINS=allowed).device()
    browser.http.environ_base.update(HTTP_ORIGIN=APP, HTTP_SEC_FETCH_SITE="same-origin")
    assert outcome(browser.register()) == 201
    assert browser.submit("/account/logout").request.args["notice"] == "signed_out"


@pytest.mark.parametrize("path", ["/auth/register", "/account/register"])
@pytest.mark.parametrize("more", [{}, {"Sec-Fetch-Site": "same-origin"}], ids=str)
def test_any_other_proxy_is_told_the_setting_that_lets_it_in(make_site, path, more):
    headers = {"Origin": "http://192.168.1.20:5173", **more}
    sent = {"json" if path.startswith("/auth") else "data": CREDENTIALS, "headers": headers}
    refused = make_site().device().send("POST", path, **sent)
    advised = re.search(r"PUBLIC_URL=(\S+\d)", refused.text)[1]
    assert refused.status_code == 403
    admitted = make_site(PUBLIC_URL=advised).device().send("POST", path, **sent)
    assert admitted.status_code == (201 if path.startswith("/auth") else 303)


@pytest.mark.parametrize(
    ("public_url", "cookies"),
    [
        (
            "http://localhost",
            {"refresh_token": "/auth/refresh", "access_token": "/account", "device_id": "/"},
        ),
        (
            "https://id.example",
            {
                "__Secure-refresh_token": "/auth/refresh",
                "__Secure-access_token": "/account",
                "__Host-device_id": "/",
            },
        ),
        (
            "https://id.example/sso",
            {
                "__Secure-refresh_token": "/sso/auth/refresh",
                "__Secure-access_token": "/sso/account",
                "__Secure-device_id": "/sso",
            },
        ),
    ],
)
def test_cookie_names_and_attributes(make_site, public_url, cookies):
    response = make_site(PUBLIC_URL=public_url).device().register()
    found, is_https = set_cookies(response), public_url.startswith("https")

    assert list(found) == list(cookies)
    for (name, header), same_site in zip(found.items(), ("Strict", "Lax", "Lax"), strict=True):
        attributes = {part for part in header.split("; ")[1:] if not part.startswith("Max-Age")}
        assert attributes == {
            f"Path={cookies[name]}",
            "HttpOnly",
            f"SameSite={same_site}",
            *["Secure"] * is_https,
        }
    hsts = "max-age=31536000; includeSubDomains" if is_https else None
    assert response.headers.get("Strict-Transport-Security") == hsts


@pytest.mark.parametrize(
    "path", ["/auth/profile", "/auth/nothing", "/account/sessions", "/nothing", "/static/authapp.css"]
)
def test_security_headers_on_every_kind_of_response(site, path):
    headers = site.registered().call("GET", path).headers
    policy = headers["Content-Security-Policy"]
    assert all(
        f"{name} 'none'" in policy for name in ("default-src", "object-src", "base-uri", "frame-ancestors")
    )
    assert "unsafe" not in policy
    assert (headers["X-Content-Type-Options"], headers["Referrer-Policy"]) == ("nosniff", "same-origin")
    assert headers.getlist("Cache-Control") == ["no-cache" if "static" in path else "no-store"]


@pytest.mark.parametrize(
    ("proxies", "forwarded", "ip"),
    [
        (0, "203.0.113.9", "127.0.0.1"),
        (1, "203.0.113.9", "203.0.113.9"),
        (1, "6.6.6.6, 203.0.113.9", "203.0.113.9"),
        (2, "6.6.6.6, 203.0.113.9,10.0.0.1", "203.0.113.9"),
        (2, "6.6.6.6", "127.0.0.1"),
        (1, "203.0.113.9:4711", "203.0.113.9"),
        (1, "[2001:DB8::0:1]:443", "2001:db8::1"),
        (1, "::ffff:203.0.113.9", "203.0.113.9"),
        (1, "fe80::1%<script>", "fe80::1"),
        (1, "unknown", "127.0.0.1"),
    ],
)
def test_ip_address_behind_proxies(make_site, proxies, forwarded, ip):
    device = make_site(TRUSTED_PROXIES=proxies).device()
    device.call("POST", "/auth/register", CREDENTIALS, {"X-Forwarded-For": forwarded})
    assert device.sessions()[0]["ip"] == ip


def test_a_form_may_lead_on_to_the_app_on_another_origin(make_site):
    page = make_site(APP_URL="https://app.example.com/home").device().page("/account/login")
    assert "form-action 'self' https://app.example.com;" in page.headers["Content-Security-Policy"]
