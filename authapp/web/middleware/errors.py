"""Turn whatever a view raises into an answer: JSON for programs, a page for people."""

import logging
import sys

from flask import Response, make_response, render_template, request
from markupsafe import escape
from werkzeug.exceptions import HTTPException, MethodNotAllowed

from authapp.errors import Refusal
from authapp.infra.database.connections import OUTAGES, describe_outage
from authapp.web.responses import refusal_headers, refusal_response

if sys.platform != "win32":
    from gunicorn.http.errors import ParseException

logger = logging.getLogger(__name__)

_CODES_BY_STATUS = {404: "not_found", 405: "method_not_allowed", 413: "request_too_large"}
_PAGE_ENDPOINTS = ("account", "admin", "static")
_JSON_PATHS = ("/auth/", "/.well-known/", "/healthz/", "/readyz/", "/metrics/", "/openapi.json/")


def as_refusal(error: Exception) -> Refusal:
    """What the client is told of an error. Outages and faults are logged."""
    if isinstance(error, Refusal):
        return error
    if isinstance(error, OUTAGES):
        logger.warning("The database is unavailable: %s", describe_outage(error))
        return Refusal("unavailable", retry_after=2)
    if isinstance(error, HTTPException) and (error.code or 500) < 500:
        if code := _CODES_BY_STATUS.get(error.code or 0):
            return Refusal(code)
        return Refusal("invalid_request", f"The request could not be read: {error.name}.", status=error.code)
    if sys.platform != "win32" and isinstance(error, ParseException):
        # Its text quotes the body, which may be a password.
        return Refusal("invalid_request", "The body's chunked encoding is broken.")
    logger.error("Unexpected error", exc_info=error)
    return Refusal("internal_error")


def answer(error: Exception) -> Response:
    """The app's handler for every exception."""
    if isinstance(error, HTTPException) and isinstance(error.response, Response):
        return error.response
    refusal = as_refusal(error)
    headers = []
    if isinstance(error, MethodNotAllowed):
        headers.append(("Allow", ", ".join(sorted(error.valid_methods or ()))))
    if _wants_json():
        return refusal_response(refusal, headers)
    try:
        page = render_template("error.html", refusal=refusal)
    except Exception:
        # The error page shares its frame with the others, so a fault in a theme breaks it too.
        logger.exception("The error page could not be drawn")
        page = escape(refusal.message)
    headers += refusal_headers(refusal)
    if request.method == "GET" and request.path == "/auth/refresh" and refusal.retry_after:
        # A page that was only renewing its cookie goes on by itself once the outage is over.
        headers.append(("Refresh", str(refusal.retry_after)))
    return make_response(page, refusal.status, headers)


def _wants_json() -> bool:
    is_renewal = request.path.startswith("/auth/refresh") and "next" in request.args
    if is_renewal or (request.path == "/auth/gate" and "redirect" in request.args):
        # A page is passing through, and the person behind it cannot read JSON.
        return "text/html" not in request.headers.get("Accept", "")
    if request.endpoint:
        return request.endpoint.partition(".")[0] not in _PAGE_ENDPOINTS
    is_browser = request.headers.get("Sec-Fetch-Mode") == "navigate"
    return f"{request.path}/".startswith(_JSON_PATHS) and not is_browser
