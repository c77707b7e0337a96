"""A theme is made by copying templates, so a release's own must still find every variable that they use."""

import contextlib
from pathlib import Path
from urllib.parse import urlsplit

import jinja2
import pyotp
import pytest

from authapp.flows.account.invitations import invite
from authapp.methods.providers.visits import client_of
from authapp.settings.servers import new_webhook_secret
from tests.providers.steps import CONFIRM, LINK, entered, links_of
from tests.support.authenticator import with_passkey
from tests.support.backends import sqlite_only
from tests.support.binding import ORIGIN, Chrome
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.layouts import Shop
from tests.support.provider import StandIn, visit
from tests.support.site import OPERATOR, link_in, text_of
from tests.upgrade.releases import RECORDS, since_0_2

pytestmark = sqlite_only

NEED_A_TOKEN = (
    "/account/verify-email",
    "/account/confirm-email",
    "/account/reset-password",
    "/account/accept-invitation",
    "/account/providers/<name>/callback",
)
OPEN_TO_ALL = (
    *NEED_A_TOKEN,
    "/account/register",
    "/account/forgot-password",
    "/account/logout",
    "/account/providers/<name>",
)
# Where these lead someone who is signed in.
ONCE_SIGNED_IN = {
    **dict.fromkeys(
        ("/account", "/account/", "/account/login", "/account/login/code", "/account/register"),
        "/account/sessions",
    ),
    "/account/security/totp/confirm": "/account/security",
}


class Unprintable(jinja2.Undefined):
    """A template may ask whether a variable is there, but not show one that is missing."""

    def __str__(self):
        # `"a" if b`, with no else, gives a nameless one.
        return self._fail_with_undefined_error() if self._undefined_name else ""


@pytest.fixture
def provider(listen):
    yield StandIn(listen)
    client_of.cache_clear()


@pytest.fixture
def drawn(monkeypatch):
    """The files of the templates that were loaded, for pages and mail alike."""
    files, get_source = set(), jinja2.FileSystemLoader.get_source

    def note(*arguments):
        found = get_source(*arguments)
        files.add(Path(found[1]))
        return found

    monkeypatch.setattr(jinja2.FileSystemLoader, "get_source", note)
    return files


@pytest.fixture
def make_themed(make_site, release, provider, drawn):
    def make(**more):
        site = make_site(THEME_DIR=release.root, **provider.settings(), **more)
        site.app.jinja_env.undefined = Unprintable
        assert site.app.jinja_env.get_template("base.html").filename.startswith(str(release.root))
        return site

    return make


@pytest.fixture
def webhooks(provider):
    """They wait, since the background jobs are off."""
    return {"WEBHOOK_URL": f"{provider.url}/hooks", "WEBHOOK_SECRET": new_webhook_secret()}


def draw_every_page(site, record, provider):
    """As a visitor, and as an administrator with each way in of the release. Returns the administrator."""
    user, admin = site.registered(), site.registered("root@example.com")
    site.sql("UPDATE users SET roles = 'admin' WHERE id = :id", id=admin.user["id"])
    own_ids = {user: {}, admin: {}}
    # The templates of version 0.1 have no words for these events.
    if record is not RECORDS["0.1.0"]:
        invite(site.services, OPERATOR, "guest@example.com", roles=["editor"])
        for device in own_ids:
            provider.claims = {"sub": device.user["id"]}
            visit(device, provider, LINK)
            own_ids[device] = {"passkey_id": with_passkey(device).id, "link_id": links_of(device)[0]["id"]}
    routes = [route.removeprefix("GET ") for route in record["surface"]["routes"] if "GET /account" in route]
    for route in routes:
        ids = {"user_id": user.user["id"], "session_id": user.session_id, "name": "acme"}
        ids |= own_ids[user if route.startswith("/account/admin") else admin]
        path = route.replace("<", "{").replace(">", "}").format(**ids)
        status = 400 if route in NEED_A_TOKEN else 200
        for visitor, shown in (
            (site.device(), path if route in OPEN_TO_ALL else "/account/login"),
            (admin, ONCE_SIGNED_IN.get(route, path)),
        ):
            page = visitor.page(path)
            assert (page.status_code, page.request.path) == (status, shown), path
    assert {"/account/sessions", "/account/admin/users/<user_id>"} <= set(routes)
    return admin


def test_every_page_is_drawn(make_themed, webhooks, record, provider):
    draw_every_page(make_themed(**webhooks), record, provider)


@since_0_2
def test_every_template_is_drawn(make_themed, webhooks, record, release, provider, drawn, clock):
    """Also the pages that only a form or a link leads to, and every message."""
    site = make_themed(REFRESH_GRACE=0, **webhooks)
    admin = draw_every_page(site, record, provider)

    def shows(page, status=200):
        assert page.status_code == status, page.request.path
        return page

    shows(admin.submit("/account/security/totp"))
    totp = pyotp.TOTP(admin.call("POST", "/auth/totp").json["secret"])
    shows(admin.submit("/account/security/totp/confirm", code=totp.at(clock.now)))
    shows(admin.submit("/account/security/recovery-codes"))
    assert "mfa_token" in shows(site.device().submit("/account/login", email=EMAIL, password=PASSWORD)).text
    site.device().call("POST", "/auth/password/forgot", {"email": EMAIL})
    admin.call("POST", "/auth/email", {"email": "moved@example.org"})
    links = [link_in(each) for each in site.take_mail() if "token=" in text_of(each)]
    for link in links:
        shows(site.device().page(link))
    shows(admin.submit(links[-1]))

    provider.claims = {"sub": "grace-1", "email": "grace@example.com"}
    grace = entered(site, provider)
    with_passkey(grace)
    shows(grace.page("/account/confirm"))
    assert "ticket" in shows(visit(grace, provider, CONFIRM)).text
    elsewhere = {"base_url": "http://127.0.0.1:8000", "headers": {"Referer": "http://127.0.0.1:8000/"}}
    shows(site.device().http.post("/account/providers/acme", **elsewhere), 400)
    grace.lose_access_cookie()
    grace.http.delete_cookie("refresh_token", path="/auth/refresh")
    shows(grace.page("/account/sessions"))

    robbed = site.registered("robbed@example.com", transport="body")
    body = {"current_password": PASSWORD, "new_password": "a different staple"}
    assert outcome(robbed.call("POST", "/auth/password", body)) == 204
    stolen = robbed.body_token
    assert [outcome(robbed.refresh()) for _ in range(2)] == [200, 200]
    robbed.body_token = stolen
    assert outcome(robbed.refresh()) == (401, "refresh_token_reused")
    site.registered("new@example.com")
    site.signed_in("new@example.com")
    site.take_mail()

    strict = make_themed(REQUIRE_EMAIL_VERIFICATION="true")
    strict.device().register("moved@example.org")
    bound = make_themed(PUBLIC_URL=ORIGIN, DEVICE_BINDING="enforce")
    owner = Chrome(bound.app)
    owner.register("bound@example.com")
    clock.advance(60)
    assert outcome(owner.copied().refresh()) == (401, "session_proof_missing")
    site.take_mail()

    assert site.sql("SELECT * FROM outbox WHERE attempts > 0") == []
    templates = {release.root / name for name in record["surface"]["theme"] if name.startswith("templates/")}
    assert sorted(str(each.relative_to(release.root)) for each in templates - drawn) == []


def test_its_pages_go_into_an_apps_layout(settings, release, tmp_path):
    with contextlib.closing(Shop({**settings, "THEME_DIR": release.root}, tmp_path)) as shop:
        device = shop.registered()
        for path in ("login?prompt=login", "sessions", "activity", "security"):
            page = device.page(f"/account/{path}").text
            assert f"Hello, {EMAIL}" in page and page.count("<h1") == 1 and "masthead" not in page


def test_mail_is_written(make_themed):
    themed = make_themed()
    device = themed.registered()
    themed.signed_in()
    device.call("POST", "/auth/password/forgot", {"email": EMAIL})
    device.call("POST", "/auth/email", {"email": "moved@example.org"})
    pages = {urlsplit(link_in(message)).path for message in themed.take_mail()}
    assert pages >= {f"/account/{page}" for page in ("verify-email", "reset-password", "confirm-email")}
    assert themed.sql("SELECT * FROM outbox") == []
