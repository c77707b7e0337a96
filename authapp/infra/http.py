"""The HTTP client for every request that authapp sends to another server.

    with client.call(seconds=10) as call:
        response = call.fetch(url, max_bytes=65536)

A call has one deadline for all its requests, from looking up the host to the last byte. A socket's timeout covers
neither DNS nor an answer that trickles, so each request runs on a thread that can be left behind. Certificates are
verified, and no redirect is followed.
"""

import socket
import ssl
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from email.message import Message
from functools import cached_property
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from string import punctuation
from typing import Self
from urllib.parse import quote, urlsplit

from authapp.infra.threads import PerProcess

TIMED_OUT = "No answer in time"
_HEADERS = {"User-Agent": "authapp", "Connection": "close"}


class HttpError(Exception):
    """A request got no answer. The text is our own, since the server's could repeat a secret that it was sent."""


class Unusable(HttpError):
    """The request cannot be written or the answer is too large, so trying again will not help."""


@dataclass(frozen=True, slots=True, repr=False)
class Response:
    status: int
    headers: Message
    body: bytes = b""


class HttpClient:
    """Makes the calls to one server. More than `max_calls` at once fail, so a server that hangs holds few threads."""

    def __init__(self, max_calls: int, *, uses_proxy: bool = False) -> None:
        self._places = PerProcess(lambda: threading.BoundedSemaphore(max_calls))
        self._proxy = urllib.request.getproxies().get("https") if uses_proxy else None

    def call(self, seconds: float) -> "Call":
        return Call(seconds, self._places(), lambda url: self._connection(url, seconds))

    def peer_address(self, url: str, seconds: float) -> str:
        """Connect without sending a request, and return the IP address that answered."""
        with _in_our_words(), closing(self._connection(url, seconds)) as connection:
            connection.connect()
            return str(connection.sock.getpeername()[0])

    def _connection(self, url: str, seconds: float) -> HTTPConnection:
        parts = urlsplit(url)
        host = parts.hostname or ""
        if parts.scheme != "https":
            return HTTPConnection(host, parts.port or 80, timeout=seconds)
        if not (self._proxy and (proxied := _through_proxy(url, self._proxy))):
            return HTTPSConnection(host, parts.port or 443, timeout=seconds, context=self._tls)
        connection = HTTPSConnection(proxied.host, timeout=seconds, context=self._tls)
        connection.set_tunnel(host, parts.port or 443, dict(proxied.header_items()))
        return connection

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return ssl.create_default_context()


class Call:
    """Requests that follow one another and share a deadline. Close it, or use it in a `with` block."""

    def __init__(
        self, seconds: float, places: threading.Semaphore, connection_to: Callable[[str], HTTPConnection]
    ) -> None:
        self.deadline = time.monotonic() + seconds
        self._places, self._connection_to = places, connection_to
        self._has_place = self._is_closed = False
        self._connection: HTTPConnection | None = None
        self._socket: socket.socket | None = None
        # What the latest request has come to so far, and whether its thread has ended.
        self.outcome: Response | HttpError | None = None
        self.ended: futures.Future[None] = futures.Future()
        self.ended.set_result(None)

    def fetch(
        self, url: str, headers: Mapping[str, str] = {}, body: bytes | None = None, *, max_bytes: int
    ) -> Response:
        """Send a GET, or a POST if there is a `body`, and wait for the answer. `max_bytes=0` ignores its body."""
        self.start(url, headers, body, max_bytes=max_bytes)
        is_late = futures.wait([self.ended], max(self.deadline - time.monotonic(), 0)).not_done
        outcome = self.outcome or HttpError(TIMED_OUT)
        if is_late:
            self.close()
        if isinstance(outcome, HttpError):
            raise outcome
        return outcome

    def start(self, url: str, headers: Mapping[str, str], body: bytes | None, *, max_bytes: int) -> None:
        """Begin what `fetch` does. The caller watches `ended` and `deadline`, and reads `outcome` before it closes."""
        if self._is_closed:
            raise HttpError(TIMED_OUT)
        if not (self._has_place or self._places.acquire(blocking=False)):
            self.outcome = HttpError("Too many requests are waiting for it already")
            return
        self._has_place, self.outcome, self._socket = True, None, None
        ended: futures.Future[None] = futures.Future()
        arguments = (ended, url, {**_HEADERS, **headers}, body, max_bytes)
        threading.Thread(target=self._run, args=arguments, name="authapp-http", daemon=True).start()
        self.ended = ended

    def close(self) -> None:
        """Hang up on a request that is under way. The call counts against `max_calls` until its thread has ended."""
        self._is_closed = True
        if self._has_place:
            self._has_place = False
            self.ended.add_done_callback(lambda _: self._places.release())
        # While a proxy is being asked for a tunnel, only the connection has the socket.
        if open_socket := self._socket or (self._connection and self._connection.sock):
            with suppress(OSError):
                # The plain socket's method, which leaves the TLS state to the thread that is reading.
                socket.socket.shutdown(open_socket, socket.SHUT_RDWR)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    def _run(
        self,
        ended: futures.Future[None],
        url: str,
        headers: dict[str, str],
        body: bytes | None,
        max_bytes: int,
    ) -> None:
        try:
            with _in_our_words(), closing(self._connection_to(url)) as connection:
                self._connection = connection
                connection.connect()
                # http.client has no way to interrupt a read, other than through its socket.
                self._socket = connection.sock
                if not self._is_closed:
                    connection.request("GET" if body is None else "POST", _target(url), body, headers)
                    with connection.getresponse() as response:
                        self._read(response, max_bytes)
        except HttpError as error:
            self.outcome = self.outcome or error
        finally:
            ended.set_result(None)

    def _read(self, response: HTTPResponse, max_bytes: int) -> None:
        if not max_bytes:
            self.outcome = Response(response.status, response.headers)
            # Only so that a server with a short answer is not cut off.
            response.read1(4096)
            return
        body = b""
        while chunk := response.read1(65536):
            if len(body := body + chunk) > max_bytes:
                raise Unusable(f"The answer is over {max_bytes // 1024} KiB")
        self.outcome = Response(response.status, response.headers, body)


def _target(url: str) -> str:
    parts = urlsplit(url)
    return quote((parts.path or "/") + (f"?{parts.query}" if parts.query else ""), safe=punctuation)


def _through_proxy(url: str, proxy: str) -> urllib.request.Request | None:
    """A request with the proxy as its host and the proxy's credentials as its header. None if NO_PROXY lists it."""
    request, opener = urllib.request.Request(url), urllib.request.OpenerDirector()  # noqa: S310
    direct = request.host
    # With no other handler, nothing is sent.
    opener.add_handler(urllib.request.ProxyHandler({"https": proxy}))
    opener.open(request)
    return request if request.host != direct else None


@contextmanager
def _in_our_words() -> Iterator[None]:
    try:
        yield
    except TimeoutError:
        raise HttpError(TIMED_OUT) from None
    except ssl.SSLCertVerificationError as error:
        raise HttpError(f"The certificate was not accepted: {error.verify_message.rstrip('.')}") from None
    except ssl.SSLError as error:
        raise HttpError(f"TLS failed: {error.reason}") from None
    except OSError as error:
        raise HttpError(error.strerror or "Hung up without an answer") from None
    except HTTPException:
        raise HttpError("The answer was not valid HTTP") from None
    except ValueError:
        raise Unusable("No valid request could be made") from None
