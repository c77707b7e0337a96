"""One Redis server, with a small pool of connections that fail fast and know which run of it they reached."""

import functools
import re
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from authapp.infra.threads import PerProcess

Command = tuple[str | int | float, ...]

TIMEOUT_SECONDS = 0.25
# A host name that cannot be encoded raises UnicodeError.
REDIS_ERRORS = (redis.RedisError, OSError, UnicodeError)
# What a server answers that is out of memory, say: it is there, and can be read.
RedisRefusal = redis.ResponseError
RedisTimeout = redis.TimeoutError
# Timeouts further apart than this say nothing of the time between them.
_SAME_SILENCE_SECONDS = 3
_REPLICATION_ID = re.compile(rb"master_replid:(\w+)")

REPLICATION: Command = ("INFO", "replication")

# It only encodes commands, and never connects.
_PACKER: Any = redis.Connection()  # type: ignore[no-untyped-call,unused-ignore]


def _pack(command: Command) -> bytes:
    return b"".join(_PACKER.pack_command(*command))


_pack_remembered = functools.lru_cache(2048)(_pack)


class WrongServerError(redis.RedisError):
    """REDIS_URL leads to something other than a primary. The message says what to do."""


class RedisConnection:
    """A connection to one run of a server. It is dropped after any error, so it never reaches another run."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self.run_id = self.mode = self.version = ""

    def identify(self) -> None:
        """Ask for the server's mode and version, and for its run id, which is new whenever it starts."""
        (info,) = self.send(("INFO", "server"))
        fields = dict(re.findall(r"(\w+):(\S+)", info.decode(errors="replace")))
        if "run_id" not in fields:
            raise redis.ResponseError("INFO names no run_id")
        self.run_id, self.version = fields["run_id"], fields.get("redis_version", "")
        self.mode = fields.get("redis_mode") or fields.get("server_mode", "")

    def term(self, replication: bytes) -> str:
        """A name for the server's present term as a primary, given its reply to REPLICATION.

        A server that is demoted and promoted again keeps its run id, but takes a new replication id.
        """
        self._refuse_other_modes()
        if not is_primary(replication):
            raise _replica_error()
        match = _REPLICATION_ID.search(replication)
        return f"{self.run_id}:{match[1].decode() if match else ''}"

    def send(self, *commands: Command, often: bool = False) -> list[Any]:
        """Send the commands in one round trip, and return their replies.

        With `often`, their encoded form is remembered, which saves a third of a token check's CPU time.
        """
        try:
            packed = b"".join(map(_pack_remembered if often else _pack, commands))
            self._connection.send_packed_command([packed])
            return [self._connection.read_response() for _ in commands]
        except redis.ReadOnlyError:
            raise _replica_error() from None
        except redis.ResponseError:
            self._refuse_other_modes()
            raise

    def close(self) -> None:
        self._connection.disconnect()

    def _refuse_other_modes(self) -> None:
        if self.mode == "cluster":
            raise WrongServerError(
                "The server is a node of a Redis Cluster, which is not used. "
                "Point REDIS_URL at a single server or at Sentinels, or unset it."
            )
        if self.mode == "sentinel":
            raise WrongServerError(
                "The server is a Sentinel. Write REDIS_URL as redis+sentinel://host:port/service."
            )


class RedisServer:
    def __init__(self, options: Mapping[str, Any], *, identifies: bool = True) -> None:
        self._options = {
            "socket_timeout": TIMEOUT_SECONDS,
            "socket_connect_timeout": TIMEOUT_SECONDS,
            "retry": Retry(NoBackoff(), 0),  # type: ignore[no-untyped-call,unused-ignore]
            "protocol": 2,
            **options,
        }
        self._connection_class = self._options.pop("connection_class", redis.Connection)
        self._identifies = identifies
        self.name = options.get("path") or f"{options.get('host')}:{options.get('port', 6379)}"
        self._idle = PerProcess(deque[RedisConnection])
        # The first and the latest of the present series of timeouts.
        self._silence: tuple[float, float] | None = None

    @contextmanager
    def connection(self) -> Iterator[RedisConnection]:
        """Borrow a connection from the pool."""
        try:
            connection = self._idle().pop()
        except IndexError:
            connection = self.new_connection()
        try:
            if self._identifies and not connection.run_id:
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
        self._idle().append(connection)

    def new_connection(self) -> RedisConnection:
        """Make a connection, which opens when it is first used."""
        connection = self._connection_class(**self._options)
        # Early redis-py 5 loses it on a unix socket.
        connection.socket_timeout = self._options["socket_timeout"]
        return RedisConnection(connection)

    def has_been_silent_for(self, seconds: float) -> bool:
        """Whether every try has timed out for that long."""
        silence = self._silence
        return silence is not None and silence[1] - silence[0] >= seconds

    def forget_connections(self) -> None:
        """Close the idle connections."""
        with suppress(IndexError):
            while True:
                self._idle().pop().close()

    def _note_failure(self, error: BaseException) -> None:
        now, silence = time.monotonic(), self._silence
        first = silence[0] if silence and now - silence[1] < _SAME_SILENCE_SECONDS else now
        self._silence = (first, now) if isinstance(error, RedisTimeout) else None


def is_primary(replication: bytes) -> bool:
    return b"role:slave" not in replication


def _replica_error() -> WrongServerError:
    return WrongServerError("The server is a replica. Point REDIS_URL at the primary, or at its Sentinels.")
