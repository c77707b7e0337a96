"""gunicorn's settings and hooks, for authapp alone or for an app that mounts it.

gunicorn takes the names that it knows from this module, so an older one passes over the settings that it lacks.
"""

import gc
import os
import threading
from typing import Any

import gunicorn
from gunicorn.http import message

from authapp.errors import SettingsError
from authapp.infra.threads import core_for_new_worker, keep_thread_on
from authapp.server import thread_count
from authapp.settings import Settings, load_settings
from authapp.settings.cpu_quota import cpu_quota

try:
    _settings = load_settings()
except SettingsError as error:
    raise SystemExit(f"Error: {error}") from None

bind = (
    f"[{_settings.host}]:{_settings.port}" if ":" in _settings.host else f"{_settings.host}:{_settings.port}"
)
workers = _settings.web_concurrency
worker_class = "authapp.server.gunicorn_worker.Worker"
threads = thread_count(_settings)
# Longer than a proxy keeps an idle connection, so that it is never we who close one as a request arrives.
keepalive = 75
graceful_timeout = 30
timeout = 60
# The mount prefix comes from PUBLIC_URL alone, never from a header.
forwarder_headers = ""
# So does the scheme. gunicorn would refuse a request on which two proxies spell theirs differently.
secure_scheme_headers: dict[str, str] = {}
# Sibling apps' cookies share the Cookie header, and `next` may hold a long URL. gunicorn's settings offer nothing
# between 8 KB and an endless request line, so its ceiling is raised too. Should that name go, the limit is 8 KB again.
limit_request_field_size = limit_request_line = message.MAX_REQUEST_LINE = 32 * 1024
control_socket_disable = True
logger_class = "authapp.server.gunicorn_logger.JsonLogger"
loglevel = _settings.log_level
# Workers touch a file to show that they are alive, which on a slow disk would stall them.
worker_tmp_dir = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # noqa: S108

_PASSES_ON_UNDERSCORES = gunicorn.version_info < (22,)

# What post_worker_init decides for the worker in this process.
_core: int | None = None
_this_thread = threading.local()


def pre_fork(server: Any, worker: Any) -> None:
    """Set a core aside for the new worker. Only the master knows which are taken."""
    taken = [getattr(other, "authapp_core", None) for other in server.WORKERS.values()]
    worker.authapp_core = core_for_new_worker(server.num_workers, taken)


def post_worker_init(worker: Any) -> None:
    """Start authapp's jobs, and make the choices that depend on which app was loaded."""
    global _core
    installation = _installation_of(worker)
    settings: Settings = installation.services.settings if installation else _settings
    runs_alone = installation is not None and not settings.is_mounted
    if installation:
        installation.runtime.start_if_possible()
    if settings.pin_workers or (settings.pin_workers is None and runs_alone and not cpu_quota()):
        _core = getattr(worker, "authapp_core", None)
    if runs_alone:
        # Or each full garbage collection would walk every imported module, and stop the worker for 100 ms or more.
        gc.freeze()


def pre_request(_worker: Any, request: Any) -> None:
    """Prepare a request and its thread. gunicorn's own hook would log the path, and so any token in it."""
    if _core is not None and not hasattr(_this_thread, "is_pinned"):
        keep_thread_on(_core)
        _this_thread.is_pinned = True
    if _settings.uses_https:
        request.scheme = "https"
    if _PASSES_ON_UNDERSCORES:
        # A client's X_Forwarded_For would pass for the proxy's X-Forwarded-For, and its SCRIPT_NAME for the prefix.
        request.headers = [header for header in request.headers if "_" not in header[0]]
    # A proxy may pass on HTTP/2's cookies one to a line, which gunicorn would join with commas.
    cookies = [value for name, value in request.headers if name == "COOKIE"]
    if len(cookies) > 1:
        others = [header for header in request.headers if header[0] != "COOKIE"]
        request.headers = [*others, ("COOKIE", "; ".join(cookies))]


def worker_exit(_server: Any, worker: Any) -> None:
    if installation := _installation_of(worker):
        installation.runtime.stop()


def _installation_of(worker: Any) -> Any:
    """authapp's part of the worker's app. None for another app, and before one is loaded."""
    return getattr(getattr(worker, "wsgi", None), "extensions", {}).get("authapp")
