"""`next` survives every detour. These follow the pages' own links and forms, as a person does."""

import html
import re
from urllib.parse import quote, urlencode, urljoin, urlsplit

import pytest

from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD
from tests.support.site import HOUR, link_in
from tests.support.steps import NEW_EMAIL, NEW_PASSWORD, code_for, enrol, field_of, last_mail

APP = "http://localhost:5173"
ORDERS = f"{APP}/orders?page=2&sort=new#top"
WITH_NEXT = urlencode({"next": ORDERS})

pytestmark = sqlite_only


@pytest.fixture
def site(make_site):
    return make_site(ALLOWED_ORIGINS=APP)


class Tab:
    def __init__(self, device, url):
        self.device, self.url = device, "http://localhost:8000/"
        self.go("GET", url)

    def go(self, method, url, fields=None):
        self.url = urljoin(self.url, html.unescape(url))
        if not self.url.startswith(APP):
            parts = urlsplit(self.url)
            self.page = self.device.send(method, f"{parts.path}?{parts.query}", data=fields)
            if self.page.location:
                self.go("GET", self.page.location)
        return self

    def click(self, text):
        return self.go(
            "GET", re.search(rf'href="([^"]*)"[^>]*>(?:<svg.*?<span>)?{text}', self.page.text, re.DOTALL)[1]
        )

    def submit(self, **fields):
        form = re.search(r"<main.*?(<form[^>]*>)", self.page.text, re.DOTALL)[1]
        action = re.search(r'action="([^"]*)"', form)
        return self.go("POST", action[1] if action else self.url, fields)

    def sign_in(self, password=PASSWORD, email=EMAIL):
        return self.submit(email=email, password=password)


def test_forgotten_password_with_the_link_opened_in_another_browser(site):
    site.registered()
    asking = Tab(site.device(), f"/account/login?{WITH_NEXT}").click("Forgot your password")
    asking.submit(email="not an email address").submit(email=EMAIL)
    link = link_in(last_mail(site))
    assert re.fullmatch(r"http://localhost:8000/account/reset-password\?token=[\w-]{43}", link)

    phone = Tab(site.device(), link).submit(new_password="short").submit(new_password=NEW_PASSWORD)
    assert "Your password is changed" in phone.page.text
    assert phone.sign_in(NEW_PASSWORD).url == ORDERS
    assert asking.click("Back to sign in").sign_in(NEW_PASSWORD).url == ORDERS


def test_link_that_expired_leads_to_a_new_one_that_still_leads_back(site, clock):
    site.registered()
    Tab(site.device(), f"/account/forgot-password?{WITH_NEXT}").submit(email=EMAIL)
    link = link_in(last_mail(site))
    clock.advance(2 * HOUR)

    tab = Tab(site.device(), link).click("Get a new link").submit(email=EMAIL)
    tab.go("GET", link_in(last_mail(site))).submit(new_password=NEW_PASSWORD)
    assert tab.sign_in(NEW_PASSWORD).url == ORDERS


def test_registration_with_verification(make_site):
    site = make_site(ALLOWED_ORIGINS=APP, REQUIRE_EMAIL_VERIFICATION=True)
    Tab(site.device(), f"/account/login?{WITH_NEXT}").click("Create an account").sign_in()
    assert Tab(site.device(), link_in(last_mail(site))).submit().sign_in().url == ORDERS


def test_link_sends_its_signed_in_owner_straight_on_but_nobody_else(site):
    ada, bo = site.device(), site.registered("bo@example.com")
    ada.register(next=ORDERS)
    assert Tab(ada, link_in(last_mail(site))).submit().url == ORDERS

    site.device().register("cy@example.com", next=ORDERS)
    tab = Tab(bo, link_in(last_mail(site))).submit()
    assert tab.sign_in(email="cy@example.com").url == ORDERS


@pytest.mark.parametrize("path", ["/auth/password/forgot", "/auth/email/resend", "/auth/email"])
def test_json_routes_that_mail_a_link_take_next(site, path):
    browser = site.registered()
    site.take_mail()
    browser.call("POST", path, {"email": NEW_EMAIL if path == "/auth/email" else EMAIL, "next": ORDERS})
    tab = Tab(site.device(), link_in(last_mail(site))).submit(new_password=NEW_PASSWORD)
    assert tab.page.request.args["next"] == ORDERS


def test_origin_that_is_no_longer_allowed_is_not_followed_from_a_link(site, make_site):
    site.registered().call("POST", "/auth/password/forgot", {"email": EMAIL, "next": ORDERS})
    tab = Tab(make_site().device(), link_in(last_mail(site))).submit(new_password=NEW_PASSWORD)
    assert tab.sign_in(NEW_PASSWORD).page.request.path == "/account/sessions"


def test_second_factor_and_every_link_on_the_way(site, clock):
    secret, _ = enrol(site.registered())
    clock.advance(HOUR)
    tab = Tab(site.device(), f"/account/register?{WITH_NEXT}").click("authapp</span>")
    tab.sign_in("a slip").sign_in().click("Start again").sign_in()
    for code in ("wrong", code_for(secret)):
        tab.submit(mfa_token=field_of(tab.page, "mfa_token"), code=code)
    assert tab.url == ORDERS


def test_closed_registration_leads_on_to_signing_in(site, make_site):
    site.registered()
    visitor = make_site(ALLOWED_ORIGINS=APP, ALLOW_REGISTRATION=False).device()
    assert Tab(visitor, f"/account/register?{WITH_NEXT}").click("Continue").sign_in().url == ORDERS


def test_reauthentication_that_an_app_asked_for(site, clock):
    browser, confirm = site.registered(), f"/account/confirm?{WITH_NEXT}"
    clock.advance(HOUR)
    assert Tab(browser, confirm).submit().submit(password="a slip").submit(password=PASSWORD).url == ORDERS
    assert Tab(browser, confirm).click("Cancel").url == ORDERS

    tab = Tab(browser, confirm)
    tab.go("POST", re.search(r'action="(/account/logout[^"]*)"', tab.page.text)[1])
    assert tab.sign_in().url == ORDERS


def test_cancelling_a_reauthentication_does_not_ask_again(site):
    tab = Tab(site.registered(), "/account/confirm?next=/account/security/delete")
    assert tab.click("Cancel").page.request.path == "/account/security"


@pytest.mark.parametrize(
    ("written", "followed"),
    [
        (f"{APP}/završi?q=čaj#ž", f"{APP}/zavr%C5%A1i?q=%C4%8Daj#%C5%BE"),
        (f"{APP}/zavr%C5%A1i", f"{APP}/zavr%C5%A1i"),
        (f" {APP}/my files ", f"{APP}/my%20files"),
        ("HTTP://LocalHost:5173/Orders", f"{APP}/Orders"),
        ("https://app.example:443/a", "https://app.example/a"),
        ("https://bücher.example/a", "https://xn--bcher-kva.example/a"),
        (f"{APP}/?state={'a' * 2500}", f"{APP}/?state={'a' * 2500}"),
        (f"{APP}/orders?state={'a' * 9000}", f"{APP}/orders"),
        (f"{APP}/{'š' * 2500}", f"{APP}/"),
        ("/orders", "http://localhost:8000/orders"),
        ("https://evil.example/završi", "/sso/account/sessions"),
        (f"https://evil.example/{'a' * 9000}", "/sso/account/sessions"),
        ("https://app.example\uff0fevil.example", "/sso/account/sessions"),
    ],
    ids=lambda text: quote(text)[:50],
)
def test_next_as_apps_write_it(make_site, written, followed):
    origins = f"{APP},https://app.example,https://xn--bcher-kva.example,http://localhost:8000"
    browser = make_site(ALLOWED_ORIGINS=origins, PUBLIC_URL="http://localhost:8000/sso").device()
    fields = {"email": EMAIL, "password": PASSWORD}
    answer = browser.send("POST", "/sso/account/register", query_string={"next": written}, data=fields)
    assert answer.location == followed


def test_password_manager_is_led_to_the_form_by_way_of_signing_in(site):
    site.registered()
    tab = Tab(site.device(), "/.well-known/change-password").sign_in()
    assert 'name="current_password"' in tab.page.text
    assert site.device().page("/.well-known/no-such-thing").status_code == 404
