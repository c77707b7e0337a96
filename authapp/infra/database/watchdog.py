"""A psycopg connection that gives up on a server which does not answer.

A frozen server enforces no timeout, its kernel keeps the connection alive, and psycopg would wait for ever. So each
statement notes a deadline, and each connection has a watchdog: a thread that shuts the socket down once that has
passed. The thread ends with its connection. It shares nothing with the others, so a fork needs no repair.
"""

import contextlib
import functools
import importlib
import math
import socket
import sys
import time
import weakref
from collections.abc import Callable
from typing import Any, Self, TypeVar

import psycopg

T = TypeVar("T")

_LOOK_SECONDS = 0.5
_CANCEL_SECONDS = 1


class WatchedConnection(psycopg.Connection[Any]):
    """A connection in autocommit mode, on which a statement that takes too long raises OperationalError."""

    # How many seconds a statement may take: a little over the server's statement_timeout.
    patience: float = 12
    is_pooled = False

    _deadline = math.inf
    _has_given_up = False
    _socket: socket.socket
    _open_another: Callable[[], Self]

    @classmethod
    def open(cls, *arguments: Any, **options: Any) -> Self:
        """Connect, and start the watchdog."""
        self = cls.connect(*arguments, **options, autocommit=True, cursor_factory=_WatchedCursor)
        self._open_another = functools.partial(cls.open, *arguments, **options)
        # A duplicate, because libpq may close its descriptor at any moment, and another socket may get the number.
        duplicate = socket.fromfd(self.fileno(), socket.AF_INET, socket.SOCK_STREAM)
        self._socket = _unpatched("socket", "socket")(fileno=duplicate.detach())
        self._socket.setblocking(False)
        # `_thread` is a documented module. `threading` would start a green thread once it is patched.
        _unpatched("_thread", "start_new_thread")(_watch, (weakref.ref(self), self._socket))
        return self

    def in_time(self, call: Callable[..., T], *arguments: Any, **options: Any) -> T:
        """Make a call that waits for the server, under the deadline."""
        self._deadline = time.monotonic() + self.patience
        try:
            return call(*arguments, **options)
        except Exception:
            if not self._has_given_up:
                raise
            self.close()
            raise psycopg.OperationalError("the server did not answer in time") from None
        finally:
            self._deadline = math.inf

    def commit(self) -> None:
        self.in_time(super().commit)

    def rollback(self) -> None:
        self.in_time(super().rollback)

    def is_lost(self) -> bool:
        """Whether an idle connection is of no more use. It takes no round trip: a server sends only to close one."""
        try:
            self._socket.recv(1, socket.MSG_PEEK)
        except OSError as error:
            return self._has_given_up or not isinstance(error, BlockingIOError)
        return True

    def check_deadline(self) -> float:
        """Give up on a statement that is overdue. Returns the seconds until the watchdog should look again."""
        if (left := self._deadline - time.monotonic()) <= 0:
            self._give_up()
        return left if 0 < left < _LOOK_SECONDS else _LOOK_SECONDS

    def _give_up(self) -> None:
        if self._has_given_up and sys.platform == "win32":
            # There a shutdown may not wake the waiting thread. Elsewhere it does, and to close would race with it.
            self.close()
            return
        self._has_given_up = True
        if self.is_pooled:
            # Behind a pooler a lone statement has no statement_timeout, and could still commit much later.
            with contextlib.suppress(psycopg.Error, OSError):
                self._cancel_statement()
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _cancel_statement(self) -> None:
        if not psycopg.capabilities.has_cancel_safe():
            # Before libpq 17 a cancellation has no timeout and stops every thread, so see first that it is answered.
            with self._open_another() as probe:
                probe.patience = _CANCEL_SECONDS
                probe.execute("SELECT")
        self.cancel_safe(timeout=_CANCEL_SECONDS)


class _WatchedCursor(psycopg.Cursor[Any]):
    connection: WatchedConnection

    def execute(self, *arguments: Any, **options: Any) -> Self:
        return self.connection.in_time(super().execute, *arguments, **options)

    def executemany(self, *arguments: Any, **options: Any) -> None:
        self.connection.in_time(super().executemany, *arguments, **options)


def _watch(watched: "weakref.ref[WatchedConnection]", duplicate: socket.socket) -> None:
    sleep = _unpatched("time", "sleep")
    with duplicate:
        while (connection := watched()) and not connection.closed:
            seconds = connection.check_deadline()
            # So that a connection which nobody closes can be collected.
            del connection
            sleep(seconds)


def _unpatched(module: str, name: str) -> Any:
    """The standard library's own. A watchdog on a green thread would not run while the driver blocks the real one."""
    eventlet, gevent = sys.modules.get("eventlet.patcher"), sys.modules.get("gevent.monkey")
    if gevent and gevent.is_module_patched(module):
        return gevent.get_original(module, name)
    return getattr(eventlet.original(module) if eventlet else importlib.import_module(module), name)
