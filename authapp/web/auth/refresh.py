"""/auth/refresh: the only path that the refresh cookie is sent to."""

from flask import Blueprint, Response, request
from flask.typing import ResponseReturnValue

from authapp.domain.sessions.model import Transport
from authapp.errors import Refusal, invalid
from authapp.flows import refresh as rotation
from authapp.flows import sign_out
from authapp.web import resume
from authapp.web.auth import bodies
from authapp.web.auth.replies import signed_out, token_response
from authapp.web.context import client, site
from authapp.web.gatekeeper import has_body
from authapp.web.responses import refusal_response

routes = Blueprint("refresh", __name__)

_KEY_LENGTHS = range(16, 256)


@routes.get("/refresh")
def resume_page() -> ResponseReturnValue:
    return resume.show_page()


@routes.post("/refresh")
def refresh() -> ResponseReturnValue:
    environ, current = request.environ, site()
    if environ.get("QUERY_STRING") and "next" in request.args:
        return resume.refresh_and_return()
    key = environ.get("HTTP_IDEMPOTENCY_KEY")
    if key is not None and len(key) not in _KEY_LENGTHS:
        raise invalid("Idempotency-Key", "An Idempotency-Key has 16 to 255 characters.")
    token, transport = _presented_token()
    try:
        return token_response(rotation.refresh(current.services, client(), token, transport, key))
    except Refusal as refusal:
        return refusal_response(
            refusal, current.cookies.after(refusal) if transport is Transport.COOKIE else ()
        )


@routes.delete("/refresh")
def sign_out_by_refresh_token() -> Response:
    token, transport = _presented_token()
    sign_out.with_refresh_token(site().services, client(), token or "", transport)
    return signed_out(transport)


def _presented_token() -> tuple[str | None, Transport]:
    if has_body(request.environ) and (token := bodies.RefreshTokenInBody.parse().refresh_token) is not None:
        return token, Transport.BODY
    return site().cookies.refresh.read(request.environ), Transport.COOKIE
