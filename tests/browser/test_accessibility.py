import pytest
from axe_playwright_python.sync_playwright import Axe
from flask import template_rendered
from playwright.sync_api import expect

from tests.browser.scenes import OWNER, VISITOR, Tour, lived_in_site
from tests.support.devices import PASSWORD
from tests.support.receiver import Receiver
from tests.support.servers import ROOT

WCAG_22_AA = ["wcag2a", "wcag2aa", "wcag21a", "wcag21aa", "wcag22aa"]
# 320 pixels is the width at which WCAG asks for no sideways scrolling.
LOOKS = [("light", 1000), ("dark", 320)]
APP_URL = "/account/sessions?from=app"
FRAMES = {"base.html", "fragment.html", "panel.html", "admin/layout.html", "admin/confirm.html"}

_FIND_FAULTS = """async (tags) => {
  const { violations } = await axe.run({ runOnly: tags, resultTypes: ["violations"] });
  const faults = violations.flatMap(({ id, nodes }) => nodes.map((node) => `${id}: ${node.html}`));
  return document.documentElement.scrollWidth > innerWidth ? [...faults, "scrolls sideways"] : faults;
}"""


@pytest.fixture
def site(tmp_path):
    with (
        Receiver() as receiver,
        lived_in_site(tmp_path, APP_URL=APP_URL, USERNAMES="true", **receiver.settings) as lived_in,
    ):
        receiver.answer = lambda _request: 500
        yield lived_in


def faults_of(page):
    if page.get_by_role("link", name="Back to the app").get_attribute("href") != APP_URL:
        yield "no way back to the app"
    yield from wcag_faults_of(page)


def wcag_faults_of(page):
    page.evaluate(Axe().axe_script)
    for scheme, width in LOOKS:
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size({"width": width, "height": 700})
        yield from (f"{scheme}: {fault}" for fault in page.evaluate(_FIND_FAULTS, WCAG_22_AA))


@pytest.mark.long
def test_every_page_meets_wcag_in_both_themes(site, browsers):
    browsers.expect(400, 401, 404)
    shown = set()

    def note(_app, template, **_more):
        shown.add(template.name)

    with template_rendered.connected_to(note, site.app):
        page = browsers(**VISITOR).new_page()
        faults = [f"{stop}, {fault}" for stop in Tour(site, page).stops() for fault in faults_of(page)]

    assert faults == []
    folder = ROOT / "templates"
    pages = [*folder.glob("*.html"), *folder.glob("account/*.html"), *folder.glob("admin/*.html")]
    assert {str(path.relative_to(folder)) for path in pages} - FRAMES == shown


def test_sign_in_and_sign_a_device_out_by_keyboard_alone(site, browsers):
    page = browsers(**VISITOR).new_page()

    def press(*keys):
        for key in keys:
            page.keyboard.press(key)

    Tour(site, page).open("/account/login")
    press("Tab", "Enter", "Tab", "Tab")
    page.keyboard.type(OWNER)
    press("Tab")
    page.keyboard.type(PASSWORD)
    with page.expect_navigation():
        press("Enter")
    # Skip to the content, then past its four links, the first row, and the second row's "Rename".
    press("Tab", "Enter", *["Tab"] * 8)
    expect(page.locator(":focus")).to_have_accessible_description("Safari on iOS")
    press("Enter")

    expect(page.get_by_role("status")).to_have_text("That device is signed out.")
    expect(page.get_by_text("Safari on iOS")).to_have_count(0)
