"""The hosted pages in a real browser, alone and beside an app."""

import re

import pytest
from playwright.sync_api import expect

from tests.browser.stage import CREDENTIALS, REFRESH, call_api, sign_in_on_page, wait_for_changes
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.servers import wait_until
from tests.support.site import MINUTE
from tests.support.steps import code_for

with_and_without_javascript = pytest.mark.parametrize(
    "javascript", [True, False], ids=["script", "no script"]
)


def registered_page(stage, **options):
    page = stage.browser(**options).new_page()
    page.goto(f"{stage.auth_url}/account/register")
    sign_in_on_page(page, "Create")
    expect_heading(page, "Your devices")
    return page


def expect_heading(page, text):
    expect(page.get_by_role("heading", level=1)).to_have_text(re.compile(text, re.IGNORECASE))


def expire_access_cookie(page, clock):
    clock.advance(20 * MINUTE)
    page.context.clear_cookies(name="access_token")


def sign_out(page):
    page.get_by_role("banner").get_by_role("button", name="Sign out").click()
    expect_heading(page, "Sign in")


def other_row(page):
    return page.locator("[data-session-id]").filter(has_not_text="This device")


def test_one_browser_signs_the_other_out(stage):
    laptop, phone = registered_page(stage), stage.browser().new_page()
    phone.goto(stage.auth_url)
    sign_in_on_page(phone)
    expect(phone.locator("[data-session-id]")).to_have_count(2)

    other_row(phone).get_by_role("button", name="Sign out").click()
    expect(phone.locator("[data-session-id]")).to_have_count(1)

    laptop.get_by_role("link", name="Activity").click()
    expect(laptop.get_by_role("status")).to_contain_text("This device was signed out")
    sign_in_on_page(laptop)
    expect_heading(laptop, "activity")


@with_and_without_javascript
def test_clicks_after_the_access_cookie_expired(stage, clock, javascript):
    page = registered_page(stage, java_script_enabled=javascript)
    phone = stage.site.signed_in()
    page.reload()

    expire_access_cookie(page, clock)
    other_row(page).get_by_role("button", name="Sign out").click()
    expect(page.get_by_role("status")).to_contain_text("That device is signed out")
    assert outcome(phone.refresh()) == (401, "session_revoked")

    expire_access_cookie(page, clock)
    page.get_by_role("link", name="Activity").click()
    expect_heading(page, "activity")
    assert stage.network.statuses(REFRESH) == [307, 307]
    assert stage.network.statuses("GET /auth/refresh") == [302, 303]


def test_the_fragment_of_a_page_outlasts_signing_in(stage):
    page = registered_page(stage)
    page.context.clear_cookies()
    page.goto(f"{stage.auth_url}/account/activity#main")
    page.get_by_label("Email").fill(EMAIL)
    page.locator("[name=password]").fill(PASSWORD)
    page.get_by_role("button", name="Sign in", exact=True).click()
    page.wait_for_url(f"{stage.auth_url}/account/activity#main")


@with_and_without_javascript
def test_a_link_from_another_site_arrives_signed_in(stage, clock, javascript):
    page = registered_page(stage, java_script_enabled=javascript)
    expire_access_cookie(page, clock)
    target = f"{stage.auth_url}/account/activity?page=1#main"
    page.goto(stage.foreign_url)
    page.set_content(f'<a href="{target}">From a mail</a>')

    page.get_by_role("link").click()

    expect_heading(page, "activity")
    assert page.url == (target if javascript else target.removesuffix("#main"))
    assert stage.network.statuses("GET /auth/refresh") == [200, 302, 303]


def test_back_button_skips_the_detour_and_shows_nothing_after_a_sign_out(stage, clock):
    page = registered_page(stage)
    expire_access_cookie(page, clock)
    page.get_by_role("link", name="Activity").click()
    expect_heading(page, "activity")
    page.evaluate("history.back()")
    expect_heading(page, "Your devices")

    sign_out(page)
    signed_out_url = page.url
    page.evaluate("history.back()")
    expect(page).not_to_have_url(signed_out_url)
    expect_heading(page, "Sign in")
    assert EMAIL not in page.content()


def test_an_app_revived_by_the_back_button_learns_of_a_sign_out(stage, browsers):
    browsers.expect(401)
    tab = stage.signed_in_tab()
    tab.goto(f"{stage.auth_url}/account/sessions")
    sign_out(tab)
    # Playwright loses track of a page that comes out of that cache, so the server is the witness.
    tab.context.new_cdp_session(tab).send("Runtime.evaluate", {"expression": "history.go(-2)"})
    wait_until(lambda: stage.network.statuses(REFRESH) == [401])


def test_the_detour_waits_out_an_outage(stage, browsers, clock):
    browsers.expect(503)
    page = registered_page(stage)
    expire_access_cookie(page, clock)
    stage.site.sql("ALTER TABLE users RENAME TO out_of_reach")
    page.get_by_role("link", name="Activity").click()
    expect(page.get_by_role("main")).to_contain_text("Nobody was signed out")

    stage.site.sql("ALTER TABLE out_of_reach RENAME TO users")
    expect_heading(page, "activity")


def test_the_detour_stops_if_the_access_cookie_does_not_take(stage, browsers):
    browsers.expect(400)
    page = registered_page(stage)
    stage.network.dropped_cookies.add("access_token")
    page.get_by_role("link", name="Activity").click()
    expect(page.get_by_role("main")).to_contain_text("not keeping your sign-in")

    stage.network.dropped_cookies.clear()
    page.reload()
    expect_heading(page, "activity")


def test_the_detour_leads_to_sign_in_when_the_cookie_was_stolen(stage, browsers, clock):
    browsers.expect(401)
    page, thief = registered_page(stage), stage.site.device()
    [thief.refresh_token] = [
        each["value"] for each in page.context.cookies() if each["name"] == "refresh_token"
    ]
    assert outcome(thief.refresh()) == 200
    expire_access_cookie(page, clock)

    page.get_by_role("link", name="Activity").click()
    expect(page.get_by_role("status")).to_contain_text("change your password")
    assert outcome(thief.refresh()) == (401, "session_revoked")


def test_markup_in_a_device_name_stays_text(stage):
    name = '"><img src=x onerror=alert(1)><script>alert(2)</script>{{7*7}}'
    page = registered_page(stage)
    page.get_by_text("Rename").click()
    page.get_by_label("Device name").fill(name)
    page.get_by_role("button", name="Save").click()
    expect(page.get_by_role("heading", level=2)).to_contain_text(name)
    expect(page.get_by_label("Device name")).to_have_value(name)
    expect(page.locator("main img, main script")).to_have_count(0)

    stage.site.signed_in(device_name=name)
    page.get_by_role("link", name="Activity").click()
    expect(page.get_by_role("main")).to_contain_text(name)
    expect(page.locator("main img, main script")).to_have_count(0)


def test_a_double_click_sends_a_form_once(stage):
    page = registered_page(stage)
    page.goto(f"{stage.auth_url}/account/security/totp")
    page.locator("main form button").first.click()
    page.locator("[name=code]").fill(code_for(page.locator(".secret").inner_text().replace(" ", "")))
    route = "POST /account/security/totp/confirm"
    held = stage.network.hold_reply(route)

    with page.expect_console_message(lambda message: message.text == "clicked twice"):
        page.locator("main form button").first.evaluate("""(button) => {
          button.click();
          setTimeout(() => (button.click(), console.log("clicked twice")), 200);
        }""")
    held.release()

    expect_heading(page, "recovery codes")
    assert stage.network.statuses(route) == [200]


def test_pages_tell_an_app_on_their_origin_and_each_other(stage, browsers):
    browsers.expect(401)
    browser = stage.browser()
    app, page, second = stage.tab(browser, origin=stage.auth_url), browser.new_page(), browser.new_page()
    page.goto(f"{stage.auth_url}/account/register")
    sign_in_on_page(page, "Create")
    wait_for_changes(app, EMAIL)
    second.goto(f"{stage.auth_url}/account/activity")

    sign_out(page)
    wait_for_changes(app, EMAIL, "signed_out")
    expect_heading(second, "Sign in")


def test_a_page_follows_an_app_on_its_origin(stage, browsers):
    browsers.expect(401)
    app = stage.signed_in_tab(origin=stage.auth_url)
    page = app.context.new_page()
    page.goto(f"{stage.auth_url}/account/activity")
    page.evaluate("new BroadcastChannel(`authapp ${origin}`).onmessage = () => (window.heard = true), 0")

    app.evaluate("(fields) => auth.login(fields)", CREDENTIALS)
    wait_until(lambda: page.evaluate("window.heard"))
    expect_heading(page, "activity")
    app.evaluate("(fields) => auth.register(fields)", {**CREDENTIALS, "email": "bob@example.com"})
    expect(page.get_by_role("banner")).to_contain_text("bob@example.com")
    app.evaluate("auth.logout()")
    expect_heading(page, "Sign in")


def test_a_page_that_was_loading_during_a_sign_out_still_follows(stage, browsers):
    browsers.expect(401)
    app = stage.signed_in_tab(origin=stage.auth_url)
    page, script = app.context.new_page(), stage.network.hold_reply("GET /static/authapp-pages.js")
    page.goto(f"{stage.auth_url}/account/activity", wait_until="commit")
    script.wait()
    app.evaluate("auth.logout()")
    script.release()
    expect_heading(page, "Sign in")


def test_the_hosted_page_leads_back_to_an_app_on_another_origin(stage):
    tab = stage.tab(stage.browser())
    tab.goto(tab.evaluate("auth.registerUrl({ next: '/orders?q=caf\u00e9 au lait&n=2#top' })"))
    sign_in_on_page(tab, "Create")
    tab.wait_for_url(f"{stage.app_url}/orders?q=caf%C3%A9%20au%20lait&n=2#top")
    stage.start_client(tab)

    assert call_api(tab) == 200
    for _ in range(2):
        tab.evaluate("auth.restore()")
    assert len(stage.network.to("OPTIONS /auth/refresh")) == 1
