"""The checks that come before every view: the body's size, and whether another site forged the request."""

import re
from collections.abc import Mapping
from typing import Any

import flask
from flask import current_app, request

from authapp.errors import Refusal, full_names
from authapp.settings import Settings
from authapp.web.context import installation, services
from authapp.web.openapi import operation_of

# The key in the WSGI environment under which the fast lane leaves an exception, for Flask to answer.
FAILURE = "authapp.failure"
_MAX_BODY_BYTES = 64 * 1024
READING_METHODS = ("GET", "HEAD", "OPTIONS")
_ORIGIN_OF_URL = re.compile(r"[^/]*(//[^/?#]*)?")
_is_loopback = re.compile(r"https?://(([a-z0-9-]+\.)*localhost|127\.0\.0\.1|\[::1\])(:[0-9]+)?").fullmatch
_can_be_named = re.compile(r"[a-z][a-z0-9+.-]{0,30}://[a-z0-9._:\[\]-]{1,260}").fullmatch


class Request(flask.Request):
    # One byte over, because a chunked body is cut at this length without a word.
    max_content_length = _MAX_BODY_BYTES + 1


def admit() -> None:
    """Check the request, and start this process's database and jobs if its view needs them."""
    environ, endpoint = request.environ, request.endpoint
    if endpoint is None:
        return
    if FAILURE in environ:
        raise environ.pop(FAILURE)
    operation = operation_of(current_app.view_functions[endpoint])
    if not operation or operation.checks_origin:
        if has_body(environ) and (request.content_length or len(request.get_data())) > _MAX_BODY_BYTES:
            raise Refusal("request_too_large")
        is_api, settings = request.path.startswith("/auth/"), services().settings
        if request.method not in READING_METHODS and is_forged(environ, settings, allow_listed=is_api):
            raise refusal_of_forgery(environ, settings, is_api=is_api)
    needs_database = operation.needs_database if operation else endpoint != "static"
    if needs_database:
        installation().runtime.start()


def has_body(environ: Mapping[str, Any]) -> bool:
    return environ.get("CONTENT_LENGTH", "0") not in ("", "0") or "HTTP_TRANSFER_ENCODING" in environ


def is_forged(environ: Mapping[str, Any], settings: Settings, *, allow_listed: bool) -> bool:
    """Whether a page that we do not trust made a browser send this request. `allow_listed` trusts ALLOWED_ORIGINS.

    Pages cannot set or remove these headers. A request with none of them is not from a browser, and has no
    cookies to be abused.
    """
    origin, fetch_site = environ.get("HTTP_ORIGIN"), environ.get("HTTP_SEC_FETCH_SITE")
    if origin in (None, "null") and fetch_site:
        return fetch_site not in ("same-origin", "none")
    if origin is None and (referrer := environ.get("HTTP_REFERER")):
        origin = (_ORIGIN_OF_URL.match(referrer) or [""])[0]
    if origin is None or origin == settings.public_origin:
        return False
    is_listed = origin in settings.allowed_origins
    if is_listed and allow_listed:
        return False
    # The browser says that the page called its own server: a proxy, such as a dev server, that rewrote Host.
    if fetch_site == "same-origin" and (is_listed or _is_loopback(origin)):
        return False
    # Another name for this server, such as 127.0.0.1 for localhost.
    scheme = "https" if settings.uses_https else "http"
    return bool(origin != f"{scheme}://{environ.get('HTTP_HOST')}")


def may_be_forged_change(environ: Mapping[str, Any], settings: Settings, method: str) -> bool:
    """Whether a request that the page cookie would admit is forged, and may change something."""
    # A WebSocket begins with a GET, and any site may open one.
    may_change = method not in READING_METHODS or "HTTP_SEC_WEBSOCKET_KEY" in environ
    return may_change and is_forged(environ, settings, allow_listed=False)


def refusal_of_forgery(environ: Mapping[str, Any], settings: Settings, *, is_api: bool) -> Refusal:
    """The refusal of a forged request. It names the setting that would let the request in, were it honest."""
    origin, fetch_site = environ.get("HTTP_ORIGIN", ""), environ.get("HTTP_SEC_FETCH_SITE")
    message = None if is_api else "This form was sent from another site, so nothing was changed."
    if not _can_be_named(origin):
        return Refusal("origin_not_allowed", message)
    sentences = [message or f"Requests from {origin} are not allowed."]
    if fetch_site in (None, "same-origin") and origin.startswith(("http://", "https://")):
        sentences.append(
            f"If your own proxy serves authapp there, set PUBLIC_URL={origin}{settings.mount_prefix}."
        )
    if is_api and fetch_site != "same-origin":
        sentences.append("If your own app calls authapp from there, add that origin to ALLOWED_ORIGINS.")
    return Refusal("origin_not_allowed", full_names(" ".join(sentences)))
