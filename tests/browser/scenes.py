"""An installation with some history, and a tour of all its pages."""

import contextlib
import time
from unittest import mock

from authapp.flows.jobs.deliver_webhooks import deliver_due_webhooks
from authapp.flows.operator import administer
from authapp.infra import clock
from tests.admin.scene import add_events, add_users
from tests.browser.stage import serving
from tests.support.devices import FIREFOX_ON_MAC, PASSWORD, SAFARI_ON_IPHONE
from tests.support.places import write_geoip_database
from tests.support.servers import free_port
from tests.support.site import DAY, HOUR, MINUTE, OPERATOR, Site
from tests.support.steps import code_for, enrol, forgot, last_mail, page_behind

OWNER, ADMINISTRATOR = "you@example.com", "root@example.com"
LONG_EMAIL = "accounts.payable.department@subsidiary.international.example.com"
HOME, MOBILE, ABROAD = "81.2.69.142", "81.2.70.7", "89.160.20.112"
# What the browser that takes the tour says of itself.
VISITOR = {"user_agent": FIREFOX_ON_MAC, "extra_http_headers": {"X-Forwarded-For": HOME}}

_PLACES = {
    f"{HOME}/32": {"city": "London", "country": "United Kingdom"},
    f"{MOBILE}/32": {"city": "Bristol", "country": "United Kingdom"},
    f"{ABROAD}/32": {"city": "Linköping", "country": "Sweden"},
}
_CHROME = "AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36"
_EDGE_ON_WINDOWS = f"Mozilla/5.0 (Windows NT 10.0; Win64; x64) {_CHROME} Edg/140.0.0.0"
_ANDROID_TABLET = f"Mozilla/5.0 (Linux; Android 10; K) {_CHROME}"


@contextlib.contextmanager
def lived_in_site(folder, **more):
    port = free_port()
    places = write_geoip_database(folder / "city.mmdb", _PLACES)
    settings = {"DATA_DIR": folder, "PORT": port, "GEOIP_DATABASE": places, "TRUSTED_PROXIES": 1}
    with contextlib.closing(Site({**settings, "BCRYPT_ROUNDS": 4, "ACCESS_LOG": "off", **more})) as site:
        _add_history(site)
        with serving(site.app, port):
            yield site


def _ago(seconds):
    return mock.patch.object(clock, "now", return_value=time.time() - seconds)


def _add_history(site):
    phone = site.device(user_agent=SAFARI_ON_IPHONE, ip=MOBILE)
    office = site.device(user_agent=_EDGE_ON_WINDOWS, ip=HOME)
    with _ago(24 * DAY + 3 * HOUR):
        phone.register(OWNER)
    with _ago(9 * DAY + 5 * HOUR + 20 * MINUTE):
        site.device(user_agent=_ANDROID_TABLET, ip=ABROAD).login(OWNER)
    with _ago(6 * DAY + 2 * HOUR + 45 * MINUTE):
        office.login(OWNER, "a slip of the finger")
        office.login(OWNER, device_name="Office desktop")
    with _ago(2 * DAY):
        robbed = site.device(user_agent="curl/8.5.0", ip=ABROAD)
        robbed.login(OWNER, transport="body")
        copy = robbed.refresh_token
        robbed.refresh()
    with _ago(DAY):
        robbed.refresh_token = copy
        robbed.refresh()
    with _ago(5 * HOUR):
        office.refresh()
    with _ago(12 * MINUTE):
        phone.refresh()
    someone, *_ = add_users(site, 60)
    for kind, most in (("signed_in", 23), ("sign_in_failed", 7)):
        moments = [time.time() - day * DAY for day in range(1, 30) for _ in range(day * 17 % most)]
        add_events(site, kind, moments, someone, device="Firefox on Linux", ip=HOME, detail="pwd")
    site.registered(LONG_EMAIL)
    administer.create_user(site.services, OPERATOR, ADMINISTRATOR, PASSWORD, roles=["admin"])


class Tour:
    """Each stage is a generator that yields a name whenever `page` shows something new."""

    def __init__(self, site, page):
        self.site, self.page = site, page

    def stops(self):
        for stage in (
            self._signed_out,
            self._account,
            self._links,
            self._second_factor,
            self._administration,
            self._webhooks,
            self._new_users,
        ):
            yield from stage()

    def sign_in(self, email=OWNER):
        self.open("/account/login")
        self.submit("Sign in", email=email, password=PASSWORD)

    def open(self, path):
        self.page.goto(self.site.services.settings.public_url + path)

    def submit(self, button, **fields):
        for name, text in fields.items():
            self.page.locator(f"main [name={name}]").first.fill(text)
        with self.page.expect_navigation():
            self.page.locator("main button:not([type=button])", has_text=button).first.click()

    def _visit(self, root, *paths):
        for path in paths:
            self.open(root + path)
            yield path

    def _signed_out(self):
        yield from self._visit(
            "/account/", "nowhere", "reset-password?token=x", "forgot-password", "register"
        )
        self.submit("Create", username="new", email="new@example.com", password="password1")
        yield "register, refused"
        yield from self._visit("/account/", "login")
        self.submit("Sign in", email=OWNER, password="not the password")
        yield "login, refused"

    def _account(self):
        self.sign_in()
        yield "sessions"
        self.page.get_by_text("Rename").first.click()
        self.submit("Save", device_name="x" * 101)
        yield "rename, refused"
        self.submit("Save", device_name="x" * 100)
        yield "sessions, renamed"
        self.submit("Sign out all other")
        yield "sessions, no others"
        pages = ("activity", "activity?page=9", "confirm", "security", "security/delete", "security/email")
        yield from self._visit("/account/", *pages, "security/name", "security/username", "logout")
        self.page.route("**/authapp-resume.js", lambda route: route.fulfill(content_type="text/javascript"))
        url = self.site.services.settings.public_url
        self.page.goto(f"{url.replace('localhost', '127.0.0.1')}/account/login")
        with self.page.expect_navigation():
            self.page.evaluate("(url) => void location.assign(url)", f"{url}/auth/refresh")
        yield "resume"

    def _links(self):
        self.open("/account/security")
        self.submit("Send the link again")
        self.open(page_behind(last_mail(self.site)))
        yield "verify-email"
        forgot(self.site.device(), OWNER)
        self.open(page_behind(last_mail(self.site)))
        yield "reset-password"

    def _second_factor(self):
        yield from self._visit("/account/", "security/totp")
        self.submit("")
        yield "security/totp/confirm"
        secret = self.page.locator(".secret").inner_text().replace(" ", "")
        self.submit("", code=code_for(secret))
        yield "recovery codes"
        pages = ("security?notice=second_factor_changed", "security/recovery-codes", "security/totp/remove")
        yield from self._visit("/account/", *pages)
        administer.sign_out_user(self.site.services, OPERATOR, self._owner_id())
        self.open("/account/sessions")
        yield "login, told why"
        self.sign_in()
        yield "login/code"

    def _administration(self):
        self.sign_in(ADMINISTRATOR)
        lists = ("admin", "admin/users", "admin/users?q=nobody", "admin/events", "admin/events?from=soon")
        yield from self._visit("/account/", *lists, "admin/sign-out-everyone")
        other = self.site.registered("other@example.com", username="W" * 64)
        enrol(other)
        actions = ("disable", "enable", "reset-second-factor", "roles", "username", "sign-out")
        yield from self._visit(f"/account/admin/users/{other.user['id']}/", *actions)
        self.open(f"/account/admin/users/{other.user['id']}/sessions/{other.session_id}/sign-out")
        yield "sign out a session"
        self.open(f"/account/admin/users/{other.user['id']}")
        yield "user"

    def _webhooks(self):
        deliver_due_webhooks(self.site.services)
        yield from self._visit("/account/admin/", "webhooks", "webhooks/discard")

    def _new_users(self):
        yield from self._visit("/account/admin/", "users/new", "invitations/new")
        self.submit("Send", email=f"new.{LONG_EMAIL}", roles="editor")
        yield "invitations"
        self.open(page_behind(last_mail(self.site)))
        yield "accept-invitation"

    def _owner_id(self):
        return administer.user_named(self.site.services, OWNER).id
