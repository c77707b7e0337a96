"""Sending webhooks over HTTP.

What came of one request. Its words are ours: the receiver's own could repeat a credential from the URL.

The server at WEBHOOK_URL, and the headers that the Standard Webhooks specification asks of a request to it.

Post several webhooks at once. Each has a thread that can be abandoned, so no wait is without its limit.
"""

import base64
import contextlib
import hmac
import http.client
import math
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from functools import cached_property
from string import punctuation
from urllib.parse import quote, unquote_to_bytes, urlsplit

from authapp.errors import SettingsError
from authapp.infra import clock
from authapp.settings import Settings
from authapp.settings.servers import WEBHOOK_ADVICE

# 410 means "stop sending", which only the operator can decide. The rest mean "slow down".
_ASKS_FOR_A_PAUSE = (410, 429, 502, 503, 504)
_LONGEST_PAUSE = 3600


@dataclass(frozen=True, slots=True)
class Reply:
    # None if the webhook was accepted.
    failure: str | None = None
    # Not None if the receiver wants no webhook at all for now: the least number of seconds to wait.
    pause: float | None = None


def reply_of(response: http.client.HTTPResponse) -> Reply:
    status = response.status
    if 200 <= status < 300:
        return Reply()
    failure = f"Answered {status} {http.client.responses.get(status, '')}".rstrip()
    if 300 <= status < 400:
        return Reply(f"{failure}, and redirects are not followed")
    if status not in _ASKS_FOR_A_PAUSE:
        return Reply(failure)
    asked = _LONGEST_PAUSE if status == 410 else _seconds(response.headers.get("Retry-After", "").strip())
    return Reply(failure, min(max(asked, 0), _LONGEST_PAUSE))


def describe(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "No answer in time"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"The certificate was not accepted: {error.verify_message.rstrip('.')}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error.reason}"
    if isinstance(error, OSError):
        return error.strerror or "Hung up without an answer"
    return "The answer was not valid HTTP"


def _seconds(retry_after: str) -> float:
    try:
        date = parsedate_tz(retry_after)
        return mktime_tz(date) - clock.now() if date else int(retry_after)
    except (ValueError, OverflowError):
        return 0


class Receiver:
    def __init__(self, url: str, keys: Sequence[bytes]) -> None:
        self._url, self._keys = urlsplit(url), keys
        self.host = self._url.hostname or ""
        self.uses_tls = self._url.scheme == "https"
        query = f"?{self._url.query}" if self._url.query else ""
        self.target = quote((self._url.path or "/") + query, safe=punctuation)

    def connection(self, timeout: float) -> http.client.HTTPConnection:
        """Not yet open. It follows no redirect and uses no proxy."""
        if self.uses_tls:
            return http.client.HTTPSConnection(
                self.host, self._url.port or 443, timeout=timeout, context=self._tls
            )
        return http.client.HTTPConnection(self.host, self._url.port or 80, timeout=timeout)

    def headers(self, webhook_id: str, body: bytes, now: float) -> dict[str, str]:
        """Every key signs, so that the receiver can move from one to the next when it likes."""
        signed = f"{webhook_id}.{int(now)}.".encode() + body
        signatures = (_base64(hmac.digest(key, signed, "sha256")) for key in self._keys)
        headers = {
            "Content-Type": "application/json",
            "User-Agent": "authapp",
            "Connection": "close",
            "webhook-id": webhook_id,
            "webhook-timestamp": str(int(now)),
            "webhook-signature": " ".join(f"v1,{each}" for each in signatures),
        }
        if self._url.username or self._url.password:
            login = unquote_to_bytes(f"{self._url.username}:{self._url.password or ''}")
            headers["Authorization"] = f"Basic {_base64(login)}"
        return headers

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return ssl.create_default_context()


def receiver_of(settings: Settings) -> Receiver | None:
    if not settings.webhook_url:
        return None
    if not settings.webhook_secret:
        raise SettingsError(f"WEBHOOK_SECRET must be set with WEBHOOK_URL. {WEBHOOK_ADVICE}.")
    return Receiver(settings.webhook_url, settings.webhook_secret)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


AT_ONCE = 8
# For the whole request, from looking up the host to the end of the reply.
TIMEOUT_SECONDS = 15
_GRACE_WHEN_STOPPING = 0.5
_LOOK_SECONDS = 0.1
_MAX_BODY_BYTES = 4096


class _Post(threading.Thread):
    def __init__(self, receiver: Receiver, webhook_id: str, body: bytes, wake: threading.Event) -> None:
        super().__init__(name="authapp-webhook-post", daemon=True)
        self._receiver, self._body, self._wake = receiver, body, wake
        self._socket: socket.socket | None = None
        self.webhook_id = webhook_id
        self.deadline = time.monotonic() + TIMEOUT_SECONDS
        self.reply: Reply | None = None
        self.is_over = False

    def run(self) -> None:
        try:
            with contextlib.closing(self._receiver.connection(TIMEOUT_SECONDS)) as connection:
                self._exchange(connection)
        except (OSError, ValueError, http.client.HTTPException) as error:
            if not self.is_over:
                self.reply = self.reply or Reply(describe(error))
        finally:
            self.is_over = True
            self._wake.set()

    def hang_up(self) -> None:
        self.is_over = True
        if self._socket:
            with contextlib.suppress(OSError):
                # The plain socket's method, which leaves the TLS state to the thread that is reading.
                socket.socket.shutdown(self._socket, socket.SHUT_RDWR)

    def _exchange(self, connection: http.client.HTTPConnection) -> None:
        connection.connect()
        self._socket = connection.sock
        if self.is_over:
            return
        headers = self._receiver.headers(self.webhook_id, self._body, clock.now())
        connection.request("POST", self._receiver.target, self._body, headers)
        with connection.getresponse() as response:
            self.reply = reply_of(response)
            # Only so that a receiver with a short reply is not cut off. The status has decided.
            response.read1(_MAX_BODY_BYTES)


def post_all(
    receiver: Receiver, bodies: Mapping[str, bytes], stopping: Callable[[], bool]
) -> dict[str, Reply]:
    """Both are by webhook id. None is begun after a failure or a stop, so some may have no reply."""
    waiting, wake, leave_at = deque(bodies), threading.Event(), math.inf
    under_way: list[_Post] = []
    replies: dict[str, Reply] = {}
    while waiting or under_way:
        while waiting and len(under_way) < AT_ONCE:
            webhook_id = waiting.popleft()
            under_way.append(_Post(receiver, webhook_id, bodies[webhook_id], wake))
            under_way[-1].start()
        wake.wait(_LOOK_SECONDS)
        wake.clear()
        now = time.monotonic()
        if stopping():
            leave_at = min(leave_at, now + _GRACE_WHEN_STOPPING)
        for post in [each for each in under_way if each.is_over or now >= min(each.deadline, leave_at)]:
            under_way.remove(post)
            if reply := post.reply or (Reply(describe(TimeoutError())) if now < leave_at else None):
                replies[post.webhook_id] = reply
            post.hang_up()
        if stopping() or any(reply.failure for reply in replies.values()):
            waiting.clear()
    return replies
