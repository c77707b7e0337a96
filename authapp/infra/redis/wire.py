"""Commands and replies on a socket that redis-py has opened, packed and read by hiredis.

redis-py's own way handles each argument and reply in Python, and polls before every write and read. That adds 12%
to a token check's CPU time.
"""

import socket
import struct
from collections.abc import Sequence
from typing import Any

import hiredis
import redis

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
