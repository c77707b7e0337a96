"""The pages inside a host's layout, in Chromium."""

import contextlib
import secrets

import pytest
from axe_playwright_python.sync_playwright import Axe
from flask import g
from playwright.sync_api import expect

from tests.browser.test_accessibility import _FIND_FAULTS, WCAG_22_AA
from tests.browser.test_passkeys import NO_AUTOFILL, expect_heading, press
from tests.browser.virtual_authenticator import VirtualAuthenticator
from tests.support.devices import EMAIL, PASSWORD
from tests.support.layouts import TEMPLATES, Shop
from tests.support.servers import free_port, serving
from tests.support.steps import forgot, last_mail, page_behind

pytestmark = pytest.mark.long

STRUCTURE = ["landmark-one-main", "landmark-no-duplicate-main", "page-has-heading-one", "heading-order"]
# Everything about how the elements that match a selector look, but for variables and what is inherited for phones.
_STYLES = """(selector) => [...document.querySelectorAll(selector)].map((element) => {
  const style = getComputedStyle(element);
  const names = [...style].filter((name) => !/^-|text-size-adjust/.test(name));
  return names.map((name) => `${element.localName} ${name}: ${style.getPropertyValue(name)}`);
}).flat()"""


@pytest.fixture
def serve(settings, clock, tmp_path, browsers):
    with contextlib.ExitStack() as stack:

        def serve(layout, is_dark=False, templates=None, **more):
            port = free_port()
            given = {"LAYOUT": layout, "PUBLIC_URL": f"http://localhost:{port}", "ACCESS_LOG": "off", **more}
            shop = Shop({**settings, **given}, tmp_path, templates, IS_DARK=is_dark)
            shop.url = given["PUBLIC_URL"]
            stack.enter_context(contextlib.closing(shop))
            stack.enter_context(serving(shop.app, port))
            stack.callback(browsers.close)
            return shop

        yield serve


def send(page, password=PASSWORD):
    page.locator("#authapp [name=email]").fill(EMAIL)
    page.locator("#authapp [name=password]").fill(password)
    with page.expect_navigation():
        page.locator("#authapp button.primary").click()


def opened(browsers, url, **options):
    page = browsers(**options).new_page()
    page.goto(url)
    return page


@pytest.mark.parametrize("is_dark", [False, True])
@pytest.mark.parametrize("layout", ["bootstrap.html", "plain.html"])
def test_the_pages_meet_wcag_whatever_the_systems_colours(serve, browsers, layout, is_dark):
    browsers.expect(400)
    shop = serve(layout, is_dark)
    options = {"color_scheme": "light" if is_dark else "dark", "viewport": {"width": 320, "height": 700}}
    page = opened(browsers, f"{shop.url}/account/register", **options)

    def faults():
        expect(page.locator("#authapp")).to_have_css("color-scheme", "dark" if is_dark else "light")
        page.evaluate(Axe().axe_script)
        return page.evaluate(_FIND_FAULTS, WCAG_22_AA) + page.evaluate(_FIND_FAULTS, STRUCTURE)

    send(page, "password1")
    assert faults() == []
    send(page)
    for path in ("sessions", "security?notice=name_changed", "activity", "login?prompt=login"):
        page.goto(f"{shop.url}/account/{path}")
        assert faults() == [], path


def test_neither_sides_styles_reach_the_other(serve, browsers):
    shop = serve("bootstrap.html")
    page = opened(browsers, f"{shop.url}/")
    theirs = page.evaluate(_STYLES, "footer *")
    page.goto(f"{shop.url}/account/register")
    send(page)
    assert page.evaluate(_STYLES, "footer *") == theirs

    # What the fragment takes from the layout on purpose.
    page.add_style_tag(content="body { font-family: serif; color: #000; margin: 0 } main { width: 800px }")
    for selector in (".card", ".row", ".lead", ".badge", "label", "button"):
        assert page.locator(f"#authapp {selector}").count() > 0
    with_bootstrap = page.evaluate(_STYLES, "#authapp *")
    page.locator("link[href*=bootstrap]").evaluate("(link) => link.remove()")
    assert page.evaluate(_STYLES, "#authapp *") == with_bootstrap

    page.add_style_tag(content="html { font-size: 10px } #main h1, h1 { font-size: 3px }")
    expect(page.get_by_role("heading", level=1)).to_have_css("font-size", "26px")


def test_the_colours_follow_a_switch_and_need_no_javascript(serve, browsers):
    light, dark = "rgb(42, 86, 214)", "rgb(147, 176, 255)"
    shop = serve("bootstrap.html", is_dark=True)
    page = opened(browsers, f"{shop.url}/account/login")
    expect(page.locator("button.primary")).to_have_css("background-color", dark)
    page.evaluate("document.documentElement.dataset.bsTheme = 'light'")
    expect(page.locator("button.primary")).to_have_css("background-color", light)

    page = opened(browsers, f"{shop.url}/account/login", java_script_enabled=False)
    expect(page.locator("button.primary")).to_have_css("background-color", dark)
    page.goto(f"{serve('plain.html', is_dark=True).url}/account/login")
    expect(page.locator("#authapp")).to_have_css("background-color", "rgb(245, 246, 248)")
    expect(page.get_by_text("Password", exact=True)).to_have_css("color", "rgb(25, 28, 34)")


def test_a_themes_styles_apply_to_the_fragment_alone(serve, browsers, tmp_path):
    (static := tmp_path / "theme/static").mkdir(parents=True)
    (static / "authapp-theme.css").write_text(
        ":root { --accent: #0a6b54 } body { letter-spacing: 1px } .card { border-radius: 0 }"
        "@media (prefers-color-scheme: dark) { :root { --accent: #6fd9bb } }"
    )
    shop = serve("bootstrap.html", THEME_DIR=static.parent)
    page = opened(browsers, f"{shop.url}/account/login", color_scheme="dark")
    expect(page.locator("button.primary")).to_have_css("background-color", "rgb(10, 107, 84)")
    for where, radius, spacing in (("#authapp", "0px", "1px"), ("footer", "6px", "normal")):
        expect(page.locator(f"{where} .card")).to_have_css("border-radius", radius)
        expect(page.locator(f"{where} .card")).to_have_css("letter-spacing", spacing)
    page.evaluate("document.documentElement.dataset.bsTheme = 'dark'")
    expect(page.locator("button.primary")).to_have_css("background-color", "rgb(111, 217, 187)")


def test_passkeys_and_the_apps_script_work_under_a_policy_of_nonces(serve, browsers):
    extra = '<script nonce="{{ g.nonce }}">window.hasRun = true</script><input name="email" title="News">'
    shop = serve(
        "own.html", templates={"own.html": TEMPLATES["plain.html"].replace("<nav>", f"{extra}<nav>")}
    )
    shop.app.before_request(lambda: setattr(g, "nonce", secrets.token_urlsafe()))

    @shop.app.after_request
    def add_policy(response):
        policy = f"default-src 'nonce-{g.nonce}'; connect-src 'self'; img-src data:"
        response.headers["Content-Security-Policy"] = policy
        return response

    page = browsers().new_page()
    page.add_init_script(f"if (isSecureContext) {{ {NO_AUTOFILL} }}")
    VirtualAuthenticator(page)
    page.goto(f"{shop.url}/account/register")
    send(page)
    press(page, "Security", "link")
    press(page, "Add a passkey")
    expect(page.locator(".codes")).to_be_visible()
    assert page.evaluate("window.hasRun") is None
    press(page, "I have saved them", "link")

    press(page, "Leave", "link")
    press(page, "Enter", "link")
    expect(page.get_by_role("button", name="Show password")).to_have_css("border-radius", "8px")
    assert page.evaluate("window.hasRun") is True
    assert page.get_by_title("News").get_attribute("autocomplete") is None
    press(page, "Sign in with a passkey")
    expect(page.locator("#who")).to_have_text(f"Hello, {EMAIL}")


def test_the_apps_scripts_cannot_read_a_mailed_link_on_the_next_page(serve, browsers):
    shop = serve("plain.html")
    forgot(shop.registered(), EMAIL)
    link = page_behind(last_mail(shop))
    visible = "[document.referrer, navigation.activation.from?.url, ...navigation.entries().map((each) => each.url)]"
    page = opened(browsers, shop.url + link)

    page.locator(".brand").click()
    expect(page.locator("#who")).to_have_text("Enter")
    assert "token" not in str(page.evaluate(visible))

    page.goto(shop.url + link)
    page.locator("[type=password]").fill("a different staple")
    page.locator("button.primary").click()
    expect_heading(page, "Sign in")
    expect(page.locator("#authapp .notice")).to_contain_text("Your password is changed")
    assert "token" not in str(page.evaluate(visible))


def test_the_layouts_referrer_tag_does_not_override_our_policy(serve, browsers):
    head = TEMPLATES["head.html"] + '<meta name="referrer" content="no-referrer">'
    shop = serve("plain.html", templates={"head.html": head})
    page = opened(browsers, f"{shop.url}/account/register")
    send(page)
    assert page.evaluate("document.referrer") == f"{shop.url}/account/register"
