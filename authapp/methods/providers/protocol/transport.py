"""Fetch JSON from a provider, within limits of time, size and threads."""

import json
import ssl
import threading
import time
import urllib.request
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, cached_property
from http.client import HTTPException, HTTPResponse
from typing import Any, TypeVar
from urllib.parse import urljoin, urlsplit

from authapp.domain.text import printable
from authapp.infra.webhooks import describe
from authapp.methods.providers.protocol.messages import BadAnswer, Unreachable, error_in
from authapp.settings.providers import MAX_WAITING, is_safe_url

# For all the requests that one page needs, from looking up the host to the last byte.
TIMEOUT_SECONDS = 10.0
_MAX_BYTES = 512 * 1024
_MAX_REDIRECTS = 3

T = TypeVar("T")


class Transport:
    def __init__(self) -> None:
        self._places = threading.BoundedSemaphore(MAX_WAITING)

    def within_limits(self, work: Callable[[], T]) -> T:
        """On a thread that can be abandoned, since a socket's timeout covers neither DNS nor a trickling answer."""
        if not self._places.acquire(blocking=False):
            raise Unreachable(f"{MAX_WAITING} requests are waiting for it already")
        outcome: Future[T] = Future()
        threading.Thread(target=self._run, args=(work, outcome), name="authapp-provider", daemon=True).start()
        try:
            return outcome.result(TIMEOUT_SECONDS)
        except TimeoutError as error:
            raise Unreachable(describe(error)) from None

    def fetch_public(self, url: str) -> Any:
        """Fetch a document that needs no secret, following redirects within its origin."""
        for _ in range(1 + _MAX_REDIRECTS):
            response, body = self._answer(url, {}, None)
            if not (300 <= response.status < 400 and (location := response.getheader("Location"))):
                return _parsed(url, response, body)
            url = _redirected(url, location)
        raise BadAnswer(f"{_where(url)} redirects too often")

    def fetch(self, url: str, headers: Mapping[str, str], form: str | None = None) -> Any:
        """Send a request with a secret: a POST if there is a `form`. A redirect would take the secret along."""
        return _parsed(url, *self._answer(url, headers, form))

    def _answer(self, url: str, headers: Mapping[str, str], form: str | None) -> tuple[HTTPResponse, bytes]:
        try:
            return self._exchange(url, headers, form)
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", None)
            raise Unreachable(
                f"{_where(url)}: {describe(cause if isinstance(cause, OSError) else error)}"
            ) from None
        except ValueError:
            raise BadAnswer(
                f"{_where(url)}: no valid request could be made from its earlier answers"
            ) from None

    def _run(self, work: Callable[[], T], outcome: Future[T]) -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)
        finally:
            self._places.release()

    def _exchange(self, url: str, headers: Mapping[str, str], form: str | None) -> tuple[HTTPResponse, bytes]:
        headers = {"Accept": "application/json", "User-Agent": "authapp", **headers}
        request = urllib.request.Request(url, form.encode() if form else None, dict(headers))  # noqa: S310
        deadline, body = time.monotonic() + TIMEOUT_SECONDS, b""
        with self._opener.open(request, timeout=TIMEOUT_SECONDS) as response:
            while chunk := response.read1(65536):
                body += chunk
                if len(body) > _MAX_BYTES:
                    raise BadAnswer(f"{urlsplit(url).hostname} answered with over {_MAX_BYTES // 1024} KiB")
                if time.monotonic() > deadline:
                    raise TimeoutError
            return response, body

    @cached_property
    def _opener(self) -> urllib.request.OpenerDirector:
        """An opener that follows no redirect by itself. Only https goes through HTTPS_PROXY."""
        opener, proxy = urllib.request.OpenerDirector(), urllib.request.getproxies().get("https")
        opener.add_handler(urllib.request.ProxyHandler({"https": proxy} if proxy else {}))
        opener.add_handler(urllib.request.HTTPHandler())
        opener.add_handler(urllib.request.HTTPSHandler(context=_tls()))
        return opener


@cache
def _tls() -> ssl.SSLContext:
    """One for all, since loading the authorities takes time and memory."""
    return ssl.create_default_context()


def _where(url: str) -> str:
    return url.partition("?")[0]


def _redirected(url: str, location: str) -> str:
    """Where a redirect leads. Another host or port, or plain http, may be someone else, with keys of their own."""
    with suppress(ValueError):
        if is_safe_url(target := urljoin(url, location)) and _origin(target) == _origin(url):
            return target
    raise BadAnswer(f"{_where(url)} redirects to {printable(_where(location), 200)!a}, outside its origin")


def _origin(url: str) -> tuple[str, str | None, int]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)


def _parsed(url: str, response: HTTPResponse, body: bytes) -> Any:
    """The body of a good answer: a JSON object or list, or a JWT as text."""
    try:
        answer = json.loads(body)
    except (ValueError, RecursionError):
        answer = None
    # GitHub refuses with status 200.
    error = f" with {error_in(answer)}" if isinstance(answer, dict) and answer.get("error") else ""
    if error or response.status != 200:
        kind = Unreachable if response.status >= 500 or response.status == 429 else BadAnswer
        raise kind(f"{_where(url)} answered {response.status}{error}")
    if response.headers.get_content_type() == "application/jwt":
        return body.decode(errors="replace").strip()
    if not isinstance(answer, dict | list):
        raise BadAnswer(f"{_where(url)} did not answer with JSON")
    return answer
