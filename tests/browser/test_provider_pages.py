"""The pages that only a site with providers has."""

import pytest
from werkzeug import Response

from authapp.methods.providers.visits import client_of
from tests.browser.test_accessibility import APP_URL, faults_of
from tests.support.provider import StandIn
from tests.support.steps import code_for

LONG_LABEL = "International Subsidiary Staff Directory"


def stops(stage, provider, page):
    """Yields a name whenever `page` shows something new."""

    def open_page(path):
        page.goto(f"{stage.auth_url}/account/{path}")
        return path

    def continue_to(path):
        page.get_by_role("button", name="Continue with Acme").click()
        page.wait_for_url(lambda url: url.startswith(f"{stage.auth_url}/account/{path}"))

    yield from map(open_page, ("register", "providers/acme/callback", "login"))
    stage.site.registered("taken@example.com")
    provider.claims = {"email": "taken@example.com"}
    continue_to("providers/acme/callback")
    yield "email address taken"
    page.goto(f"{stage.foreign_url}/blank")
    with page.expect_navigation():
        page.evaluate("(url) => void location.assign(url)", f"{stage.auth_url}/account/providers/acme")
    yield "asked by another site"
    open_page("login?next=/account/sessions")

    provider.claims = {"email": "accounts.payable.department@subsidiary.international.example.com"}
    continue_to("sessions")
    stage.site.sql("UPDATE users SET roles = 'admin'")
    ((link_id, user_id),) = stage.site.sql("SELECT id, user_id FROM provider_links")
    owners = ("sessions", "security", "providers/staff/link", f"security/providers/{link_id}/unlink")
    admins = (f"admin/users/{user_id}", f"admin/users/{user_id}/links/{link_id}/unlink")
    yield from map(open_page, (*owners, *admins, "providers/acme/callback", "confirm"))

    open_page("security/totp")
    page.locator("main button").click()
    page.get_by_label("Code", exact=True).fill(
        code_for(page.locator(".secret").inner_text().replace(" ", ""))
    )
    with page.expect_navigation():
        page.keyboard.press("Enter")
    open_page("confirm")
    continue_to("providers/acme/callback")
    yield "the code after a confirmation"


@pytest.mark.long
def test_they_meet_wcag_in_both_themes(make_stage, listen):
    provider = StandIn(listen)
    names = {"PROVIDERS": "acme,staff", "PROVIDER_STAFF_LABEL": LONG_LABEL}
    stage = make_stage(**provider.settings() | provider.settings("staff", "/staff") | names, APP_URL=APP_URL)
    stage.browsers.expect(400, 409)
    page = stage.browser().new_page()

    faults = [f"{stop}, {fault}" for stop in stops(stage, provider, page) for fault in faults_of(page)]

    client_of.cache_clear()
    assert faults == []


@pytest.mark.long
@pytest.mark.parametrize("javascript", [True, False])
def test_the_back_button_leads_on_after_signing_in_linking_and_confirming(make_stage, listen, javascript):
    provider = StandIn(listen)
    stage = make_stage(**provider.settings())
    account, page = f"{stage.auth_url}/account", stage.browser(java_script_enabled=javascript).new_page()
    # Its session cookie makes Chromium fetch this page again. The provider then sends the browser straight back.
    form = '<link rel="icon" href="data:,"><form method="post"><button>Allow</button></form>'

    def show_form_once():
        provider.spoiled = {}
        return Response(form, mimetype="text/html", headers={"Cache-Control": "no-store"})

    for start, button, onward in [
        (f"login?next={stage.app_url}/welcome", "Continue with Acme", f"{stage.app_url}/welcome"),
        ("providers/acme/link", "Link account", f"{account}/security"),
        ("confirm?next=/account/security/delete", "Continue with Acme", f"{account}/security/delete"),
    ]:
        provider.spoiled = {"authorize": show_form_once}
        page.goto(f"{account}/{start}")
        page.get_by_role("button", name=button).click()
        page.get_by_role("button", name="Allow").click()
        page.wait_for_url(lambda url, onward=onward: url.partition("?")[0] == onward)

        page.go_back()

        assert page.url == onward

    client_of.cache_clear()
    assert stage.network.statuses("GET /account/providers/acme/callback") == [303] * 6
    assert provider.requests.count("token") == 3
