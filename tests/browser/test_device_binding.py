"""Device binding in a real Chromium over https, with software keys and its signing quota on."""

import base64
import contextlib
import hashlib
import ssl

import pytest
import requests
import trustme
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from playwright.sync_api import expect
from werkzeug import Response
from werkzeug.utils import redirect

import authapp
from tests.browser.stage import _BLANK, _START_CLIENT, CREDENTIALS, Network, sign_in_on_page
from tests.page_session.conftest import HostSite
from tests.support.binding import REGISTER, Browser
from tests.support.browser import _DISABLED_FEATURES
from tests.support.devices import EMAIL
from tests.support.servers import find_program, free_port, serving, wait_until

pytestmark = pytest.mark.long

_FEATURES = "DeviceBoundSessions,EnableBoundSessionCredentialsSoftwareKeysForManualTesting"


class Scene:
    """A host app that mounts authapp under `prefix`, an app on another origin, and one browser profile."""

    def __init__(self, stack, browser_type, folder, settings, prefix):
        self._browser_type, self._folder, self.prefix, self.browser = browser_type, folder, prefix, None
        port, app_port = free_port(), free_port()
        self.origin, self.app_origin = f"https://localhost:{port}", f"https://localhost:{app_port}"
        self.url = self.origin + prefix
        own = {"PUBLIC_URL": self.url, "ALLOWED_ORIGINS": self.app_origin, "DEVICE_BINDING": "enforce"}
        own |= {"ACCESS_LOG": "off", "REFRESH_GRACE": 30}
        self.site = stack.enter_context(contextlib.closing(HostSite(settings | own, {})))
        self.network, tls = Network(self.site.app), self._make_certificate()
        for app, its_port in ((self.network, port), (Response(_BLANK, mimetype="text/html"), app_port)):
            stack.enter_context(serving(app, its_port, tls))
        stack.callback(lambda: self.browser and self.browser.close())

    def _make_certificate(self):
        authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.cert_pem.write_to_path(self._folder / "ca.pem")
        certificate = authority.issue_cert("localhost", "127.0.0.1")
        certificate.configure_cert(tls)
        key = x509.load_pem_x509_certificate(certificate.cert_chain_pems[0].bytes()).public_key()
        spki = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
        self._pin = base64.b64encode(hashlib.sha256(spki).digest()).decode()
        return tls

    def start_browser(self):
        """Or start it again, on the same profile. Returns its tab."""
        if self.browser:
            self.browser.close()
        flags = [f"--enable-features={_FEATURES}", f"--ignore-certificate-errors-spki-list={self._pin}"]
        self.browser = self._browser_type.launch_persistent_context(
            self._folder / "profile",
            executable_path=find_program("chromium"),
            args=["--disable-gpu", "--disable-quic", f"--disable-features={_DISABLED_FEATURES}", *flags],
        )
        self.browser.set_default_timeout(60_000)
        return self.browser.pages[0]

    def route(self, name):
        return f"POST {self.prefix}/auth/binding/{name}"

    def wait_until_bound(self, page):
        """Chrome gets its first proof alongside a request, once it has registered its key."""

        def is_bound():
            self.let_proof_expire()
            page.evaluate(
                "(url) => fetch(url, { mode: 'no-cors', credentials: 'include' }).then(() => {}, () => {})",
                f"{self.url}/auth/profile",
            )
            return self.site.sql("SELECT id FROM sessions WHERE bound_at IS NOT NULL AND ended_at IS NULL")

        wait_until(lambda: self.network.statuses(self.route("register")))
        wait_until(is_bound)

    def let_proof_expire(self):
        self.browser.clear_cookies(name="__Host-device_proof")

    def thief(self):
        http = requests.Session()
        http.trust_env, http.verify = False, str(self._folder / "ca.pem")
        for cookie in self.browser.cookies():
            http.cookies.set(cookie["name"], cookie["value"], domain="localhost.local", path=cookie["path"])
        return http

    def incidents(self):
        return [detail for kind, detail in self.site.events() if kind == "cookies_copied"]

    def end_reasons(self):
        return [reason for (reason,) in self.site.sql("SELECT end_reason FROM sessions ORDER BY created_at")]


@pytest.fixture
def make_scene(chromium, settings, clock, tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda prefix="": Scene(stack, chromium.browser_type, tmp_path, settings, prefix)


def opens_notes(page, scene):
    page.goto(f"{scene.origin}/notes")
    expect(page.locator("h1")).to_have_text(f"Notes for {EMAIL}")


def test_a_copy_of_the_cookies_is_useless_and_the_owner_carries_on(make_scene, clock):
    scene = make_scene()
    page = scene.start_browser()
    page.goto(f"{scene.url}/account/register")
    sign_in_on_page(page, "Create account")
    scene.wait_until_bound(page)
    opens_notes(page, scene)
    slow, quick = scene.thief(), scene.thief()
    assert quick.post(f"{scene.url}/auth/refresh").status_code == 200, "a proof still lasts for a moment"

    clock.advance(60)
    for thief in (slow, quick):
        assert thief.get(f"{scene.url}/auth/gate").status_code == 401
        for path in ("/notes", "/account/sessions"):
            assert "/account/login" in thief.get(scene.url + path).url
        for method in ("POST", "DELETE"):
            assert (
                thief.request(method, f"{scene.url}/auth/refresh").json()["error"] == "session_proof_missing"
            )

    scene.browser.clear_cookies(name="__Host-access_token")
    page.goto(f"{scene.url}/account/sessions")
    expect(page.locator("[data-bound]")).to_contain_text("Tied to its device")
    expect(page.locator("[data-event=cookies_copied]")).to_be_visible()
    assert scene.incidents() == ["refused", "taken_back"]

    page = scene.start_browser()
    clock.advance(86400)
    opens_notes(page, scene)
    assert scene.end_reasons() == [None]

    clock.advance(1)
    page.goto(f"{scene.url}/account/login?prompt=login")
    sign_in_on_page(page)
    wait_until(lambda: scene.network.statuses(scene.route("register")) == [200, 200])
    assert scene.end_reasons() == ["replaced", None]

    scene.wait_until_bound(page)
    clock.advance(55)
    assert page.evaluate("fetch('/auth/refresh', { method: 'DELETE' }).then((reply) => reply.status)") == 204
    assert scene.end_reasons() == ["replaced", "signed_out"]


def test_an_app_on_another_origin_is_never_signed_out(make_scene, clock):
    scene = make_scene("/sso")
    page, proving = scene.start_browser(), scene.route("prove")
    page.goto(scene.app_origin)
    page.evaluate(_START_CLIENT, {"baseUrl": scene.url})
    page.evaluate("(credentials) => auth.register(credentials)", CREDENTIALS)
    scene.wait_until_bound(page)

    def restore():
        return page.evaluate("auth.restore().then((user) => user?.email, (error) => error.code)")

    # More proofs than Chrome would sign. In turn the browser knows that its proof is over, and does not.
    for number in range(8):
        clock.advance(55 if number % 2 else 11)
        if not number % 2:
            scene.let_proof_expire()
        assert restore() == EMAIL, number
    assert scene.network.statuses(proving).count(200) >= 8

    ten_at_once = """(url) => Promise.all(Array.from({ length: 10 }, () =>
      fetch(url, { method: "POST", credentials: "include" }).then((reply) => reply.status)))"""
    for _ in range(3):
        clock.advance(55)
        assert page.evaluate(ten_at_once, f"{scene.url}/auth/refresh") == [200] * 10

    network = scene.network
    for spoiled, how in ((network.losing, {proving}), (network.intercepted, {proving: ("Down", 502, {})})):
        spoiled.update(how)
        clock.advance(55)
        assert restore() == "session_proof_delayed"
        spoiled.clear()
        wait_until(lambda: restore() == EMAIL)

    def restore_with_a_new_challenge():
        clock.advance(330)
        return restore()

    assert {restore_with_a_new_challenge() for _ in range(7)} == {EMAIL, "session_proof_delayed"}, "the quota"
    assert (page.evaluate("changes"), scene.incidents(), scene.end_reasons()) == ([EMAIL], [], [None])


def test_a_sign_in_that_ends_a_trip_to_another_site_is_bound_too(make_scene, clock):
    scene = make_scene()
    scene.site.app.get("/callback")(lambda: authapp.start_session(EMAIL).set_cookies(redirect("/notes")))
    Browser(scene.site.app).register()
    page = scene.start_browser()

    def follow_link_from_another_site(path):
        page.goto(scene.app_origin.replace("localhost", "127.0.0.1"))
        page.evaluate("(url) => location.assign(url)", scene.origin + path)
        expect(page.locator("h1")).to_have_text(f"Notes for {EMAIL}")

    follow_link_from_another_site("/callback")
    scene.wait_until_bound(page)
    for browser_knows in (True, False):
        clock.advance(60)
        if browser_knows:
            scene.let_proof_expire()
        follow_link_from_another_site("/notes")
    assert scene.incidents() == []


def test_a_registration_that_is_cut_short_leaves_an_unbound_session(make_scene, clock):
    scene = make_scene()
    whole = scene.site.app.wsgi_app

    def cutting_short(environ, start_response):
        body = whole(environ, start_response)
        return [b"".join(body)[:20]] if environ["PATH_INFO"] == REGISTER else body

    scene.site.app.wsgi_app = cutting_short
    page = scene.start_browser()
    page.goto(f"{scene.url}/account/register")
    sign_in_on_page(page, "Create account")
    wait_until(lambda: any("device_proof" in each["name"] for each in scene.browser.cookies()))
    for seconds in (60, 86400):
        clock.advance(seconds)
        opens_notes(page, scene)
    assert scene.site.sql("SELECT bound_at FROM sessions WHERE binding_key IS NOT NULL") == [(None,)]
    assert (scene.incidents(), scene.end_reasons()) == ([], [None])
