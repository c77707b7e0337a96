"""gunicorn behind a real nginx that ends TLS: at the root, and under a sub-path as the client's docs set it up."""

import contextlib
import re
import socket
from types import SimpleNamespace

import pytest
import trustme
from playwright.sync_api import expect, sync_playwright
from requests.adapters import HTTPAdapter

from tests.browser.stage import sign_in_on_page
from tests.support.browser import Browsers, launch_chromium
from tests.support.devices import EMAIL, RemoteDevice, outcome
from tests.support.nginx import Nginx
from tests.support.servers import GUNICORN, ROOT, Node, find_program, free_port, wait_until

_APP = '<!doctype html><title>App</title><link rel="icon" href="data:,">'


@contextlib.contextmanager
def behind_nginx(folder, prefix, strips_prefix=False):
    find_program("nginx")
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "site.pem")
    origin = f"https://127.0.0.1:{port}"
    settings = {"PUBLIC_URL": origin + prefix, "ALLOWED_ORIGINS": origin, "TRUSTED_PROXIES": 1}
    node = Node(folder, {**settings, "WEB_CONCURRENCY": 1, "BCRYPT_ROUNDS": 4}, GUNICORN)

    location = re.search(r"```nginx\n(.*?)```", (ROOT / "docs/browser-client.md").read_text(), re.DOTALL)[1]
    location = location.replace("/sso/", f"{prefix}/").replace(":8000", f":{node.port}{'/' * strips_prefix}")
    site = f"""server {{
        listen 127.0.0.1:{port} ssl;
        ssl_certificate {folder}/site.pem;
        ssl_certificate_key {folder}/site.pem;
        location = /app {{ default_type text/html; return 200 '{_APP}'; }}
        {location}
    }}"""
    with node, Nginx(folder, port, site):
        yield SimpleNamespace(origin=origin, prefix=prefix, url=origin + prefix, ca=str(folder / "ca.pem"))


@pytest.fixture(scope="module")
def at_root(tmp_path_factory):
    with behind_nginx(tmp_path_factory.mktemp("root"), "") as proxy:
        yield proxy


@pytest.fixture(scope="module")
def under_path(tmp_path_factory):
    with behind_nginx(tmp_path_factory.mktemp("path"), "/sso") as proxy:
        yield proxy


@pytest.fixture(scope="module")
def under_stripped_path(tmp_path_factory):
    with behind_nginx(tmp_path_factory.mktemp("stripped"), "/auth", strips_prefix=True) as proxy:
        yield proxy


class FromIp(HTTPAdapter):
    def __init__(self, ip):
        self._ip = ip
        super().__init__()

    def init_poolmanager(self, *arguments, **options):
        super().init_poolmanager(*arguments, **options, source_address=(self._ip, 0))


def device(proxy, ip="127.0.0.1"):
    with socket.socket() as probe:
        try:
            probe.bind((ip, 0))
        except OSError:
            pytest.skip(f"this system's loopback has no {ip}")
    remote = RemoteDevice(proxy.url)
    remote.http.verify = proxy.ca
    remote.http.mount("https://", FromIp(ip))
    return remote


def test_each_client_has_its_true_ip_address_and_its_own_limits(at_root):
    owner, stranger = device(at_root, "127.0.0.2"), device(at_root, "127.0.0.3")
    owner.http.headers["X-Forwarded-For"] = "203.0.113.9"
    owner.register("addresses@example.com")
    assert [session["ip"] for session in owner.sessions()] == ["127.0.0.2"]

    guesses = []
    for number in range(11):
        stranger.http.headers["X-Forwarded-For"] = f"198.51.100.{number}"
        guesses.append(stranger.login("addresses@example.com", "a guess").status_code)
    assert guesses == [401] * 10 + [429]
    assert outcome(device(at_root, "127.0.0.4").login("addresses@example.com")) == 200


@pytest.mark.parametrize("place", ["at_root", "under_path", "under_stripped_path"])
def test_cookies_hsts_and_links(request, place):
    proxy = request.getfixturevalue(place)
    prefix, client = proxy.prefix, device(proxy)
    response = client.register("cookies@example.com")

    assert {cookie.name: cookie.path for cookie in response.cookies if cookie.secure} == {
        "__Secure-refresh_token": f"{prefix}/auth/refresh",
        "__Secure-access_token": f"{prefix}/account",
        "__Secure-device_id" if prefix else "__Host-device_id": prefix or "/",
    }
    assert outcome(client.refresh()) == 200

    page = client.send("GET", "/")
    assert page.url == f"{proxy.url}/account/sessions"
    links = re.findall(r'(?:href|src|action)="([^"#]+)"', page.text)
    assert links and all(link.startswith((f"{prefix}/account/", f"{prefix}/static/")) for link in links)
    for reply in (
        response,
        page,
        client.send("GET", "/static/auth-client.js"),
        client.send("GET", "/nowhere"),
    ):
        assert reply.headers["Strict-Transport-Security"] == "max-age=31536000; includeSubDomains"

    over_http = {"Origin": proxy.origin.replace("https", "http")}
    assert outcome(client.send("POST", "/auth/refresh", headers=over_http)) == (403, "origin_not_allowed")


def test_a_browsers_journey_under_a_sub_path(under_path):
    find_program("chromium")
    start_client = """async () => {
      window.auth = (await import("/sso/static/auth-client.js")).createAuthClient({ baseUrl: "/sso/" });
    }"""
    with sync_playwright() as driver, Browsers(launch_chromium(driver)) as browsers:
        browsers.expect(401)
        # Chromium cannot be handed the authority; the tests above check the certificate.
        browser = browsers(ignore_https_errors=True)
        app = browser.new_page()
        app.goto(f"{under_path.origin}/app")
        app.evaluate(start_client)
        app.goto(app.evaluate("auth.registerUrl()"))
        sign_in_on_page(app, "Create")
        app.wait_for_url(f"{under_path.origin}/app")
        app.evaluate(start_client)
        assert app.evaluate("auth.profile()")["email"] == EMAIL

        page = browser.new_page()
        browser.clear_cookies(name="__Secure-access_token")
        page.goto(app.evaluate("auth.accountUrl"))
        expect(page.get_by_text("This device")).to_be_visible(timeout=60_000)

        browser.clear_cookies(name="__Secure-access_token")
        page.get_by_role("banner").get_by_role("button", name="Sign out").click()
        page.wait_for_url(f"{under_path.url}/account/login?notice=signed_out")
        wait_until(lambda: app.evaluate("auth.user === null"))
        assert {each["name"] for each in browser.cookies()} - {"__Secure-page_renewed"} == {
            "__Secure-device_id"
        }
