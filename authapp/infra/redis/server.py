"""Commands and replies on a socket that redis-py has opened, packed and read by hiredis.

redis-py's own way handles each argument and reply in Python, and polls before every write and read. That adds 12%
to a token check's CPU time.

One Redis server: a small pool of connections that fail fast and know which run of it they reached.
"""

import re
import socket
import struct
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import hiredis
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

Command = tuple[str | int | float, ...]


class Wire:
    """After any error it must not be used again, since replies may be left unread."""

    def __init__(self, connection: Any) -> None:
        connection.connect()
        self._socket, self._read_size = connection._sock, connection._socket_read_size
        self._reader = hiredis.Reader(
            protocolError=redis.InvalidResponse, replyError=connection._parser.parse_error
        )
        # TLS and gevent have sockets of their own, which need Python's timeout.
        if type(self._socket).__module__ == "socket":
            _let_the_kernel_time_out(self._socket, connection.socket_timeout)

    def exchange(self, commands: Sequence[Command]) -> list[Any]:
        try:
            self._socket.sendall(b"".join(map(hiredis.pack_command, commands)))  # type: ignore[arg-type]
            return [self._next_reply() for _ in commands]
        except (BlockingIOError, TimeoutError):
            raise redis.TimeoutError("The server did not answer in time.") from None

    def _next_reply(self) -> Any:
        while (reply := self._reader.gets()) is False:
            if not (received := self._socket.recv(self._read_size)):
                raise redis.ConnectionError("Connection closed by server.")
            self._reader.feed(received)
        if isinstance(reply, Exception):
            raise reply
        return reply


def _let_the_kernel_time_out(link: socket.socket, seconds: float) -> None:
    """Python's own timeout is what polls, and is about half of that cost."""
    # At least a microsecond, since none would mean no limit.
    limit = struct.pack("ll", *divmod(max(1, int(seconds * 1_000_000)), 1_000_000))
    for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
        link.setsockopt(socket.SOL_SOCKET, option, limit)
    link.setblocking(True)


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


class WrongServerError(redis.RedisError):
    """REDIS_URL leads to something other than a primary. The message says what to do."""


class RedisConnection:
    """Never reconnects, so `run_id` stays true: Redis takes a new one whenever it starts."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._wire: Wire | None = None
        self.run_id = self.mode = self.version = ""

    def identify(self) -> None:
        (info,) = self.send(("INFO", "server"))
        fields = dict(re.findall(r"(\w+):(\S+)", info.decode(errors="replace")))
        if "run_id" not in fields:
            raise redis.ResponseError("INFO names no run_id")
        self.run_id, self.version = fields["run_id"], fields.get("redis_version", "")
        self.mode = fields.get("redis_mode") or fields.get("server_mode", "")

    def term(self, replication: bytes) -> str:
        """Names the server's present spell as a primary, given its reply to REPLICATION.

        A server that is demoted and promoted again keeps its run id, but takes a new replication id.
        """
        self._refuse_other_modes()
        if not is_primary(replication):
            raise _replica_error()
        match = _REPLICATION_ID.search(replication)
        return f"{self.run_id}:{match[1].decode() if match else ''}"

    def send(self, *commands: Command) -> list[Any]:
        """Send the commands in one round trip, and return their replies."""
        try:
            self._wire = self._wire or Wire(self._connection)
            return self._wire.exchange(commands)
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
        self._idle: deque[RedisConnection] = deque()
        # The first and the latest of the present series of timeouts.
        self._silence: tuple[float, float] | None = None

    @contextmanager
    def connection(self) -> Iterator[RedisConnection]:
        try:
            connection = self._idle.pop()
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
        self._idle.append(connection)

    def new_connection(self) -> RedisConnection:
        """It opens when it is first used."""
        connection = self._connection_class(**self._options)
        # redis-py 5.0.0 loses it on a unix socket.
        connection.socket_timeout = self._options["socket_timeout"]
        return RedisConnection(connection)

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


def is_primary(replication: bytes) -> bool:
    return b"role:slave" not in replication


def _replica_error() -> WrongServerError:
    return WrongServerError("The server is a replica. Point REDIS_URL at the primary, or at its Sentinels.")
