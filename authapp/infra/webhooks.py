"""Sign webhooks as the Standard Webhooks specification asks, and post them to the receiver, several at once."""

import base64
import hmac
import http.client
import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from urllib.parse import unquote_to_bytes, urlsplit

from authapp.errors import SettingsError
from authapp.infra import clock
from authapp.infra.http import TIMED_OUT, Call, HttpClient, HttpError, Response
from authapp.settings import Settings
from authapp.settings.servers import WEBHOOK_ADVICE

AT_ONCE = 8
TIMEOUT_SECONDS = 15
_GRACE_WHEN_STOPPING = 0.5
_LOOK_SECONDS = 0.1
# 410 means "stop sending", which only the operator can decide. The rest mean "slow down".
_ASKS_FOR_A_PAUSE = (410, 429, 502, 503, 504)
_LONGEST_PAUSE = 3600


@dataclass(frozen=True, slots=True)
class Reply:
    """What came of posting one webhook."""

    # None if the webhook was accepted. The words are ours: the receiver's could repeat a credential from the URL.
    failure: str | None = None
    # Not None if the receiver wants no webhook at all for now: the least number of seconds to wait.
    pause: float | None = None


class Receiver:
    """The server at WEBHOOK_URL."""

    def __init__(self, url: str, keys: Sequence[bytes]) -> None:
        self._url, self._parts, self._keys = url, urlsplit(url), keys
        self.host, self.uses_tls = self._parts.hostname or "", self._parts.scheme == "https"
        # With room for the threads of earlier rounds that still wait for DNS.
        self._client = HttpClient(4 * AT_ONCE)

    def peer_address(self) -> str:
        return self._client.peer_address(self._url, TIMEOUT_SECONDS)

    def post_all(self, bodies: Mapping[str, bytes], stopping: Callable[[], bool]) -> dict[str, Reply]:
        """Post webhooks, and return the replies by webhook id. None is begun after a failure or a stop."""
        waiting, leave_at = deque(bodies.items()), math.inf
        under_way: dict[str, Call] = {}
        replies: dict[str, Reply] = {}
        while waiting or under_way:
            while waiting and len(under_way) < AT_ONCE:
                webhook_id, body = waiting.popleft()
                under_way[webhook_id] = call = self._client.call(TIMEOUT_SECONDS)
                call.start(self._url, self._headers(webhook_id, body), body, max_bytes=0)
            futures.wait([call.ended for call in under_way.values()], _LOOK_SECONDS, futures.FIRST_COMPLETED)
            now = time.monotonic()
            if stopping():
                leave_at = min(leave_at, now + _GRACE_WHEN_STOPPING)
            for webhook_id, call in list(under_way.items()):
                if call.ended.done() or now >= min(call.deadline, leave_at):
                    # One that a stop cuts short has not failed.
                    if call.outcome or now < leave_at:
                        replies[webhook_id] = _reply_to(call.outcome)
                    under_way.pop(webhook_id).close()
            if stopping() or any(reply.failure for reply in replies.values()):
                waiting.clear()
        return replies

    def _headers(self, webhook_id: str, body: bytes) -> dict[str, str]:
        now = int(clock.now())
        signed = f"{webhook_id}.{now}.".encode() + body
        # Every key signs, so that the receiver can move from one to the next when it likes.
        signatures = (base64.b64encode(hmac.digest(key, signed, "sha256")).decode() for key in self._keys)
        headers = {
            "Content-Type": "application/json",
            "webhook-id": webhook_id,
            "webhook-timestamp": str(now),
            "webhook-signature": " ".join(f"v1,{each}" for each in signatures),
        }
        if self._parts.username or self._parts.password:
            login = unquote_to_bytes(f"{self._parts.username}:{self._parts.password or ''}")
            headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"
        return headers


def receiver_of(settings: Settings) -> Receiver | None:
    if not settings.webhook_url:
        return None
    if not settings.webhook_secret:
        raise SettingsError(f"WEBHOOK_SECRET must be set with WEBHOOK_URL. {WEBHOOK_ADVICE}.")
    return Receiver(settings.webhook_url, settings.webhook_secret)


def _reply_to(outcome: Response | HttpError | None) -> Reply:
    if not isinstance(outcome, Response):
        return Reply(str(outcome or TIMED_OUT))
    if 200 <= (status := outcome.status) < 300:
        return Reply()
    failure = f"Answered {status} {http.client.responses.get(status, '')}".rstrip()
    if 300 <= status < 400:
        return Reply(f"{failure}, and redirects are not followed")
    if status not in _ASKS_FOR_A_PAUSE:
        return Reply(failure)
    asked = _LONGEST_PAUSE if status == 410 else _seconds(outcome.headers.get("Retry-After", "").strip())
    return Reply(failure, min(max(asked, 0), _LONGEST_PAUSE))


def _seconds(retry_after: str) -> float:
    try:
        date = parsedate_tz(retry_after)
        return mktime_tz(date) - clock.now() if date else int(retry_after)
    except (ValueError, OverflowError):
        return 0
