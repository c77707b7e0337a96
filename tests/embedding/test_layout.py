"""The pages inside the host's own base template."""

import contextlib
import gzip
import html
import logging
import re

import pyotp
import pytest
from flask import Flask, abort, flash, g, has_request_context, redirect, request, session
from flask.sessions import SecureCookieSession, SessionInterface
from flask_caching import Cache
from flask_cors import CORS
from jinja2 import DictLoader
from werkzeug.middleware.proxy_fix import ProxyFix

from authapp import current_user, login_url
from authapp.flows.account.invitations import invite
from authapp.methods.providers.visits import client_of
from authapp.web.layout import IN_LAYOUT, problem_with_layout
from tests.providers.steps import CONFIRM, LINK, entered, links_of
from tests.support.authenticator import with_passkey
from tests.support.backends import both_backends
from tests.support.devices import EMAIL, PASSWORD
from tests.support.layouts import Shop
from tests.support.provider import StandIn, visit
from tests.support.site import HOUR, OPERATOR, link_in, text_of

BARE = "<title>{{ title }}</title>{% block content %}{% endblock %}"
FLASHES = "{{ get_flashed_messages()|join }}"


@pytest.fixture
def make_shop(settings, clock, tmp_path):
    with contextlib.ExitStack() as stack:

        def make(layout=None, config=None, **more):
            given = {**settings, **({"LAYOUT": "own.html"} if layout else {}), **more}
            shop = Shop(given, tmp_path, {"own.html": layout}, **(config or {}))
            return stack.enter_context(contextlib.closing(shop))

        yield make


@pytest.fixture
def shop(make_shop):
    return make_shop()


@pytest.fixture
def warnings(caplog):
    logger = logging.getLogger("authapp.web.layout")
    logger.addHandler(caplog.handler)
    yield lambda: [each.getMessage() for each in dict.fromkeys(caplog.records) if each.name == logger.name]
    logger.removeHandler(caplog.handler)


def in_layout(page):
    has_ours = 'class="masthead"' in page.text
    assert ('id="authapp"' in page.text) != has_ours
    return not has_ours


def who(page):
    return re.search(r'id="who">(.*?)<', page.text)[1]


def link(page, label):
    return html.unescape(re.search(rf'href="([^"]*)"[^>]*>{label}<', page.text)[1])


def test_a_page_has_the_apps_navigation_variables_and_language(shop):
    page = shop.device().http.get("/account/login", headers={"Accept-Language": "es"})

    assert page.status_code == 200 and in_layout(page)
    assert re.findall("<title>(.*)</title>", page.text) == ["Sign in - Corner Shop"]
    assert '<html lang="es">' in page.text and link(page, "Inicio") == "/"
    assert link(page, "Español") == "/account/login?lang=es"
    assert len(re.findall(r'<main|role="main"', page.text)) == 1
    assert int(page.headers["Content-Length"]) == len(page.data)


def test_mount_takes_a_layout_and_its_block(mount):
    app = Flask("host")
    app.jinja_loader = DictLoader({"site.html": "{{ request.blueprint }}{% block body %}{% endblock %}"})
    page = mount(app, LAYOUT="site.html", LAYOUT_BLOCK="body").test_client().get("/account/login")
    assert page.text.startswith('authapp<div id="authapp" role="main"')


@pytest.mark.parametrize(
    ("title", "expected"),
    [
        ("{% block title %}{% endblock %} - Shop", "Sign in - Shop"),
        ("{% block title %}Shop{% endblock %}", "Sign in"),
        ("{% block title %}{{ title }} - Shop{% endblock %}", "Sign in - Shop"),
    ],
)
def test_the_title_fills_a_title_block(make_shop, title, expected):
    shop = make_shop(f"<title>{title}</title>{{% block content %}}{{% endblock %}}")
    assert f"<title>{expected}</title>" in shop.device().page("/account/login").text


def test_the_layouts_csrf_token_works_in_the_app(shop):
    device = shop.device()
    token = re.search(r'"csrf-token" content="(.*?)"', device.page("/account/login").text)[1]
    assert device.submit("/order", csrf_token=token).text == "Ordered"
    assert device.submit("/order").status_code == 400


@both_backends
def test_the_navigation_follows_who_is_signed_in(shop):
    device = shop.device()
    assert who(device.page("/account/register")) == "Enter"
    assert who(device.submit("/account/register", email=EMAIL, password=PASSWORD)) == f"Hello, {EMAIL}"
    assert who(device.submit("/account/security/name", name="Ada")) == "Hello, Ada"
    assert who(device.submit("/account/logout?next=/account/activity")) == "Enter"
    assert who(device.submit("/account/login", email=EMAIL, password=PASSWORD)) == "Hello, Ada"
    page = device.submit("/account/security/delete")
    assert who(page) == "Enter" and "Your account and its data are deleted." in page.text


def test_the_layouts_sign_in_link_keeps_the_way_back(shop):
    device = shop.device()
    assert (
        link(device.page("/account/forgot-password?next=/basket"), "Enter") == "/account/login?next=/basket"
    )
    assert link(device.page("/account/login?prompt=login"), "Enter") == "/account/login"


def test_a_refused_form_keeps_its_status_and_the_app_never_sees_it(shop):
    seen = []

    @shop.app.before_request
    def watch():
        seen.append((request.method, request.get_data(), request.content_length, repr(request.environ)))

    device = shop.device()
    page = device.submit("/account/register", email=EMAIL, password="tiny-pw")
    assert (page.status_code, in_layout(page)) == (400, True)
    assert "<title>Error: Create an account - " in page.text and f'value="{EMAIL}"' in page.text
    pages = [device.submit("/account/login", email=EMAIL, password="tiny-pw") for _ in range(12)]
    assert {(page.status_code, in_layout(page)) for page in pages} == {(401, True), (429, True)}
    assert "Retry-After" in pages[-1].headers
    assert {each[:3] for each in seen} == {("GET", b"", None)} and len(seen) == 13
    assert "tiny-pw" not in repr(seen) and EMAIL not in repr(seen)


def test_the_apps_own_registration_field_is_in_the_layout_too(shop):
    field = '<input name="terms" value="{{ fields.terms }}">'
    shop.app.jinja_loader.mapping["authapp/registration_fields.html"] = field
    page = shop.device().submit("/account/register", email=EMAIL, password="tiny-pw", terms="yes")
    assert in_layout(page) and page.text.count('<input name="terms" value="yes">') == 1


def test_users_text_is_no_template(shop):
    page = shop.device().submit("/account/login", email="{{ 6 * 7 }}<b>\\1{% raw %}", password="x")
    assert in_layout(page) and 'value="{{ 6 * 7 }}&lt;b&gt;\\1{% raw %}"' in page.text


def test_no_request_reaches_the_view_that_draws_the_layout(shop):
    http = shop.device().http
    for path in ("/authapp", "/authapp/page", "/anything?authapp_word=hello"):
        assert http.get(path, headers={"Authapp.Fragment": "hello"}).status_code == 404


@pytest.mark.parametrize("root", ["", "/shop"])
def test_under_a_prefix(make_shop, root):
    device = make_shop(PUBLIC_URL="http://localhost/shop/sso").device()
    page = device.http.get("/shop/sso/account/login".removeprefix(root), base_url=f"http://localhost{root}")
    assert link(page, "Home") == f"{root}/"
    assert link(page, "Español") == "/shop/sso/account/login?lang=es"
    assert 'href="/shop/sso/static/authapp-layout.css"' in page.text
    assert device.page("/shop/sso/static/authapp-layout.css").text.startswith("#authapp")


@pytest.mark.parametrize("is_wrapped_first", [True, False])
def test_behind_middleware(mount, is_wrapped_first):
    app = Flask("host")
    app.jinja_loader = DictLoader({"site.html": "{{ request.url }} {{ request.script_root }} " + BARE})
    if not is_wrapped_first:
        mount(app, LAYOUT="site.html")
    app.wsgi_app = ProxyFix(app.wsgi_app, x_prefix=1)
    if is_wrapped_first:
        mount(app, LAYOUT="site.html")
    page = app.test_client().get("/account/login", headers={"X-Forwarded-Prefix": "/shop"})
    assert page.text.startswith("http://localhost/shop/account/login /shop <title>")
    assert 'action="/shop/account/login"' in page.text


def test_an_expired_page_cookie_does_not_cost_the_frame(shop, clock):
    device = shop.registered()
    clock.advance(HOUR)
    page = device.http.get("/account/forgot-password")
    assert (page.status_code, who(page)) == (200, "Enter")
    assert who(device.page("/account/sessions")) == f"Hello, {EMAIL}"


def test_the_apps_policy_applies_and_our_headers_hold(shop):
    CORS(shop.app, supports_credentials=True)

    @shop.app.after_request
    def loosen(response):
        response.headers["Content-Security-Policy"] = (
            "script-src 'nonce-abc'; default-src 'nonce-xyz'; frame-ancestors *"
        )
        response.headers.update({"X-Frame-Options": "SAMEORIGIN", "Referrer-Policy": "unsafe-url"})
        response.headers.update({"Cache-Control": "public, max-age=600", "CDN-Cache-Control": "max-age=600"})
        if "gzip" in request.accept_encodings:
            response.data, response.content_encoding = gzip.compress(response.data), "gzip"
        response.add_etag()
        return response.make_conditional(request)

    asked = {"Origin": "https://example.net", "Accept-Encoding": "gzip", "If-None-Match": "*"}
    page = shop.device().http.get("/account/login", headers=asked)

    ours, theirs = page.headers.getlist("Content-Security-Policy")
    assert ours == "frame-ancestors 'none'" and theirs.startswith("script-src 'nonce-abc'")
    names = ("Cache-Control", "X-Frame-Options", "Referrer-Policy")
    assert [page.headers.getlist(name) for name in names] == [["no-store"], ["DENY"], ["same-origin"]]
    assert not {"ETag", "CDN-Cache-Control", "Access-Control-Allow-Origin"} & set(page.headers.keys())
    assert page.text.count('<script nonce="abc"') == 3 and page.text.count('<link nonce="xyz"') == 1


def test_the_apps_cache_never_holds_a_page_or_serves_an_old_frame(shop):
    cache = Cache(shop.app, config={"CACHE_TYPE": "SimpleCache"})
    shop.app.before_request(lambda: cache.get(request.path))
    shop.app.after_request(
        lambda response: cache.set(request.path, response.get_data(as_text=True)) and response
    )

    first = shop.registered().page("/account/sessions")
    assert in_layout(first) and "Firefox" in first.text
    assert "Firefox" not in cache.get("/account/sessions")
    second = shop.registered("grace@example.com").page("/account/sessions")
    assert not in_layout(second) and EMAIL not in second.text


class StoredSessions(SessionInterface):
    """Keeps one session on the server, as Flask-Session keeps each."""

    stored = "{}"

    def open_session(self, app, request):
        return SecureCookieSession(Flask.session_interface.serializer.loads(self.stored))

    def save_session(self, app, session, response):
        self.stored = Flask.session_interface.serializer.dumps(dict(session))


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_flashed_message_is_shown_once_and_outlasts_a_broken_frame(make_shop, is_stored):
    shop = make_shop(FLASHES + "{% if not request.args.broken %}{% block content %}{% endblock %}{% endif %}")
    if is_stored:
        shop.app.session_interface = StoredSessions()

    @shop.app.before_request
    def wall():
        if "wall" in request.args:
            flash("Finish your profile")
            return redirect("/")
        return None

    device = shop.device()
    device.http.get("/flash")
    assert not in_layout(device.page("/account/login?broken=1"))
    assert not in_layout(device.page("/account/login?wall=1"))
    assert device.page("/account/login").text.startswith("Your basket is saved<div")
    assert device.page("/account/login").text.startswith("<div")


def fail():
    raise RuntimeError(f"No row for {request.headers.get('Cookie')}")


@pytest.mark.parametrize(
    ("settings", "layout", "hook", "reason"),
    [
        ({"LAYOUT": "gone.html"}, None, None, "TemplateNotFound: gone.html"),
        ({}, "{% if %}", None, "TemplateSyntaxError"),
        ({}, "\n{{ basket.total }}", None, "UndefinedError: 'basket' is undefined (<template>, line 2)"),
        ({}, "{{ url_for('gone') }}", None, "Could not build url for endpoint 'gone'"),
        ({}, "{% extends 'own.html' %}", None, "RecursionError"),
        ({}, "{% block body %}{% endblock %}", None, "does not show the block content"),
        ({"LAYOUT_BLOCK": "app-content"}, BARE, None, "TemplateSyntaxError"),
        ({}, BARE, fail, "RuntimeError ("),
        ({}, BARE, lambda: redirect("/profile"), "answered 302"),
        ({}, BARE, lambda: abort(403), "answered 403"),
        ({}, BARE, lambda: "Closed for the day", "does not show the block content"),
    ],
)
def test_a_broken_layout_costs_only_the_frame(make_shop, warnings, clock, settings, layout, hook, reason):
    shop = make_shop(layout, {"TESTING": True}, **settings)
    if hook:
        shop.app.before_request(hook)
    device = shop.registered()
    for _ in range(3):
        page = device.page("/account/sessions")
        assert (page.status_code, in_layout(page)) == (200, False)
        assert page.headers["Content-Security-Policy"].startswith("default-src 'none'")

    [warning] = warnings()
    assert reason in warning and "access_token" not in warning
    assert problem_with_layout(shop.app) == warning
    clock.advance(60)
    assert shop.device().submit("/account/login", email=EMAIL, password="wrong").status_code == 401
    assert len(warnings()) == 2


def test_a_hook_that_turns_visitors_away_can_let_the_pages_pass(shop):
    @shop.app.before_request
    def members_only():
        if request.endpoint not in ("static", "authapp.page") and not current_user.is_authenticated:
            return redirect(login_url())
        return None

    assert who(shop.device().page("/")) == "Enter"


def test_a_session_store_that_is_down_costs_only_the_frame(shop):
    shop.app.session_interface = StoredSessions()
    shop.app.session_interface.stored = "unreadable"
    page = shop.device().page("/account/login")
    assert (page.status_code, in_layout(page), has_request_context()) == (200, False, False)


def test_the_apps_error_page_does_not_hide_the_cause(make_shop):
    shop = make_shop("{{ basket.total }}")
    shop.app.register_error_handler(Exception, lambda _error: ("Sorry", 500))
    assert "'basket' is undefined" in problem_with_layout(shop.app)


def test_a_sound_layout_or_none_has_no_problem(make_shop, mount):
    for config in (
        {},
        {"TRUSTED_HOSTS": [".example.com"]},
        {"SERVER_NAME": "example.com", "APPLICATION_ROOT": "/a"},
    ):
        assert problem_with_layout(make_shop(config=config).app) is None
    assert problem_with_layout(mount()) is None


def test_the_apps_teardown_runs_and_its_session_is_saved(shop):
    ended = []
    shop.app.before_request(lambda: session.update(visits=session.get("visits", 0) + 1))
    shop.app.teardown_request(lambda _error: ended.append((session["visits"], g.locale, bool(current_user))))
    device = shop.device()
    device.page("/account/login")
    device.page("/account/register")
    assert ended == [(1, "en", False), (2, "en", False)]


@pytest.fixture
def provider(listen):
    yield StandIn(listen)
    client_of.cache_clear()


def test_of_all_the_pages_only_the_listed_go_into_the_layout(make_shop, provider):
    shop = make_shop(USERNAMES=True, **provider.settings())
    admin = shop.registered(username="ada")
    shop.sql("UPDATE users SET roles = 'admin'")
    visit(admin, provider, LINK)
    ids = {"user_id": admin.user["id"], "session_id": admin.session_id, "name": "acme"}
    ids |= {"passkey_id": with_passkey(admin).id, "link_id": links_of(admin)[0]["id"]}
    provider.claims = {"sub": "grace-1", "email": "grace@example.com"}
    devices, framed, own = (shop.device(), admin, entered(shop, provider)), set(), set()
    rules = shop.app.extensions["authapp"].runtime._app.url_map.iter_rules()
    for rule in (rule for rule in rules if rule.rule.startswith("/account/") and "GET" in rule.methods):
        for device in devices:
            page = device.http.get(rule.rule.replace("<", "{").replace(">", "}").format(**ids))
            if not page.location:
                (framed if in_layout(page) else own).add(rule.endpoint)

    assert framed == set(IN_LAYOUT) and not framed & own
    assert {each for each in own if not each.startswith("admin.") and not each.endswith("_as_admin")} == {
        "account.links.verify",
        "account.links.confirm_change",
        "account.links.reset",
        "account.sign_in.accept_invitation",
        "account.sign_in.provider_callback",
        "account.providers.start",
        "account.providers.link",
    }
    assert "admin.users.search" in own


@pytest.mark.parametrize(
    "onward",
    ["/account/logout", "/account/%6Cogout", "/auth/sign-out", "/auth/refresh?next=%2Faccount%2F%256Cogout"],
)
def test_a_page_that_leads_to_the_sign_out_keeps_its_referrer_so_that_it_asks_first(shop, onward):
    ada = shop.registered()

    def policy(url):
        page = ada.http.get("/account/confirm", query_string={"token": "any", "next": url})
        return page.headers["Referrer-Policy"]

    assert (policy("/basket"), policy(onward)) == ("origin", "same-origin")


def test_a_page_with_a_secret_never_reaches_the_app(make_shop, provider, clock):
    shop, asked = make_shop(**provider.settings()), []
    shop.app.before_request(lambda: asked.append(request.path))
    ada = shop.registered()
    totp = pyotp.TOTP(ada.call("POST", "/auth/totp").json["secret"])
    pages = [
        ada.page("/account/security/totp/confirm"),
        ada.submit("/account/security/totp/confirm", code="000"),
        ada.submit("/account/security/totp/confirm", code=totp.at(clock.now)),
        ada.submit("/account/security/recovery-codes"),
        shop.device().submit("/account/login", email=EMAIL, password=PASSWORD),
    ]
    assert "mfa_token" in pages[-1].text
    invite(shop.services, OPERATOR, "guest@example.com", roles=[])
    shop.device().call("POST", "/auth/password/forgot", {"email": EMAIL})
    ada.call("POST", "/auth/email", {"email": "moved@example.org"})
    links = [link_in(each) for each in shop.take_mail() if "token=" in text_of(each)]
    linked = [shop.device().page(each) for each in links]

    assert [page.status_code for page in linked] == [200] * 4
    assert {page.headers["Referrer-Policy"] for page in linked} == {"origin"}
    pages.append(ada.http.get("/account/security", headers={"Referer": links[0]}))
    pages.append(shop.device().http.get("/account/login", query_string={"next": links[0]}))
    assert not any(map(in_layout, pages + linked)) and asked == []

    provider.claims = {"sub": "grace-1", "email": "grace@example.com"}
    with_passkey(grace := entered(shop, provider))
    page = visit(grace, provider, CONFIRM)
    assert "ticket" in page.text and not in_layout(page)


def test_a_form_from_another_site_leaves_the_apps_session_alone(shop):
    page = shop.device().http.post("/account/login", headers={"Origin": "https://example.net"})
    assert (page.status_code, in_layout(page), page.headers.get("Set-Cookie")) == (403, False, None)


def test_a_themes_pages_go_into_the_layout_and_its_frame_keeps_the_rest(make_shop, tmp_path):
    own = {
        "templates/base.html": "Themed {% block main %}{% endblock %}{% block other %}{% endblock %}",
        "templates/account/login.html": '{% extends "panel.html" %}{% block title %}Our door{% endblock %}',
        "templates/account/register.html": "A whole document",
        "templates/account/forgot_password.html": '{% extends "base.html" %}{% block other %}Lost{% endblock %}',
    }
    for name, text in own.items():
        (tmp_path / "theme" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "theme" / name).write_text(text)
    device = make_shop(THEME_DIR=tmp_path / "theme").device()

    assert "<title>Our door - Corner Shop</title>" in device.page("/account/login").text
    assert device.page("/account/register").text == "A whole document"
    assert device.page("/account/forgot-password").text == "Themed Lost"
    assert device.page("/account/reset-password?token=x").text.startswith("Themed ")
