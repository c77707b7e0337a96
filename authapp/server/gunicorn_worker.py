"""gunicorn's threaded worker, with two waits moved from its main loop to the thread that served the request.

The stock worker hands a connection back to that loop after every request, which adds 40% to a token check's CPU time.
And before it closes one, it waits there up to two seconds for the client to close first, which holds up all the others.
"""

import contextlib
import os
import select
import socket
from typing import Any

import gunicorn
from gunicorn import util
from gunicorn.workers.gthread import ThreadWorker

# What `handle` takes and returns differs between versions, so any other gets the stock worker.
TESTED_VERSIONS = ("27.0.1",)
# Long enough for a busy proxy's next request.
_WAIT_MILLISECONDS = 5


class _WaitingWorker(ThreadWorker):  # type: ignore[misc]
    def handle(self, conn: Any) -> Any:
        stays_open = super().handle(conn)
        while stays_open is True and self._has_threads_to_spare() and _is_soon_readable(conn.sock):
            stays_open = super().handle(conn)
        if stays_open is False:
            _wait_for_client_to_close(conn.sock)
        return stays_open

    def _has_threads_to_spare(self) -> bool:
        return bool(self.alive and self.nr_conns <= self.cfg.threads)


Worker = _WaitingWorker if gunicorn.__version__ in TESTED_VERSIONS else ThreadWorker


def _is_soon_readable(connection: socket.socket) -> bool:
    poller = select.poll()
    poller.register(connection, select.POLLIN)
    return bool(poller.poll(_WAIT_MILLISECONDS))


def _wait_for_client_to_close(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        # On a copy, because the main loop still has to close the original.
        util.close_graceful(socket.socket(fileno=os.dup(connection.fileno())))
        # The main loop's own wait now ends at once.
        connection.shutdown(socket.SHUT_RD)
