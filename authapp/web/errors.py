"""Turn whatever a view raises into an answer: JSON for programs, a page for people."""

import logging

from flask import Flask, Response, make_response, render_template, request
from werkzeug.exceptions import HTTPException, MethodNotAllowed

from authapp.errors import Refusal
from authapp.infra.database import OUTAGES, describe_outage
from authapp.web.responses import refusal_headers, refusal_response

logger = logging.getLogger(__name__)

_CODES_BY_STATUS = {404: "not_found", 405: "method_not_allowed", 413: "request_too_large"}
_JSON_PATHS = ("/auth/", "/.well-known/", "/healthz/", "/readyz/", "/metrics/", "/openapi.json/")


def register(app: Flask) -> None:
    app.register_error_handler(Exception, _answer)


def as_refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, OUTAGES):
        logger.warning("The database is unavailable: %s", describe_outage(error))
        return Refusal("unavailable", retry_after=2)
    if isinstance(error, HTTPException) and (error.code or 500) < 500:
        if code := _CODES_BY_STATUS.get(error.code or 0):
            return Refusal(code)
        return Refusal("invalid_request", f"The request could not be read: {error.name}.", status=error.code)
    logger.error("Unexpected error", exc_info=error)
    return Refusal("internal_error")


def _answer(error: Exception) -> Response:
    if isinstance(error, HTTPException) and isinstance(error.response, Response):
        return error.response
    refusal = as_refusal(error)
    allow = (
        [("Allow", ", ".join(sorted(error.valid_methods or ())))]
        if isinstance(error, MethodNotAllowed)
        else []
    )
    if _wants_json():
        return refusal_response(refusal, allow)
    page = render_template("error.html", refusal=refusal)
    return make_response(page, refusal.status, [*allow, *refusal_headers(refusal)])


def _wants_json() -> bool:
    # A page passes through /auth/refresh to renew its cookie, and the person behind it cannot read JSON.
    is_page_passing_through = (
        request.path == "/auth/refresh"
        and "next" in request.args
        and "text/html" in request.headers.get("Accept", "")
    )
    return f"{request.path}/".startswith(_JSON_PATHS) and not is_page_passing_through
