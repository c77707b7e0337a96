"""Against npm's oidc-provider. It is on 127.0.0.1 and authapp on localhost, which are two sites to a browser."""

import pytest
import requests
from playwright.sync_api import expect

from authapp.methods.providers.visits import client_of
from tests.browser.stage import CREDENTIALS
from tests.support import npm
from tests.support.devices import EMAIL
from tests.support.servers import ROOT, Server, find_program, free_port
from tests.support.site import HOUR

pytestmark = pytest.mark.long
with_and_without_javascript = pytest.mark.parametrize("javascript", [True, False])


class OidcProvider(Server):
    def __init__(self, port, redirect_uri, log_path):
        self.url, self._arguments, self._log_path = f"http://127.0.0.1:{port}", (port, redirect_uri), log_path

    def start(self):
        npm.package("oidc-provider")
        script = ROOT / "tests/node/oidc-provider.mjs"
        self.launch([find_program("node"), script, *self._arguments], self._log_path)
        return self.wait_until_ready(lambda: requests.get(f"{self.url}/jwks", timeout=60).ok, [OSError])


@pytest.fixture
def stage(make_stage, tmp_path):
    port = free_port()
    stage = make_stage(
        PROVIDERS="acme",
        PROVIDER_ACME_ISSUER=f"http://127.0.0.1:{port}",
        PROVIDER_ACME_CLIENT_ID="authapp",
        PROVIDER_ACME_CLIENT_SECRET="a+secret/with:odd%signs",
    )
    with OidcProvider(port, f"{stage.auth_url}/account/providers/acme/callback", tmp_path / "provider.log"):
        yield stage
    client_of.cache_clear()


@pytest.fixture(autouse=True)
def clock():
    """The real one, since the provider cannot be told of another."""


def press(page, name):
    page.get_by_role("button", name=name).or_(page.get_by_role("link", name=name)).click()


def allow(page, login="ada"):
    page.get_by_label("Acme login").fill(login)
    press(page, "Allow")


def at_provider(stage, browser, next_path="/account/security"):
    page = browser.new_page()
    page.goto(f"{stage.auth_url}/account/login?next={next_path}")
    press(page, "Continue with Acme")
    expect(page.get_by_label("Acme login")).to_be_visible()
    return page


@with_and_without_javascript
def test_register_confirm_afresh_and_delete(stage, javascript):
    page = stage.browser(java_script_enabled=javascript).new_page()
    page.goto(f"{stage.auth_url}/account/register")
    press(page, "Continue with Acme")
    allow(page)
    expect(page.get_by_text("with Acme")).to_be_visible()

    stage.site.sql("UPDATE sessions SET created_at = created_at - :age", age=2 * HOUR)
    page.context.clear_cookies(name="access_token")
    page.goto(f"{stage.auth_url}/account/security")
    expect(page.get_by_text("<b>ada</b>")).to_be_visible()
    press(page, "Delete account")
    press(page, "Continue with Acme")
    # The provider asks again, though it has a session.
    allow(page)
    page.get_by_role("button", name="Delete").click()

    expect(page.get_by_role("status")).to_have_text("Your account and its data are deleted.")


@with_and_without_javascript
def test_an_existing_account_is_linked_after_its_password(stage, javascript):
    stage.browsers.expect(409)
    stage.site.device().register(**CREDENTIALS)
    page = at_provider(stage, stage.browser(java_script_enabled=javascript), f"{stage.app_url}/welcome")
    allow(page)

    press(page, "Sign in and link")
    page.locator("[name=email]").fill(EMAIL)
    page.locator("[name=password]").fill(CREDENTIALS["password"])
    page.keyboard.press("Enter")
    press(page, "Link account")

    page.wait_for_url(f"{stage.app_url}/welcome")
    page.goto(f"{stage.auth_url}/account/security")
    press(page, "Unlink")
    page.get_by_role("button", name="Unlink").click()
    expect(page.get_by_text("You have linked none.")).to_be_visible()


def test_a_single_page_app_comes_back_signed_in(stage):
    page = stage.tab(stage.browser())
    page.evaluate("location.assign(auth.providerUrl('acme', { next: '/blank?tab=2#top' }))")
    allow(page)

    page.wait_for_url(f"{stage.app_url}/blank?tab=2#top")
    stage.start_client(page)
    assert page.evaluate("auth.restore()")["email"] == EMAIL


@with_and_without_javascript
def test_a_link_is_finished_without_the_strict_cookie_or_the_page_cookie(stage, javascript):
    stage.site.device().register(**CREDENTIALS)
    page = stage.browser(java_script_enabled=javascript).new_page()
    page.goto(f"{stage.auth_url}/account/login?next=/account/security")
    page.locator("[name=email]").fill(EMAIL)
    page.locator("[name=password]").fill(CREDENTIALS["password"])
    page.keyboard.press("Enter")
    press(page, "Link Acme")
    expect(page.get_by_label("Acme login")).to_be_visible()
    page.context.clear_cookies(name="access_token")

    allow(page)

    expect(page.get_by_text("That account is linked")).to_be_visible()
    assert stage.end_reasons() == ["live", "live"]


def test_two_tabs_each_finish_their_own_trip(stage):
    browser = stage.browser()
    first, second = (at_provider(stage, browser, f"{stage.app_url}/{name}") for name in ("first", "second"))

    for page, name in ((first, "first"), (second, "second")):
        allow(page)
        page.wait_for_url(f"{stage.app_url}/{name}")

    assert stage.end_reasons() == ["live", "replaced"]
    assert [cookie for cookie in browser.cookies() if cookie["name"].startswith("provider_")] == []


def test_a_refusal_leads_back_and_a_foreign_page_has_to_ask(stage):
    stage.browsers.expect(403)
    page = stage.browser().new_page()
    page.goto(f"{stage.foreign_url}/blank")
    page.evaluate("(url) => location.assign(url)", f"{stage.auth_url}/account/providers/acme")
    expect(page.get_by_text("Go on only if you meant to.")).to_be_visible()

    press(page, "Continue with Acme")
    press(page, "Deny")
    press(page, "Back to sign-in")

    page.get_by_label("Stay signed in").uncheck()
    press(page, "Continue with Acme")
    allow(page)
    expect(page.get_by_text("with Acme")).to_be_visible()
    assert stage.site.sql("SELECT remember FROM sessions") == [(False,)]


def test_a_start_under_another_host_name_leads_to_the_right_one(stage):
    stage.browsers.expect(400)
    page = stage.browser().new_page()
    page.goto(f"{stage.auth_url.replace('localhost', '127.0.0.1')}/account/login?next=/account/security")

    press(page, "Continue with Acme")
    press(page, "Go there")
    press(page, "Continue with Acme")
    allow(page)

    page.wait_for_url(f"{stage.auth_url}/account/security")
