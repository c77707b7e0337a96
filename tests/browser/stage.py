"""authapp and an app on loopback, with a network between them and the browser that a test can spoil."""

import contextlib
import socket
import threading
from dataclasses import dataclass, field

from werkzeug import Request, Response

from tests.support.devices import EMAIL, PASSWORD
from tests.support.servers import free_port, serving, wait_until
from tests.support.site import Site

CREDENTIALS = {"email": EMAIL, "password": PASSWORD}
REFRESH, SIGN_OUT, LOGIN = "POST /auth/refresh", "DELETE /auth/refresh", "POST /auth/login"
NO_WEB_LOCKS = "delete Navigator.prototype.locks;"
NO_STORAGE = """
for (const name of ["indexedDB", "localStorage", "sessionStorage"]) {
  Object.defineProperty(window, name, { get() { throw new DOMException("Denied", "SecurityError"); } });
}"""

_START_CLIENT = """async (options) => {
  const { createAuthClient } = await import(`${options.baseUrl}/static/auth-client.js`);
  window.auth = createAuthClient(options);
  window.changes = [];
  auth.onChange((user, { reason }) => changes.push(user?.email ?? reason));
  const describe = (error) => ({ ...error, isTemporary: error.isTemporary });
  window.failure = (promise) => promise.then(() => "no failure", describe);
}"""
_BLANK = '<!doctype html><title>App</title><link rel="icon" href="data:,">'


@dataclass
class Exchange:
    route: str
    key: str | None
    status: int
    # How many others to the same route were unanswered when this one came.
    overlaps: int


@dataclass
class Hold:
    reached: threading.Event = field(default_factory=threading.Event)
    released: threading.Event = field(default_factory=threading.Event)

    def wait(self):
        assert self.reached.wait(60)

    def release(self):
        self.released.set()


class Network:
    """Stands in front of authapp. A route is written as "POST /auth/refresh"."""

    def __init__(self, app):
        self._app, self._open, self._holds, self._all_holds = app, [], {}, []
        self.exchanges = []
        # Routes whose requests are served, and whose replies never arrive.
        self.losing = set()
        # Routes that something other than authapp answers.
        self.intercepted = {}
        # Names of cookies that never reach authapp.
        self.dropped_cookies = set()

    def hold_reply(self, route):
        """The next such request is served, and its reply waits."""
        self._holds[route] = hold = Hold()
        self._all_holds.append(hold)
        return hold

    def release_all(self):
        for hold in self._all_holds:
            hold.release()

    def to(self, route):
        return [exchange for exchange in self.exchanges if exchange.route == route]

    def statuses(self, route):
        return [exchange.status for exchange in self.to(route)]

    def __call__(self, environ, start_response):
        for name in tuple(self.dropped_cookies):
            environ["HTTP_COOKIE"] = environ.get("HTTP_COOKIE", "").replace(f"{name}=", "dropped=")
        request = Request(environ)
        route = f"{request.method} {request.path}"
        overlaps = self._open.count(route)
        self._open.append(route)
        is_lost = route in self.losing
        response = self._answer(request, route)
        self.exchanges.append(
            Exchange(route, request.headers.get("Idempotency-Key"), response.status_code, overlaps)
        )
        if hold := self._holds.pop(route, None):
            hold.reached.set()
            hold.released.wait()
        self._open.remove(route)
        if is_lost:
            with contextlib.suppress(OSError):
                environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        return response(environ, start_response)

    def _answer(self, request, route):
        if request.path == "/blank":
            return Response(_BLANK, mimetype="text/html")
        if route not in self.intercepted:
            return Response.from_app(self._app, request.environ, buffered=True)
        body, status, headers = self.intercepted[route]
        cors = {"Access-Control-Allow-Credentials": "true", "Access-Control-Expose-Headers": "Retry-After"}
        return Response(body, status, {**headers, **cors, "Access-Control-Allow-Origin": request.origin})


class Stage:
    """The app's server has a blank page, and /api, which echoes the body if authapp accepts the token."""

    def __init__(self, stack, browsers, settings):
        auth_port, app_port = free_port(), free_port()
        self.auth_url, self.app_url = f"http://localhost:{auth_port}", f"http://localhost:{app_port}"
        # The same server, but to a browser another origin on another site.
        self.foreign_url = f"http://127.0.0.1:{app_port}"
        urls = {"PUBLIC_URL": self.auth_url, "ALLOWED_ORIGINS": self.app_url, "ACCESS_LOG": "off"}
        self.site = stack.enter_context(contextlib.closing(Site({**urls, **settings})))
        self.network, self.api_requests, self.browsers = Network(self.site.app), [], browsers
        stack.enter_context(serving(self.network, auth_port))
        stack.enter_context(serving(Request.application(self._serve_app), app_port))
        stack.callback(self.network.release_all)
        stack.callback(browsers.close)

    def _serve_app(self, request):
        if request.path != "/api":
            return Response(_BLANK, mimetype="text/html")
        cors = {"Access-Control-Allow-Origin": "*", "Access-Control-Allow-Headers": "Authorization"}
        if request.method == "OPTIONS":
            return Response(headers=cors)
        authorization, body = request.headers.get("Authorization", ""), request.get_data()
        verdict = self.site.device().send("GET", "/auth/verify", headers={"Authorization": authorization})
        self.api_requests.append((authorization, body, verdict.status_code))
        return Response(body, verdict.status_code, cors)

    def browser(self, script=None, **options):
        context = self.browsers(**options)
        if script:
            context.add_init_script(script)
        return context

    def tab(self, browser, origin=None, **options):
        """A page of the app's with `auth`, the list of its `changes`, and `failure(promise)`."""
        page = browser.new_page()
        page.goto(f"{origin or self.app_url}/blank")
        self.start_client(page, **options)
        return page

    def start_client(self, page, **options):
        page.evaluate(_START_CLIENT, {"baseUrl": self.auth_url, "apiOrigins": [self.app_url], **options})

    def signed_in_tab(self, browser=None, **options):
        page = self.tab(browser or self.browser(), **options)
        page.evaluate("(credentials) => auth.register(credentials)", CREDENTIALS)
        return page

    def restored_tab(self, browser, **options):
        page = self.tab(browser, **options)
        assert page.evaluate("auth.restore()")["email"] == EMAIL
        return page

    def sessions(self):
        """The generation of each, and why it ended."""
        rows = self.site.sql("SELECT generation, end_reason FROM sessions")
        return [tuple(row) for row in rows]

    def end_reasons(self):
        return sorted(reason or "live" for _, reason in self.sessions())


def call_api(page):
    return page.evaluate("auth.fetch('/api').then((response) => response.status)")


def wait_for_changes(page, *expected):
    wait_until(lambda: len(page.evaluate("changes")) >= len(expected))
    assert page.evaluate("changes") == list(expected)


def sign_in_on_page(page, button="Sign in", email=EMAIL):
    page.locator("[name=email]").fill(email)
    page.locator("[name=password]").fill(PASSWORD)
    page.get_by_role("button", name=button).first.click()
