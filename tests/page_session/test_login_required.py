"""`login_required`, `current_user` and the links, in an app that mounts authapp."""

import re
from urllib.parse import parse_qs, urlsplit

import jwt
import pytest
import sqlalchemy as sa
from flask import Flask, make_response, render_template_string

import authapp
from authapp.infra.redis.server import RedisConnection
from authapp.testing import sign_in
from tests.support.backends import postgres_only, sqlite_only
from tests.support.devices import EMAIL, PASSWORD, outcome, set_cookies
from tests.support.site import HOUR, MINUTE

FETCH = {"Sec-Fetch-Mode": "cors", "Sec-Fetch-Site": "same-origin", "Referer": "http://localhost/notes?tab=2"}
CLICK = {"Sec-Fetch-Mode": "navigate", "Sec-Fetch-Site": "same-origin", "Referer": "http://localhost/notes"}


def heading(page):
    return re.search("<h1>(.*?)</h1>", page.text)[1]


def next_in(url):
    return parse_qs(urlsplit(url).query)["next"][0]


def change(host, **fields):
    with host.app.app_context():
        authapp.update_user(EMAIL, **fields)


@sqlite_only
@pytest.mark.parametrize("prefix", ["", "/sso"])
def test_visitor_signs_in_and_comes_back_to_the_very_url(make_host, clock, prefix):
    host, url = make_host(PUBLIC_URL=f"http://localhost{prefix}"), "/notes?q=a%26b+c&tags=x,y&e=%C3%A9"
    with host.app.app_context():
        authapp.create_user(EMAIL, password=PASSWORD, name="Ada")
    browser = host.device()
    login = browser.page(url)
    assert login.request.path == f"{prefix}/account/login"

    page = browser.submit(login.request.full_path, email=EMAIL, password=PASSWORD)
    assert (heading(page), page.history[-1].location) == ("Notes for Ada", url)
    for path, title in ((url, "Notes"), ("/", "Home")):
        clock.advance(HOUR)
        assert heading(browser.page(path)) == f"{title} for Ada"


def test_sign_out_disabling_and_a_removed_role_hold_on_the_next_page(host):
    browser, other = host.registered(), host.signed_in()
    change(host, roles=["editor"])
    assert browser.send("GET", "/edit").status_code == 200
    change(host, roles=[])
    assert browser.send("GET", "/edit").status_code == 403

    other.call("DELETE", f"/auth/sessions/{browser.session_id}")
    assert browser.send("GET", "/notes").location == "/account/login?next=/notes"
    assert heading(browser.send("GET", "/")) == "Home for a visitor"
    change(host, is_active=False)
    assert other.send("GET", "/notes").location == "/account/login?next=/notes"


@postgres_only
def test_what_a_page_costs(host, monkeypatch):
    browser, calls, send = host.registered(name="Ada"), [], RedisConnection.send
    sa.event.listen(host.services.database.engine, "checkout", lambda *_: calls.append("SQL"))
    monkeypatch.setattr(
        RedisConnection, "send", lambda *args, **more: calls.append("Redis") or send(*args, **more)
    )

    def cost(device, path):
        calls.clear()
        assert device.send("GET", path).status_code == 200
        return calls

    assert cost(browser, "/notes") == ["Redis"]
    assert cost(browser, "/plain") == cost(host.device(), "/") == []
    assert {"Vary", "Cache-Control", "Set-Cookie"}.isdisjoint(browser.send("GET", "/plain").headers.keys())


def test_a_new_name_shows_at_once_on_every_device(host):
    browser, other = host.registered(name="Ada"), host.signed_in()
    assert heading(browser.submit("/name", name="Countess")) == "Saved for Countess"
    assert [heading(each.page("/notes")) for each in (browser, other)] == ["Notes for Countess"] * 2
    assert outcome(other.call("PATCH", "/auth/profile", {"name": "Lovelace"})) == 200
    assert heading(browser.page("/notes")) == "Notes for Lovelace"
    if blacklist := host.services.blacklist:
        with blacklist.redis.connection() as redis:
            redis.send(("DEL", blacklist.keys().entries))
        host.sync_blacklist()
        assert blacklist.is_believed() and heading(other.page("/notes")) == "Notes for Lovelace"


@sqlite_only
def test_current_user_has_every_field_of_a_user_and_is_never_an_error(host):
    client, names = host.app.test_client(), list(authapp.User.__dataclass_fields__)
    user = sign_in(client, EMAIL, name="Ada", roles=["editor"], claims={"tenant": 7}, external_id="x1")
    with client:
        client.get("/plain")
        assert [getattr(authapp.current_user, name) for name in names] == [getattr(user, n) for n in names]
    for context in (host.app.test_request_context(), host.app.app_context()):
        with context:
            assert not any(getattr(authapp.current_user, name) for name in (*names, "is_authenticated"))


@sqlite_only
def test_recent_asks_for_the_password_and_comes_back(host, clock):
    browser = host.registered()
    clock.advance(11 * MINUTE)
    refused = browser.send("GET", "/billing", headers=FETCH)
    assert (outcome(refused), next_in(refused.location)) == (
        (401, "reauthentication_required"),
        "/notes?tab=2",
    )
    confirm = browser.page("/billing?year=2")
    assert confirm.request.path == "/account/confirm"
    assert browser.submit(confirm.request.full_path, password=PASSWORD).request.full_path == "/billing?year=2"


@sqlite_only
@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://evil.example"},
        {"Origin": "http://sibling.localhost", "Sec-Fetch-Site": "same-site"},
        {"Origin": "null", "Sec-Fetch-Site": "cross-site"},
        {"Referer": "https://evil.example/"},
    ],
)
def test_forged_request_reaches_no_guarded_view_and_is_nobody_in_the_others(host, headers):
    browser = host.registered()
    for method in ("POST", "PUT", "DELETE"):
        for path in ("/upload", "/auth/refresh/resend?resend=1&next=/upload"):
            assert browser.send(method, path, headers=headers).status_code == 403
    assert host.app.uploads == []
    assert heading(browser.send("POST", "/comment", headers=headers)) == "Comment for a visitor"
    assert heading(browser.send("POST", "/comment", headers=CLICK)) == f"Comment for {EMAIL}"


@sqlite_only
@pytest.mark.parametrize("headers", [FETCH, {"HX-Request": "true", "HX-Current-URL": FETCH["Referer"]}])
@pytest.mark.parametrize(("method", "path"), [("GET", "/notes"), ("POST", "/upload"), ("DELETE", "/upload")])
def test_script_is_renewed_or_told_where_to_go(host, clock, headers, method, path):
    browser = host.registered()
    clock.advance(HOUR)
    assert EMAIL in browser.send(method, path, headers=headers, follow_redirects=True).text

    clock.advance(HOUR)
    browser.http.delete_cookie("refresh_token", path="/auth/refresh")
    for device in (browser, host.device()):
        refused = device.send(method, path, headers=headers, follow_redirects=True)
        assert outcome(refused) == (401, "sign_in_required")
        assert refused.json["location"] == refused.location == refused.headers["HX-Redirect"]
        assert refused.location.startswith("/account/login?") and next_in(refused.location) == "/notes?tab=2"


@sqlite_only
def test_page_token_and_access_token_do_not_stand_in_for_each_other(host):
    browser = host.registered()
    page_token = browser.http.get_cookie("access_token").value
    assert jwt.get_unverified_header(page_token)["typ"] == "page+jwt"
    with pytest.raises(jwt.InvalidSignatureError):
        jwt.decode(page_token, host.services.settings.jwt_access_secret[0], ["HS256"])
    as_bearer = browser.send("GET", "/auth/verify", headers={"Authorization": f"Bearer {page_token}"})
    assert outcome(as_bearer) == (401, "access_token_invalid")

    for value in (browser.access_token, page_token[:-4], "é.é.é"):
        other = host.device()
        other.http.set_cookie("access_token", value)
        assert other.send("GET", "/notes").status_code == 302


@sqlite_only
@pytest.mark.parametrize("path", ["/", "/notes"])
def test_browser_signed_in_by_the_first_release_stays_so_and_loses_the_old_cookie(host, path):
    browser = host.registered()
    browser.http.delete_cookie("access_token")
    browser.http.set_cookie("access_token", browser.access_token, path="/account")
    assert browser.send("GET", "/account/security").status_code == 200
    assert EMAIL in heading(browser.page(path))
    assert browser.http.get_cookie("access_token", path="/account") is None


@sqlite_only
def test_first_releases_cookie_under_a_prefix_is_renewed_by_way_of_the_sign_in_page(make_host):
    browser = make_host(PUBLIC_URL="http://localhost/sso").device()
    form = {"email": EMAIL, "password": PASSWORD}
    token = browser.send("POST", "/sso/auth/register", form).json["access_token"]
    for name in ("access_token", "page_session"):
        browser.http.delete_cookie(name)
    browser.http.set_cookie("access_token", token, path="/sso/account")
    assert heading(browser.page("/notes")) == f"Notes for {EMAIL}"


@sqlite_only
def test_no_shared_cache_keeps_a_page_that_depends_on_the_visitor(host):
    @host.app.get("/cached")
    def cached():
        headers = {"Cache-Control": "public, max-age=60, s-maxage=600", "Vary": "Accept-Language"}
        return make_response(str(authapp.current_user.id), headers)

    browser = host.registered()
    assert browser.send("GET", "/notes").headers["Cache-Control"] == "private, no-store"
    for device in (browser, host.device()):
        headers = device.send("GET", "/cached").headers
        assert (headers["Cache-Control"], headers["Vary"]) == (
            "max-age=60, private",
            "Accept-Language, Cookie",
        )


@sqlite_only
@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize("idle", [0, HOUR])
def test_link_or_form_signs_out_and_leads_to_the_app(host, clock, method, idle):
    browser = host.registered()
    clock.advance(idle)
    page = browser.send(method, "/account/logout", headers=CLICK, follow_redirects=True)
    assert heading(page) == "Home for a visitor"
    assert host.sql("SELECT end_reason FROM sessions") == [("signed_out",)]
    again = browser.send(method, "/account/logout", headers=CLICK, follow_redirects=True)
    assert "logout" not in again.request.full_path


@sqlite_only
@pytest.mark.parametrize(
    "headers",
    [
        {"Sec-Fetch-Site": "cross-site", "Referer": "https://evil.example/"},
        {"Sec-Fetch-Mode": "no-cors", "Sec-Fetch-Dest": "image"},
        {"Sec-Fetch-Dest": "iframe"},
        {"Sec-Purpose": "prefetch"},
        {"Referer": "http://localhost/auth/refresh?next=/account/logout"},
    ],
)
def test_any_other_get_only_asks_whether_to_sign_out(host, headers):
    browser = host.registered()
    page = browser.send("GET", "/account/logout", headers=CLICK | headers)
    assert ("Do you want to sign out" in page.text, set_cookies(page)) == (True, {})
    assert outcome(browser.verify()) == 200


@sqlite_only
def test_links_under_a_prefix(make_host):
    with make_host(PUBLIC_URL="http://localhost/sso").app.test_request_context("/notes?a=1&b=2"):
        assert render_template_string(
            "{{ logout_url() }} {{ account_url() }} {{ login_url('/x') }}"
        ).split() == [
            "/sso/account/logout",
            "/sso/account/sessions",
            "/sso/account/login?next=/x",
        ]
        assert next_in(authapp.login_url()) == "/notes?a=1&b=2"


@sqlite_only
def test_hosts_own_template_names_and_options_stay_its_own(settings):
    app = Flask("host")
    authapp.mount(app, settings)
    app.jinja_options = {"variable_start_string": "[[", "variable_end_string": "]]"}
    app.context_processor(lambda: {"current_user": "the host's"})
    with app.test_request_context():
        assert (
            render_template_string("[[ current_user|safe ]] [[ logout_url() ]]")
            == "the host's /account/logout"
        )


@sqlite_only
@pytest.mark.parametrize("app_url", ["/notes", "https://app.example/start"])
def test_sign_in_with_no_next_leads_to_app_url(make_host, app_url):
    browser = make_host(APP_URL=app_url).registered()
    form = {"email": EMAIL, "password": PASSWORD}
    assert browser.send("POST", "/account/login", data=form).location == app_url
    for elsewhere in ("//evil.example", "/a/..//evil.example", "https://evil.example", "/\\evil.example"):
        assert browser.send("GET", "/account/login", query_string={"next": elsewhere}).location == app_url


@sqlite_only
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("APP_URL", value) for value in ("notes", "//evil.example", "javascript:x", "https://a@b.example")),
        *(("PAGE_COOKIE_PATH", value) for value in ("notes", "/notes", "/; Domain=example.com")),
    ],
)
def test_bad_setting_is_named(make_host, name, value):
    with pytest.raises(authapp.SettingsError, match=f"^{name} must be"):
        make_host(**{name: value})


@sqlite_only
def test_guard_that_the_cookie_cannot_reach_says_so_and_does_not_loop(make_host):
    browser = make_host({"TESTING": True}, PAGE_COOKIE_PATH="/account").registered()
    assert heading(browser.send("GET", "/")) == "Home for a visitor"
    with pytest.raises(authapp.SettingsError, match="PAGE_COOKIE_PATH"):
        browser.send("GET", "/notes")


@sqlite_only
@pytest.mark.parametrize("public_url", [None, "https://example.com/sso"])
def test_one_line_signs_a_test_client_in_for_both_guards(make_host, clock, public_url):
    app = make_host({"SERVER_NAME": "example.com:8443"}, PUBLIC_URL=public_url).app
    app.get("/api")(authapp.require_sign_in(role="editor")(lambda: authapp.current_identity().email))
    client = app.test_client()
    for email in (EMAIL, "bob@example.com", EMAIL):
        assert sign_in(client, email, roles=["editor"]).email == email
        assert (heading(client.get("/edit")), client.get("/api").text) == (f"Editing for {email}", email)
    clock.advance(HOUR)
    assert client.get("/notes", follow_redirects=True).request.path == "/notes"
