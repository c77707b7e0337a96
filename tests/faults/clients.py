"""A device that behaves as docs/sessions.md asks, and the network between it and the nodes."""

import secrets
import threading
import time

import requests

from tests.support.devices import EMAIL, PASSWORD, RemoteDevice, outcome

HANG_SECONDS = 60
# Sooner than Retry-After asks, so that more requests meet the fault.
_RETRY_SECONDS = 0.2
REVOKED = (401, "session_revoked")


class Stopped(Exception):
    """This device has nothing more to do. If that breaks a promise, the ledger has it."""


class Network:
    """Sends each request, and books whatever no request may get."""

    def __init__(self, nodes, ledger):
        self.nodes, self.ledger = nodes, ledger
        self.port_for = lambda node: node.port
        self.is_closed = False
        self.refresh_leaves_for = {node: threading.Event() for node in nodes}

    def send(self, http, node, method, path, **options):
        """None if it is worth trying again."""
        if self.is_closed:
            raise Stopped
        if (method, path) == ("POST", "/auth/refresh"):
            self.refresh_leaves_for[node].set()
        url, sent_at = f"http://127.0.0.1:{self.port_for(node)}{path}", time.monotonic()
        try:
            response = http.request(method, url, timeout=HANG_SECONDS, **options)
        except requests.RequestException as error:
            self._book_silence(f"{method} {path}", error, time.monotonic() - sent_at)
            return None
        self.ledger.took(time.monotonic() - sent_at)
        self.ledger.saw_reply(f"{response.headers} {response.text}")
        if response.status_code < 500:
            self.ledger.count(node)
            return response
        headers = response.headers
        if response.status_code == 503 and "Retry-After" in headers and "Set-Cookie" not in headers:
            self.ledger.count("503")
        else:
            self.ledger.violation("wrong answer", f"{method} {path}: {response.status_code}")
        return None

    def _book_silence(self, request, error, seconds):
        if seconds >= HANG_SECONDS:
            self.ledger.violation("hung", request)
        self.ledger.count("no reply")
        if "refused" not in str(error):
            self.ledger.count("cut short")


class HonestDevice(RemoteDevice):
    """Repeats a request, on any node, until it is answered. Only a 401 from a refresh signs it out."""

    def __init__(self, network, random, transport, *, sends_key=False):
        super().__init__(url=None)
        self.network, self.ledger, self.random = network, network.ledger, random
        self.transport, self.sends_key = transport, sends_key
        self.email, self.unanswered_key, self._cookies = EMAIL, None, ""
        self.http.headers["X-Forwarded-For"] = "10." + ".".join(map(str, random.randbytes(3)))

    def try_once(self, node, method, path, **options):
        return self.network.send(self.http, node, method, path, **options)

    def send(self, method, path, node=None, **options):
        give_up_at = time.monotonic() + 2 * HANG_SECONDS
        while time.monotonic() < give_up_at:
            node = node or self.random.choice(self.network.nodes)
            if (response := self.try_once(node, method, path, **options)) is not None:
                return response
            node = None
            time.sleep(_RETRY_SECONDS)
        self.ledger.violation("hung", f"{method} {path} was never answered")
        raise Stopped

    def expect(self, wanted, response):
        if (got := outcome(response)) != wanted:
            kind = "signed out" if response.status_code == 401 else "wrong answer"
            self.ledger.violation(kind, f"{response.request.method} {response.request.path_url}: {got}")
            raise Stopped
        return response

    def join(self, email=None):
        """Sign in to that account, or to a new one."""
        self.email = email or f"{secrets.token_hex(8)}@example.com"
        response = None if email else self.register(self.email, transport=self.transport)
        # The email address is taken when the first try was committed and its reply lost.
        if response is None or outcome(response) == (409, "email_taken"):
            self.expect(200, self.login(self.email, PASSWORD, transport=self.transport))
        else:
            self.expect(201, response)
        return self

    def refresh_request(self):
        if self.sends_key:
            self.unanswered_key = self.unanswered_key or secrets.token_hex(16)
        return {
            "json": {"refresh_token": self.body_token} if self.body_token else None,
            "headers": {"Idempotency-Key": self.unanswered_key},
        }

    def copied_refresh_request(self):
        """What someone would send who had copied its latest token, or its cookies before they were cleared."""
        return (
            {"json": {"refresh_token": self.body_token}}
            if self.body_token
            else {"headers": {"Cookie": self._cookies}}
        )

    def _keep(self, response):
        if "refresh_token" in self.http.cookies:
            self._cookies = "; ".join(f"{each.name}={each.value}" for each in self.http.cookies)
        return super()._keep(response)

    def renew(self, node=None):
        response = self.send("POST", "/auth/refresh", node, **self.refresh_request())
        self._keep(self.expect(200, response))
        self.unanswered_key = None
        self.ledger.count("refreshes")

    def use_access_token(self):
        self.expect(200, self.verify())

    @property
    def generation(self):
        return int((self.body_token or self.http.cookies["refresh_token"]).split(".")[1])

    @property
    def bearer(self):
        return {"Authorization": f"Bearer {self.access_token}"}
