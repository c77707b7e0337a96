"""gunicorn's threaded worker, without its wait for a client to hang up.

Before it closes a connection, gthread waits up to two seconds for the client to close first, and does so in
its main loop. One slow client would hold up every other request of that worker.
"""

import contextlib
import os
import socket
from typing import Any

from gunicorn.util import close_graceful
from gunicorn.workers.gthread import ThreadWorker


class Worker(ThreadWorker):  # type: ignore[misc]
    def handle(self, conn: Any) -> Any:
        stays_open = super().handle(conn)
        if stays_open is False:
            _wait_in_this_thread(conn.sock)
        return stays_open


def _wait_in_this_thread(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        # On a copy, because the main loop still has to close the original.
        close_graceful(socket.socket(fileno=os.dup(connection.fileno())))
        # Its own wait now ends at once.
        connection.shutdown(socket.SHUT_RD)
