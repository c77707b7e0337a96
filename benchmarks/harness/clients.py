"""What one connection sends, and what it takes from each reply."""

import itertools
import re
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, TypeVar

from benchmarks.harness.errors import BenchmarkError

CONNECTIONS = 8
TOKEN = "<token>"

Item = TypeVar("Item")


class Client(Protocol):
    def next_request(self) -> bytes: ...

    def take_reply(self, reply: bytes) -> None: ...


def http_request(method: str, path: str, headers: Mapping[str, str] | None = None, body: str = "") -> bytes:
    lines = {"Host": "localhost", **(headers or {})}
    if body:
        lines["Content-Type"] = "application/json"
    if method == "POST":
        lines["Content-Length"] = str(len(body))
    head = "".join(f"{name}: {value}\r\n" for name, value in lines.items())
    return f"{method} {path} HTTP/1.1\r\n{head}\r\n{body}".encode()


def bearer_request(path: str, access_token: str) -> bytes:
    return http_request("GET", path, {"Authorization": f"Bearer {access_token}"})


def json_field(name: str) -> re.Pattern[bytes]:
    return re.compile(rb'"%s": ?"([^"]+)"' % name.encode())


def find(pattern: re.Pattern[bytes], reply: bytes) -> bytes:
    match = pattern.search(reply)
    if match is None:
        raise BenchmarkError(f"A reply lacks {pattern.pattern!r}: {reply[:1000]!r}")
    return match[1]


def dealt(items: Sequence[Item], hands: int = CONNECTIONS) -> list[Sequence[Item]]:
    return [items[hand::hands] for hand in range(hands)]


class Repeater:
    """Sends fixed requests in turn."""

    def __init__(self, requests: Iterable[bytes]) -> None:
        self._requests = itertools.cycle(requests)

    def next_request(self) -> bytes:
        return next(self._requests)

    def take_reply(self, reply: bytes) -> None:
        pass


class Chain(Protocol):
    """One session's succession of refresh tokens."""

    token: bytes

    def request(self) -> bytes: ...

    def successor_in(self, reply: bytes) -> bytes: ...


class BodyChain:
    def __init__(self, path: str, field: str, token: str) -> None:
        self.token = token.encode()
        self._head = http_request("POST", path, {"Content-Type": "application/json"}).replace(
            b"Content-Length: 0", b"Content-Length: %d"
        )
        self._body = b'{"%s":"%%s"}' % field.encode()
        self._successor = json_field(field)

    def request(self) -> bytes:
        body = self._body % self.token
        return self._head % len(body) + body

    def successor_in(self, reply: bytes) -> bytes:
        return find(self._successor, reply)


class CookieChain:
    def __init__(self, path: str, name: str, cookies: Mapping[str, str], headers: Mapping[str, str]) -> None:
        self.token = cookies[name].encode()
        jar = "; ".join(f"{key}={value}" for key, value in {**cookies, name: TOKEN}.items())
        request = http_request("POST", path, {**headers, "Cookie": jar})
        self._before, _, self._after = request.partition(TOKEN.encode())
        self._successor = re.compile(rb"Set-Cookie: %s=([^;]+)" % name.encode())

    def request(self) -> bytes:
        return self._before + self.token + self._after

    def successor_in(self, reply: bytes) -> bytes:
        return find(self._successor, reply)


class Refresher:
    """Rotates its own chains in turn, always presenting the token that it was last given."""

    def __init__(self, chains: Iterable[Chain]) -> None:
        self._chains = deque(chains)

    def next_request(self) -> bytes:
        return self._chains[0].request()

    def take_reply(self, reply: bytes) -> None:
        chain = self._chains[0]
        successor = chain.successor_in(reply)
        if successor == chain.token:
            raise BenchmarkError("A refresh was accepted, but the token did not rotate.")
        chain.token = successor
        self._chains.rotate(-1)


def repeaters(requests: Sequence[bytes]) -> list[Client]:
    return [Repeater(share) for share in dealt(requests)]


def refreshers(chains: Sequence[Chain]) -> list[Client]:
    return [Refresher(share) for share in dealt(chains)]
