"""What every request and response gets, errors included: the mount prefix, security headers and CORS.

This is WSGI middleware, and not a Flask hook, to hold a promise: the fast lane's answers get the same headers.
"""

import re
from collections.abc import Iterable
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from authapp.settings import Settings
from authapp.settings.origins import web_origin
from authapp.web.cookies import Header

_OWN_ROOTS = frozenset(
    (
        "",
        "auth",
        "account",
        "static",
        ".well-known",
        "healthz",
        "readyz",
        "metrics",
        "openapi.json",
        "favicon.ico",
    )
)
_USUAL_HEADERS = "Authorization, Content-Type, Idempotency-Key, X-Request-Id"
_is_list_of_names = re.compile(r"[\w!#$%&'*+.^`|~, -]{1,4096}", re.ASCII).fullmatch


class CommonHeaders:
    def __init__(self, app: WSGIApplication, settings: Settings) -> None:
        self._app, self._settings = app, settings
        common = _security_headers(settings)
        self._for_pages = [*common, ("Cache-Control", "no-store")]
        self._for_api = [*self._for_pages, ("Vary", "Origin")]
        # Nothing in these is private, and a page on any origin may import the browser client.
        self._for_public_files = [*common, ("Access-Control-Allow-Origin", "*")]

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        if self._settings.mount_prefix:
            _move_prefix(environ, self._settings.mount_prefix)
        # Caddy asks about a WebSocket with the browser's headers, and Flask would look for a WebSocket route.
        environ.pop("HTTP_UPGRADE", None)
        added = self._headers_for(environ)

        def start(status: str, headers: list[Header], exc_info: Any = None) -> Any:
            return start_response(status, headers + added, exc_info)

        return self._app(environ, start)

    def _headers_for(self, environ: WSGIEnvironment) -> list[Header]:
        path = environ.get("PATH_INFO", "")
        if not path.startswith("/auth/"):
            if not path.startswith(("/static/", "/.well-known/", "/openapi.json")):
                return self._for_pages
            return [*self._for_public_files, *_preflight(environ)]
        origin = environ.get("HTTP_ORIGIN")
        if origin is None or origin not in self._settings.allowed_origins:
            return self._for_api
        return [
            *self._for_api,
            ("Access-Control-Allow-Origin", origin),
            ("Access-Control-Allow-Credentials", "true"),
            ("Access-Control-Expose-Headers", "Retry-After, WWW-Authenticate, X-Request-Id"),
            *_preflight(environ),
        ]


def _preflight(environ: WSGIEnvironment) -> list[Header]:
    """The answer to a CORS preflight. A trusted origin's pages may add any header, as tracing libraries do."""
    if environ["REQUEST_METHOD"] != "OPTIONS":
        return []
    asked = environ.get("HTTP_ACCESS_CONTROL_REQUEST_HEADERS", "")
    allowed = f"{_USUAL_HEADERS}, {asked}" if _is_list_of_names(asked) else _USUAL_HEADERS
    return [
        ("Access-Control-Allow-Methods", "GET, POST, PATCH, DELETE"),
        ("Access-Control-Allow-Headers", allowed),
        ("Access-Control-Max-Age", "7200"),
    ]


def _move_prefix(environ: WSGIEnvironment, prefix: str) -> None:
    """Move the prefix from PATH_INFO to SCRIPT_NAME, unless the proxy has stripped it.

    A prefix such as /auth is also a route's start, so it counts as one only if a route of ours follows it.
    """
    path = environ.get("PATH_INFO", "")
    rest = path.removeprefix(prefix)
    if f"{path}/".startswith(f"{prefix}/") and rest[1:].partition("/")[0] in _OWN_ROOTS:
        environ["PATH_INFO"] = rest or "/"
    environ["SCRIPT_NAME"] = prefix


def _security_headers(settings: Settings) -> list[Header]:
    # Browsers hold the redirect after a form to form-action too, and `next` may lead to another origin.
    elsewhere = dict.fromkeys((*settings.allowed_origins, settings.app_origin or ""))
    form_targets = " ".join(("'self'", *filter(web_origin, elsewhere)))
    policy = (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; font-src 'self'; "
        f"connect-src 'self'; form-action {form_targets}; object-src 'none'; base-uri 'none'; frame-ancestors 'none'"
    )
    headers = [
        ("Content-Security-Policy", policy),
        ("X-Content-Type-Options", "nosniff"),
        ("X-Frame-Options", "DENY"),
        # Not no-referrer, under which browsers send "Origin: null" with our own forms.
        ("Referrer-Policy", "same-origin"),
    ]
    if settings.uses_https:
        headers.append(("Strict-Transport-Security", "max-age=31536000; includeSubDomains"))
    return headers
