"""Every way of signing in binds its session."""

import pytest

import authapp
from authapp.methods.providers.visits import client_of
from tests.binding.steps import MISSING, is_shown_as_bound
from tests.support.authenticator import with_passkey
from tests.support.binding import ORIGIN, Browser, Chrome
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.provider import StandIn, set_out
from tests.support.site import token_in
from tests.support.steps import code_for, enrol, field_of, login_with_code


def elsewhere(site):
    browser = Browser(site.app)
    browser.register()
    return browser


def registration_page(_site, browser):
    browser.submit("/account/register", email=EMAIL, password=PASSWORD)


def password(site, browser):
    elsewhere(site)
    browser.login(remember=False)


def second_step(site, browser):
    secret, _codes = enrol(elsewhere(site))
    login_with_code(browser, code_for(secret))


def recovery_code_on_the_page(site, browser):
    _secret, codes = enrol(elsewhere(site))
    asked = browser.submit("/account/login", email=EMAIL, password=PASSWORD)
    browser.submit("/account/login/code", mfa_token=field_of(asked, "mfa_token"), code=codes[0])


def invitation(site, browser):
    with site.app.app_context():
        authapp.invite_user(EMAIL)
    browser.call(
        "POST", "/auth/invitations/accept", {"token": token_in(site.take_mail()[-1]), "password": PASSWORD}
    )


def passkey(site, browser):
    with_passkey(elsewhere(site), origin=ORIGIN).sign_in(browser)


def the_hosts_word(site, browser):
    site.app.post("/vouch")(lambda: authapp.start_session(EMAIL).to_response())
    elsewhere(site)
    browser.send("POST", "/vouch")


def assert_is_bound(browser, clock):
    thief = browser.copied()
    clock.advance(60)
    assert outcome(thief.refresh()) == MISSING
    assert is_shown_as_bound(browser)


@pytest.mark.parametrize(
    "way_in",
    [
        registration_page,
        password,
        second_step,
        recovery_code_on_the_page,
        invitation,
        passkey,
        the_hosts_word,
    ],
)
def test_the_session_is_bound(site, clock, way_in):
    way_in(site, browser := Chrome(site.app))
    assert_is_bound(browser, clock)


def test_a_session_from_a_provider_is_bound(make_site, listen, clock, request):
    # A later stand-in may get the same port.
    request.addfinalizer(client_of.cache_clear)
    provider = StandIn(listen)
    browser = Chrome(make_site(**provider.settings()).app)
    browser.visit(provider.approve(set_out(browser)).removeprefix(ORIGIN))
    assert_is_bound(browser, clock)
