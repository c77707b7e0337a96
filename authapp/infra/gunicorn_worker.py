"""gunicorn's threaded worker, on one core, with our response, and with two jobs taken off its main loop.

gthread hands a connection back to that loop after every request, which adds 40% to a token check's CPU time.
And before it closes one, it waits there up to two seconds for the client to close first. Moving that wait holds a
promise: one slow client never holds up the others.
"""

import contextlib
import os
import select
import socket
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gunicorn.http import wsgi
from gunicorn.http.body import LengthReader
from gunicorn.util import close_graceful
from gunicorn.workers.gthread import ThreadWorker

from authapp.infra import worker_memory
from authapp.infra.cores import keep_thread_on
from authapp.infra.gunicorn_response import Response

# Long enough for a busy proxy's next request.
_LINGER_MILLISECONDS = 5


class Worker(ThreadWorker):  # type: ignore[misc]
    # Set before the fork.
    core: int | None = None

    @classmethod
    def check_config(cls, cfg: Any, log: Any) -> None:
        """The master calls it. Only this kind of worker may, since gevent has to patch before libraries load."""
        super().check_config(cfg, log)
        worker_memory.load_shared_libraries()

    def get_thread_pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.cfg.threads, initializer=keep_thread_on, initargs=(self.core,))

    def init_process(self) -> None:
        worker_memory.use_one_heap()
        wsgi.Response = Response
        super().init_process()

    def handle(self, conn: Any) -> Any:
        stays_open = super().handle(conn)
        while stays_open is True and self._may_linger() and _is_soon_readable(conn.sock):
            stays_open = super().handle(conn)
        if stays_open is False:
            _wait_in_this_thread(conn.sock)
        return stays_open

    def _keepalive_after(self, conn: Any, keepalive: bool) -> bool:
        """gunicorn drains a body twice even when none is left, which adds 6% to a token check's CPU time."""
        body = conn.parser.mesg.body
        if keepalive and type(body.reader) is LengthReader and not (body.reader.length or body.failed):
            conn.parser.mesg = None
            return True
        return bool(super()._keepalive_after(conn, keepalive))

    def _may_linger(self) -> bool:
        """Only while every connection can have a thread, so that none is kept waiting."""
        return bool(self.alive and self.nr_conns <= self.cfg.threads)


def _is_soon_readable(connection: socket.socket) -> bool:
    poller = select.poll()
    poller.register(connection, select.POLLIN)
    return bool(poller.poll(_LINGER_MILLISECONDS))


def _wait_in_this_thread(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        # On a copy, because the main loop still has to close the original.
        close_graceful(socket.socket(fileno=os.dup(connection.fileno())))
        # Its own wait now ends at once.
        connection.shutdown(socket.SHUT_RD)
