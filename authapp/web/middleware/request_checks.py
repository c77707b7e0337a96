"""The checks that come before every view."""

from wsgiref.types import WSGIEnvironment

import flask
from flask import current_app, request

from authapp.errors import Refusal
from authapp.web.context import Site
from authapp.web.middleware.forgery import is_forged, refusal_of_forgery
from authapp.web.openapi import operation_of

MAX_BODY_BYTES = 64 * 1024
# Where the fast lane leaves an exception, for Flask to answer.
FAILURE = "authapp.failure"
_SAFE_METHODS = frozenset(("GET", "HEAD", "OPTIONS"))


class Request(flask.Request):
    # One byte over, because a chunked body is cut at this length without a word.
    max_content_length = MAX_BODY_BYTES + 1


def has_body(environ: WSGIEnvironment) -> bool:
    return environ.get("CONTENT_LENGTH", "0") not in ("", "0") or "HTTP_TRANSFER_ENCODING" in environ


class RequestChecks:
    def __init__(self, site: Site) -> None:
        self._runtime, self._settings = site.runtime, site.services.settings

    def admit(self) -> None:
        current = request._get_current_object()  # type: ignore[attr-defined]
        if current.routing_exception:
            return
        if FAILURE in current.environ:
            raise current.environ.pop(FAILURE)
        operation = operation_of(current_app.view_functions[current.endpoint])
        if not operation or operation.checks_origin:
            self._check_size_and_origin(current)
        needs_database = operation.needs_database if operation else current.endpoint != "static"
        if needs_database:
            self._runtime.start()

    def _check_size_and_origin(self, current: Request) -> None:
        environ = current.environ
        if has_body(environ) and (current.content_length or len(current.get_data())) > MAX_BODY_BYTES:
            raise Refusal("request_too_large")
        if current.method not in _SAFE_METHODS:
            is_api = current.path.startswith("/auth/")
            if is_forged(environ, self._settings, allow_listed=is_api):
                raise refusal_of_forgery(environ, self._settings, is_api=is_api)
