"""Hand each request either to the host or to its guest, authapp.

They part after all of the host's WSGI middleware, whether that was added before authapp or after it, and before the
host makes a request context. So the host's hooks, session and signals never meet a request for authapp.
"""

import inspect
import logging
import os
from collections.abc import Iterable
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path
from types import FrameType
from typing import Any, cast
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from flask import Flask
from werkzeug.exceptions import HTTPException, NotFound
from werkzeug.security import safe_join
from werkzeug.test import run_wsgi_app

from authapp.embedding.public_url import PublicUrlFinder
from authapp.infra import resources
from authapp.web import prefix
from authapp.web.layout import HOSTS_PATHS
from authapp.web.lazy_map import LazyMap

logger = logging.getLogger(__name__)

# A key of the environ of a request that is being served: a list, which gains an item when the request reaches Flask.
_ARRIVALS = "authapp.arrivals"
_KEEPS_CONTEXT = "werkzeug.debug.preserve_context"

# The guest's answer, on its way from `request_context` to `full_dispatch_request`.
_answer: ContextVar[WSGIApplication | None] = ContextVar("authapp.answer", default=None)


def attach(host: Flask, guest: Flask) -> None:
    """Have `host` serve `guest`'s paths too."""
    dispatcher = _Dispatcher(host, guest)
    has_middleware = getattr(host.wsgi_app, "__func__", None) is not Flask.wsgi_app
    host.wsgi_app = _BehindMiddleware(host, dispatcher) if has_middleware else dispatcher  # type: ignore[method-assign]


class _Dispatcher:
    """The WSGI app that knows which paths are the guest's."""

    def __init__(self, host: Flask, guest: Flask) -> None:
        services = guest.extensions["authapp"].services
        settings = services.settings
        self._url_finder = PublicUrlFinder(host, settings) if settings.guesses_public_url else None
        if self._url_finder:
            services.composer.find_public_url = self._url_finder.public_url
        self._host, self._host_wsgi, self._guest = host, host.wsgi_app, guest
        self._prefix = settings.mount_prefix
        self._static_folders = resources.search_path("static", settings.theme_dir)
        self._rules = set(cast(LazyMap, guest.url_map).patterns)
        self._roots = set(map(_root_of, self._rules))
        self._may_miss_proxy = settings.uses_https and not settings.trusted_proxies

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        if for_guest := self.meet(environ):
            return self.serve(for_guest, start_response)
        return self._host_wsgi(environ, start_response)

    def meet(self, environ: WSGIEnvironment) -> WSGIEnvironment | None:
        """Take note of a request that has passed the middleware, and return it as `for_guest` does."""
        if self._url_finder:
            self._url_finder.note(environ)
        if self._may_miss_proxy and "HTTP_X_FORWARDED_FOR" in environ:
            self._may_miss_proxy = False
            _warn_if_proxy_is_missed(environ)
        return self.for_guest(environ)

    def for_guest(self, environ: WSGIEnvironment) -> WSGIEnvironment | None:
        """A copy of the environ for the guest, or None if the request is the host's."""
        script_name, host_path = environ.get("SCRIPT_NAME", ""), environ.get("PATH_INFO", "")
        if self._url_finder:
            guests_root, whole_path = script_name and prefix.plain(script_name), host_path
        else:
            # The guest takes PUBLIC_URL's path off by itself.
            guests_root, whole_path = "", script_name.rstrip("/") + host_path
        if not f"{whole_path}/".startswith(f"{self._prefix}/"):
            return None
        if not self._is_for_guest(whole_path.removeprefix(self._prefix) or "/", host_path or "/"):
            return None
        copy = {**environ, "SCRIPT_NAME": guests_root, "PATH_INFO": whole_path, _ARRIVALS: None}
        copy[HOSTS_PATHS] = {"SCRIPT_NAME": script_name, "PATH_INFO": host_path}
        return copy

    def serve(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        """Have the guest answer. Middleware hears of it afterwards, or it would take our context for the host's."""
        started: list[Any] = []
        root = environ["SCRIPT_NAME"]
        body = self._guest(environ, lambda *arguments: started.extend(arguments))  # type: ignore[arg-type]
        status, headers = started[:2]
        if root:
            headers = prefix.with_cookies_under(prefix.quoted(root.encode("latin-1")), headers)
        start_response(status, headers)
        return body

    def _is_for_guest(self, path: str, host_path: str) -> bool:
        root = _root_of(path)
        if root not in self._roots or host_path in self._spelled_out_by_host:
            return False
        if root == "static":
            return self._is_guests_file(path.removeprefix("/static/"), host_path)
        if path in self._rules:
            return True
        # A wrong path under /auth is answered in the API's error format, unless the host has a use for it.
        return _has_route(self._guest, path) or (root == "auth" and not _has_route(self._host, host_path))

    @cached_property
    def _spelled_out_by_host(self) -> set[str]:
        """The host's exact paths. Its patterns do not count, or a single-page app's catch-all would take all ours."""
        return {"/", *(rule.rule for rule in self._host.url_map.iter_rules())}

    def _is_guests_file(self, name: str, host_path: str) -> bool:
        host_folder = self._host.static_folder
        if host_folder and host_path == f"{self._host.static_url_path}/{name}" and _holds(host_folder, name):
            return False
        return any(_holds(folder, name) for folder in self._static_folders)


class _BehindMiddleware:
    """Dispatches for a host that has middleware already.

    That middleware holds Flask's own `wsgi_app`, so nothing can be put between the two. But `wsgi_app` asks the app's
    `request_context` for a context and its `full_dispatch_request` for an answer. Both are overridden here, on this
    one app: a request for the guest gets no context, and the guest as its answer.
    """

    def __init__(self, host: Flask, dispatcher: _Dispatcher) -> None:
        self._host, self._dispatcher, self._middleware = host, dispatcher, host.wsgi_app
        self._hosts_context, self._hosts_answer = host.request_context, host.full_dispatch_request
        host.request_context = self._request_context  # type: ignore[method-assign]
        host.full_dispatch_request = self._full_dispatch_request  # type: ignore[method-assign]

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        arrivals: list[bool] = []
        environ[_ARRIVALS] = arrivals
        if not (as_it_came := self._dispatcher.for_guest(environ)):
            return self._middleware(environ, start_response)
        body, status, headers = run_wsgi_app(self._middleware, environ)
        if arrivals or not status.startswith("404"):
            start_response(status, list(headers))
            return body
        # The middleware has moved the host under a prefix, and has no use for this path. It stays the guest's.
        getattr(body, "close", lambda: None)()
        return self._dispatcher.serve(as_it_came, start_response)

    def _request_context(self, environ: WSGIEnvironment) -> Any:
        arrivals, caller = environ.get(_ARRIVALS), getattr(inspect.currentframe(), "f_back", None)
        # Middleware, tests and extensions ask for contexts too, and get the host's.
        if arrivals is not None and self._is_hosts_wsgi_app(caller):
            arrivals.append(True)
            if for_guest := self._dispatcher.meet(environ):
                return _NoContext(self._dispatcher, environ, for_guest)
        return self._hosts_context(environ)

    def _is_hosts_wsgi_app(self, caller: FrameType | None) -> bool:
        return bool(
            caller and caller.f_code.co_name == "wsgi_app" and caller.f_locals.get("self") is self._host
        )

    def _full_dispatch_request(self, *arguments: Any) -> Any:
        if answer := _answer.get():
            _answer.set(None)
            return answer
        return self._hosts_answer(*arguments)


class _NoContext:
    """What `wsgi_app` pushes for a request of the guest's."""

    def __init__(self, dispatcher: _Dispatcher, environ: WSGIEnvironment, for_guest: WSGIEnvironment) -> None:
        self._dispatcher, self._environ, self._for_guest = dispatcher, environ, for_guest

    def push(self) -> None:
        # Only the guest has a context to keep for a debugger or a test client.
        self._environ.pop(_KEEPS_CONTEXT, None)
        _answer.set(lambda _, start_response: self._dispatcher.serve(self._for_guest, start_response))

    def pop(self, _error: object = None) -> None:
        _answer.set(None)


def _warn_if_proxy_is_missed(environ: WSGIEnvironment) -> None:
    """Warn if nothing has taken the client's IP address from the proxy's header. Only a request can show that."""
    if environ.get("REMOTE_ADDR", "") not in map(str.strip, environ["HTTP_X_FORWARDED_FOR"].split(",")):
        logger.warning(
            "A request came through a proxy, but TRUSTED_PROXIES is 0 and the app has no ProxyFix: "
            "everyone will share the proxy's IP address and its limits."
        )


def _root_of(path: str) -> str:
    return path[1:].partition("/")[0]


def _has_route(app: Flask, path: str) -> bool:
    try:
        app.url_map.bind("").match(path)
    except HTTPException as error:
        return not isinstance(error, NotFound)
    return True


def _holds(folder: str | Path, name: str) -> bool:
    path = safe_join(str(folder), name)
    # Not Path.is_file, which raises for a name that is too long.
    return path is not None and os.path.isfile(path)  # noqa: PTH113
