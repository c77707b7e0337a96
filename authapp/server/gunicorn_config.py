"""gunicorn's settings and hooks, for authapp alone or for an app that mounts it.

gunicorn takes the names that it knows from this module, so an older one passes over the settings that it lacks.
It reads the module before it loads the app, so whatever depends on the app waits for `post_worker_init`.
"""

import gc
import os
import sys
import threading
from dataclasses import replace
from typing import Any

import gunicorn
from gunicorn.config import Config
from gunicorn.http import message

from authapp.errors import SettingsError
from authapp.infra.threads import core_for_new_worker, keep_thread_on
from authapp.server import thread_count
from authapp.settings import load_settings
from authapp.settings.cpu_quota import cpu_quota
from authapp.settings.load import name_settings_for, read_setting
from authapp.settings.sources import Sources


def _read(name: str, sources: Sources) -> Any:
    """One setting. A bare name whose value is of no use to us may be the app's own, and is passed over."""
    try:
        return read_setting(name, sources)
    except SettingsError:
        return read_setting(name, replace(sources, bare=()))


try:
    if any(argument.startswith("authapp:") for argument in sys.argv):
        # authapp alone. A bad setting is told once and in plain text, and not by each worker.
        load_settings()
    _sources = Sources.usual(is_env_file_shared=True)
    name_settings_for(_sources)
    _host, _port = _read("HOST", _sources), _read("PORT", _sources)
    workers = _read("WEB_CONCURRENCY", _sources)
    threads = thread_count(len(_read("PROVIDERS", _sources)))
    loglevel = _read("LOG_LEVEL", _sources)
    _pin_workers = _read("PIN_WORKERS", _sources)
    _uses_https = (_read("PUBLIC_URL", _sources) or "").startswith("https://")
except SettingsError as error:
    raise SystemExit(f"Error: {error}") from None

bind = f"[{_host}]:{_port}" if ":" in _host else f"{_host}:{_port}"
worker_class = "authapp.server.gunicorn_worker.Worker"
# Longer than a proxy keeps an idle connection, so that it is never we who close one as a request arrives.
keepalive = 75
graceful_timeout = 30
timeout = 60
# Sibling apps' cookies share the Cookie header, and `next` may hold a long URL. gunicorn's settings offer nothing
# between 8 KB and an endless request line, so its ceiling is raised too. Should that name go, the limit is 8 KB again.
limit_request_field_size = limit_request_line = message.MAX_REQUEST_LINE = 32 * 1024
control_socket_disable = True
logger_class = "authapp.server.gunicorn_logger.JsonLogger"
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
    global _core, _uses_https
    installation = _installation_of(worker)
    settings = installation.services.settings if installation else None
    runs_alone = settings is not None and not settings.is_mounted
    pin_workers = settings.pin_workers if settings else _pin_workers
    if settings:
        # The bare PUBLIC_URL may have been the app's own.
        _uses_https = _uses_https and settings.uses_https
        installation.runtime.start_if_possible()
        _add_threads(worker, thread_count(len(settings.providers)))
    if pin_workers or (pin_workers is None and runs_alone and not cpu_quota()):
        _core = getattr(worker, "authapp_core", None)
    if runs_alone:
        _ignore_forwarded_headers(worker.cfg)
        # Or each full garbage collection would walk every imported module, and stop the worker for 100 ms or more.
        gc.freeze()


def _add_threads(worker: Any, needed: int) -> None:
    """Make room for providers that only the app knows of, unless the operator chose the number of threads."""
    if worker.cfg.threads == threads < needed and hasattr(worker, "get_thread_pool"):
        worker.cfg.set("threads", needed)
        # The first pool has started no thread yet.
        worker.tpool = worker.get_thread_pool()


def _ignore_forwarded_headers(config: Config) -> None:
    """Take the prefix and the scheme from PUBLIC_URL alone, unless the operator chose headers for them.

    gunicorn would refuse a request on which two proxies spell their schemes differently.
    """
    usual = Config()
    for name, nothing in (("forwarder_headers", ""), ("secure_scheme_headers", {})):
        if name in config.settings and getattr(config, name) == getattr(usual, name):
            config.set(name, nothing)


def pre_request(_worker: Any, request: Any) -> None:
    """Prepare a request and its thread. gunicorn's own hook would log the path, and so any token in it."""
    if _core is not None and not hasattr(_this_thread, "is_pinned"):
        keep_thread_on(_core)
        _this_thread.is_pinned = True
    if _uses_https:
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
