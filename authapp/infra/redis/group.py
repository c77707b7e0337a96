"""The servers behind REDIS_URL: the one that it names, or the group that its Sentinels watch."""

import threading
import time
from collections import deque
from contextlib import AbstractContextManager
from typing import Any

import redis

from authapp.errors import SettingsError
from authapp.infra.redis.server import REDIS_ERRORS, RedisConnection, RedisServer, WrongServerError
from authapp.infra.threads import PerProcess
from authapp.settings.redis_url import Endpoint, RedisTarget, redis_target

ASK_AGAIN_SECONDS = 1
# Sentinel lists a dead replica for ever. It counts the silence anew from each failover, so a former
# primary stays in the group for longer than anyone can still be reading it.
_GONE_AFTER_MILLISECONDS = 10_000


class RedisGroup:
    """A primary and, under Sentinel, its replicas."""

    def __init__(self, url: str) -> None:
        target = redis_target(url)
        self._options = target.options
        only = RedisServer(target.options)
        try:
            only.new_connection()
        except (TypeError, ValueError, redis.RedisError) as error:
            raise SettingsError(f"REDIS_URL has an option that redis-py refuses: {error}") from None
        self.sentinels = Sentinels(target) if target.sentinels else None
        # The primary comes first.
        self._members = [] if self.sentinels else [only]
        self._by_endpoint: dict[Endpoint, RedisServer] = {}
        self._asking, self._asked_at, self._problem = PerProcess(threading.Lock), float("-inf"), ""

    def connection(self) -> AbstractContextManager[RedisConnection]:
        """Borrow a connection to the server that was last named as the primary."""
        return (self._members or self.members())[0].connection()

    def members(self) -> list[RedisServer]:
        """The primary, and then every server that may have just been it or be about to."""
        self.follow_failover()
        if not self._members:
            raise redis.ConnectionError(self._problem)
        return self._members

    def follow_failover(self) -> None:
        """Ask the Sentinels, unless they have just been asked. While none answers, their last word stands."""
        if not self.sentinels:
            return
        with self._asking():
            if time.monotonic() - self._asked_at < ASK_AGAIN_SECONDS:
                return
            try:
                self._by_endpoint = {each: self._server_at(each) for each in self.sentinels.members()}
                self._members = list(self._by_endpoint.values())
            except REDIS_ERRORS as error:
                self._problem = str(error)
            self._asked_at = time.monotonic()

    def doubt_primary(self) -> None:
        """Ask another Sentinel next time. The one that named this primary may be cut off from the others."""
        if self.sentinels:
            self.sentinels.prefer_another()

    def forget_connections(self) -> None:
        for server in (*self._members, *(self.sentinels.servers if self.sentinels else ())):
            server.forget_connections()

    def _server_at(self, endpoint: Endpoint) -> RedisServer:
        host, port = endpoint
        return self._by_endpoint.get(endpoint) or RedisServer({**self._options, "host": host, "port": port})


class Sentinels:
    """Asks the Sentinels which servers make up the group, and which of them is the primary."""

    def __init__(self, target: RedisTarget) -> None:
        self._service = target.service
        # A Sentinel's ACL need not allow INFO.
        self.servers = deque(
            RedisServer({**target.sentinel_options, "host": host, "port": port}, identifies=False)
            for host, port in target.sentinels
        )

    def members(self) -> list[Endpoint]:
        """The group's servers, the primary first, according to the first Sentinel that answers."""
        problems = []
        for sentinel in list(self.servers):
            try:
                return self.ask(sentinel)
            except REDIS_ERRORS as error:
                problems.append(f"{sentinel.name}: {str(error).rstrip('.')}.")
                self.prefer_another()
        raise redis.ConnectionError(f"No Sentinel named a primary. {' '.join(problems)}")

    def prefer_another(self) -> None:
        self.servers.rotate(-1)

    def ask(self, sentinel: RedisServer) -> list[Endpoint]:
        with sentinel.connection() as connection:
            (primary,) = connection.send(("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._service))
            if not primary:
                raise WrongServerError(f"It watches no service called {self._service!a}.")
            # Until a failover is complete, MASTER still describes the former primary.
            former, replicas = connection.send(
                ("SENTINEL", "MASTER", self._service), ("SENTINEL", "REPLICAS", self._service)
            )
        living = [
            replica
            for replica in map(_fields, replicas)
            if int(replica.get(b"last-ok-ping-reply", 0)) < _GONE_AFTER_MILLISECONDS
        ]
        members = [primary, *((each[b"ip"], each[b"port"]) for each in (_fields(former), *living))]
        return list(dict.fromkeys((host.decode(), int(port)) for host, port in members))


def _fields(reply: list[Any]) -> dict[bytes, Any]:
    return dict(zip(reply[::2], reply[1::2], strict=True))
