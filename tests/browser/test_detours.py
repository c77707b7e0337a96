"""What a real browser does with other tabs, twin cookies, tracing headers, mailed links and a dev server."""

from playwright.sync_api import expect
from werkzeug import Request, Response

from tests.browser.stage import REFRESH, serving, sign_in_on_page
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.servers import free_port
from tests.support.site import MINUTE, link_in
from tests.support.steps import last_mail


def test_refresh_in_another_tab_does_not_undo_a_reauthentication_on_the_pages(stage, clock):
    app = stage.signed_in_tab()
    clock.advance(11 * MINUTE)
    page = app.context.new_page()
    page.goto(f"{stage.auth_url}/account/security/email")
    under_way = stage.network.hold_reply(REFRESH)
    app.evaluate("void (window.restored = auth.restore())")
    under_way.wait()

    page.locator("[name=password]").fill(PASSWORD)
    page.get_by_role("button", name="Confirm").click()
    page.wait_for_url("**/account/security/email")
    under_way.release()
    app.evaluate("restored")

    page.locator("[name=email]").fill("new@example.com")
    page.get_by_role("button", name="Send the link").click()
    expect(page.get_by_role("status")).to_contain_text("Open the link we sent")


def test_reauthentication_in_the_client_outlives_every_tabs_refresh_but_is_no_thiefs(stage, clock):
    tab, thief = stage.signed_in_tab(), stage.site.device()
    clock.advance(11 * MINUTE)
    tab.evaluate("(password) => auth.reauthenticate({ password })", PASSWORD)

    other = stage.restored_tab(tab.context)
    tab.evaluate("auth.restore()")
    assert all(each.evaluate("auth.totp.begin()")["secret"] for each in (tab, other))

    [thief.refresh_token] = [
        each["value"] for each in tab.context.cookies() if each["name"] == "refresh_token"
    ]
    thief.refresh()
    assert outcome(thief.call("POST", "/auth/totp")) == (403, "reauthentication_required")


def test_mailed_link_leads_back_to_the_app_in_another_browser(stage):
    tab = stage.signed_in_tab()
    tab.evaluate("(email) => auth.password.forgot({ email, next: '/završi?a=1#b' })", EMAIL)

    phone = stage.browser().new_page()
    phone.goto(link_in(last_mail(stage.site)))
    phone.locator("[name=new_password]").fill(PASSWORD)
    phone.get_by_role("button", name="Save password").click()
    expect(phone.get_by_role("status")).to_contain_text("Your password is changed")
    sign_in_on_page(phone)
    phone.wait_for_url(f"{stage.app_url}/zavr%C5%A1i?a=1#b")


def test_twin_cookies_and_tracing_headers_do_no_harm(stage, clock):
    tab = stage.signed_in_tab()
    tab.context.add_cookies([{**each, "path": "/auth"} for each in tab.context.cookies()])
    for _ in range(2):
        clock.advance(MINUTE)
        assert tab.evaluate("auth.restore()")["email"] == EMAIL

    traced = """(url) => auth.fetch(url, { headers: { "sentry-trace": "1", baggage: "a=b" } }).then((r) => r.status)"""
    assert tab.evaluate(traced, f"{stage.auth_url}/auth/profile") == 200


def test_dev_server_proxies_the_api_and_the_pages_with_no_setting(stage):
    @Request.application
    def dev_server(request):
        if not request.path.startswith(("/auth/", "/account/", "/static/")):
            return Response('<!doctype html><link rel="icon" href="data:,">', mimetype="text/html")
        # As Vite does by default: Host becomes the target's, and Origin stays.
        environ = {**request.environ, "HTTP_HOST": stage.auth_url.removeprefix("http://")}
        return Response.from_app(stage.site.app, environ, buffered=True)

    port = free_port()
    origin = f"http://localhost:{port}"
    with serving(dev_server, port):
        tab = stage.tab(stage.browser(), origin, baseUrl=origin)
        tab.goto(tab.evaluate("auth.registerUrl()"))
        sign_in_on_page(tab, "Create")
        tab.wait_for_url(f"{origin}/blank")
        stage.start_client(tab, baseUrl=origin)
        assert tab.evaluate("auth.restore()")["email"] == EMAIL
