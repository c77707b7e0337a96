"""A small pool of Redis connections that fail fast and know which run of the server they reached."""

import re
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import hiredis
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from authapp.errors import SettingsError

TIMEOUT_SECONDS = 0.25
REDIS_ERRORS = (redis.RedisError, OSError)
# What a server answers that is out of memory, say: it is there, and can be read.
RedisRefusal = redis.ResponseError
RedisTimeout = redis.TimeoutError
# Timeouts further apart than this say nothing of the time between them.
_SAME_SILENCE_SECONDS = 3

Command = Sequence[str | int | float]


class RedisConnection:
    """Never reconnects, so `run_id` stays true: Redis takes a new one whenever it starts."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self.run_id = ""

    def identify(self) -> None:
        (info,) = self.send(("INFO", "server"))
        if not (match := re.search(rb"run_id:(\w+)", info)):
            raise redis.ResponseError("INFO names no run_id")
        self.run_id = match[1].decode()

    def send(self, *commands: Command) -> list[Any]:
        """Send the commands in one round trip, and return their replies."""
        packed = [hiredis.pack_command(tuple(command)) for command in commands]  # type: ignore[arg-type]
        self._connection.send_packed_command([b"".join(packed)], check_health=False)
        return [self._connection.read_response() for _ in commands]

    def close(self) -> None:
        self._connection.disconnect()


class RedisLink:
    def __init__(self, url: str) -> None:
        try:
            self._factory = redis.ConnectionPool.from_url(
                url,
                socket_timeout=TIMEOUT_SECONDS,
                socket_connect_timeout=TIMEOUT_SECONDS,
                retry=Retry(NoBackoff(), 0),  # type: ignore[no-untyped-call,unused-ignore]
                protocol=2,
            )
            self._new_connection()
        except (ValueError, TypeError, redis.RedisError):
            raise SettingsError("REDIS_URL must be a URL such as redis://localhost:6379/0.") from None
        self._idle: deque[RedisConnection] = deque()
        # The first and the latest of the present series of timeouts.
        self._silence: tuple[float, float] | None = None

    @contextmanager
    def connection(self) -> Iterator[RedisConnection]:
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self._new_connection()
        try:
            if not connection.run_id:
                connection.identify()
            yield connection
        except BaseException as error:
            connection.close()
            if isinstance(error, REDIS_ERRORS):
                # What broke one connection has most likely broken the rest.
                self.forget_connections()
                self._note_failure(error)
            raise
        self._silence = None
        self._idle.append(connection)

    def has_been_silent_for(self, seconds: float) -> bool:
        """Whether every try has timed out for that long."""
        silence = self._silence
        return silence is not None and silence[1] - silence[0] >= seconds

    def forget_connections(self) -> None:
        self._idle.clear()

    def _note_failure(self, error: BaseException) -> None:
        now, silence = time.monotonic(), self._silence
        first = silence[0] if silence and now - silence[1] < _SAME_SILENCE_SECONDS else now
        self._silence = (first, now) if isinstance(error, RedisTimeout) else None

    def _new_connection(self) -> RedisConnection:
        return RedisConnection(self._factory.connection_class(**self._factory.connection_kwargs))
