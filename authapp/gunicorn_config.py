"""gunicorn's settings and hooks: `gunicorn -c python:authapp.gunicorn_config "authapp:create_app()"`."""

import gc
import os
from typing import Any

from gunicorn.http import message

from authapp.errors import SettingsError
from authapp.infra.cores import core_for_new_worker
from authapp.infra.hash_queue import MAX_ADMITTED
from authapp.settings import load_settings
from authapp.settings.providers import MAX_WAITING

try:
    _settings = load_settings()
except SettingsError as error:
    raise SystemExit(f"Error: {error}") from None

bind = (
    f"[{_settings.host}]:{_settings.port}" if ":" in _settings.host else f"{_settings.host}:{_settings.port}"
)
workers = _settings.web_concurrency
worker_class = "authapp.infra.gunicorn_worker.Worker"
# Sign-ins that wait for bcrypt or for a provider each hold a thread; the rest stay free for refresh and verify.
threads = MAX_ADMITTED + MAX_WAITING * len(_settings.providers) + 16
# Longer than a proxy keeps an idle connection, so that it is never we who close one as a request arrives.
keepalive = 75
graceful_timeout = 30
timeout = 60
# The mount prefix comes from PUBLIC_URL alone, never from a header.
forwarder_headers = ""
# So does the scheme. gunicorn would refuse a request on which two proxies spell theirs differently.
secure_scheme_headers: dict[str, str] = {}
# Sibling apps' cookies share the Cookie header, and `next` may hold a long URL. For the request line, gunicorn
# has no setting between 8 KB and no limit at all.
limit_request_field_size = limit_request_line = message.MAX_REQUEST_LINE = 32 * 1024
control_socket_disable = True
logger_class = "authapp.infra.gunicorn_logger.JsonLogger"
loglevel = _settings.log_level
# Workers touch a file to show that they are alive, which on a slow disk would stall them.
worker_tmp_dir = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # noqa: S108


def pre_fork(server: Any, worker: Any) -> None:
    if _settings.pin_workers:
        taken = [getattr(other, "core", None) for other in server.WORKERS.values()]
        worker.core = core_for_new_worker(server.num_workers, taken)


def pre_request(_worker: Any, request: Any) -> None:
    """In place of gunicorn's, which at debug level logs the path, and so any token in it."""
    if _settings.uses_https:
        request.scheme = "https"
    # A proxy may pass on HTTP/2's cookies one to a line, which gunicorn would join with commas.
    cookies = [value for name, value in request.headers if name == "COOKIE"]
    if len(cookies) > 1:
        others = [header for header in request.headers if header[0] != "COOKIE"]
        request.headers = [*others, ("COOKIE", "; ".join(cookies))]


def post_worker_init(worker: Any) -> None:
    if site := _site_of(worker):
        site.runtime.start_if_possible()
    # Or each full garbage collection would walk every imported module, and stop the worker for 100 ms or more.
    gc.freeze()


def worker_exit(_server: Any, worker: Any) -> None:
    if site := _site_of(worker):
        site.runtime.stop()


def _site_of(worker: Any) -> Any:
    return getattr(getattr(worker, "wsgi", None), "extensions", {}).get("authapp")
