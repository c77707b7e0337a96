"""Serve with waitress, as `authapp serve` does on Windows, where gunicorn does not run."""

import contextlib
import gc
import logging
import signal
import socket
from collections.abc import Sequence

import waitress
from flask import Flask

from authapp.infra.logs import JsonFormatter
from authapp.server import thread_count

# On Windows, Python's `select` fails on more than 512 sockets. Further clients wait their turn.
_MAX_CONNECTIONS = 500
# waitress takes in a whole body before the app can refuse it, and from this size on would keep it on disk.
_MAX_BODY_BYTES = 512 * 1024


def serve(app: Flask, addresses: Sequence[tuple[str, int]], threads: int | None = None) -> None:
    """Listen on each host and port, and run the background jobs, until Ctrl-C or Ctrl-Break."""
    installation = app.extensions["authapp"]
    settings = installation.services.settings
    _log_as_json(settings.log_level)
    server = waitress.create_server(
        app,
        sockets=[_listen(host, port) for host, port in addresses],
        threads=threads or thread_count(len(settings.providers)),
        connection_limit=_MAX_CONNECTIONS,
        max_request_body_size=_MAX_BODY_BYTES,
        # The scheme comes from PUBLIC_URL, never from a header.
        url_scheme="https" if settings.uses_https else "http",
        # Or X-Forwarded-For would be removed. TRUSTED_PROXIES says how much of it to believe.
        clear_untrusted_proxy_headers=False,
    )
    for number in signal.Signals:
        if number.name in ("SIGTERM", "SIGBREAK"):
            signal.signal(number, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        installation.runtime.start_if_possible()
        # Or each full garbage collection would walk every imported module.
        gc.freeze()
        # Once interrupted, it gives the requests that are running five seconds to finish.
        server.run()
    installation.runtime.stop()


def _listen(host: str, port: int) -> socket.socket:
    """Bind a socket. waitress would do so with SO_REUSEADDR, which on Windows takes a port that is in use."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")


def _log_as_json(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    handler.addFilter(_leave_out_the_path)
    logger = logging.getLogger("waitress")
    logger.addHandler(handler)
    logger.setLevel(level.upper())


def _leave_out_the_path(record: logging.LogRecord) -> bool:
    """Cut the request's path off waitress's message, since a path may hold a token."""
    what, found, _path = str(record.msg).partition(" while serving ")
    if found:
        record.msg, record.args = f"{what} while serving a request", ()
    return True
