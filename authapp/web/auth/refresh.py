"""/auth/refresh: the only path that the refresh cookie is sent to."""

from wsgiref.types import WSGIEnvironment

from flask import Blueprint, request
from flask.typing import ResponseReturnValue

from authapp.binding.checks import ProofWanted
from authapp.binding.routes import ASKED_AGAIN, PROOF_REFUSALS, ask_for_proof
from authapp.errors import Refusal, invalid
from authapp.flows.sessions import refresh as flow
from authapp.flows.sessions import sign_out
from authapp.flows.sessions.browser_cookies import CookieJar
from authapp.page_session import renewal
from authapp.web import bodies, openapi
from authapp.web.auth.replies import signed_out_of, token_response
from authapp.web.context import Installation, bearer_token_if_any, client, installation
from authapp.web.middleware.request_checks import has_body
from authapp.web.openapi import REFRESH_COOKIE, Topic, described, parameter
from authapp.web.responses import refusal_response

routes = Blueprint("refresh", __name__)

KEY_LENGTHS = range(16, 256)


def tokens_sent(
    current: Installation, environ: WSGIEnvironment, body: bodies.Refresh | None
) -> tuple[str | None, CookieJar]:
    """The body's refresh token, and the cookies, to which the body's re-authentication token is added."""
    in_body, jar = body.token() if body else None, current.cookies.jar(environ)
    if body and body.reauthenticated:
        jar = jar._replace(reauth_tokens=[*jar.reauth_tokens, body.reauthenticated])
    # A front end's "undefined", or a token left by another service, must not hide a good cookie.
    if in_body and jar.refresh_tokens and not current.services.refresh_tokens.decode(in_body):
        in_body = None
    return in_body, jar


@routes.post("/refresh")
@described(
    Topic.SESSIONS,
    "refresh",
    {200: openapi.TOKENS, 307: ASKED_AGAIN},
    body=bodies.Refresh,
    credentials=[REFRESH_COOKIE, None],
    refusals=[
        "refresh_token_missing",
        "refresh_token_invalid",
        "refresh_token_reused",
        "session_expired",
        "session_revoked",
        *PROOF_REFUSALS,
        "rate_limited",
    ],
    parameters=[
        parameter(
            "Idempotency-Key",
            "header",
            "Random, and kept until an answer arrives: a retry with it gets the same successor, however late.",
            minLength=16,
            maxLength=255,
        )
    ],
)
def refresh() -> ResponseReturnValue:
    """Exchange the refresh token for new tokens.

    A refresh token works once. Presenting a spent one, other than as a retry, ends its session.
    """
    environ, current = request.environ, installation()
    if environ.get("QUERY_STRING") and "next" in request.args:
        return renewal.renew()
    key = environ.get("HTTP_IDEMPOTENCY_KEY")
    if key is not None and len(key) not in KEY_LENGTHS:
        raise invalid("Idempotency-Key", "An Idempotency-Key has 16 to 255 characters.")
    in_body, jar = tokens_sent(current, environ, bodies.Refresh.parse() if has_body(environ) else None)
    try:
        return token_response(flow.refresh(current.services, client(), in_body, jar, key))
    except ProofWanted:
        return ask_for_proof()
    except Refusal as refusal:
        return refusal_response(refusal, () if in_body else current.cookies.after(refusal))


@routes.delete("/refresh")
@described(
    Topic.SESSIONS,
    "logoutByRefreshToken",
    {**openapi.SIGNED_OUT, 307: ASKED_AGAIN},
    body=bodies.RefreshTokenInBody,
    credentials=[REFRESH_COOKIE, None],
    refusals=["refresh_token_invalid", "access_token_expired", *PROOF_REFUSALS],
)
def sign_out_by_refresh_token() -> ResponseReturnValue:
    """Sign out without an access token.

    It can be repeated.
    """
    in_body = bodies.RefreshTokenInBody.parse().token() if has_body(request.environ) else None
    jar = installation().cookies.jar(request.environ)
    try:
        ended = sign_out.this_device(installation().services, client(), bearer_token_if_any(), in_body, jar)
    except ProofWanted:
        return ask_for_proof()
    except Refusal as refusal:
        # This route needs no access token, so a bad one is no reason to refuse.
        if refusal.code != "access_token_invalid":
            raise
        ended = set()
    return signed_out_of(ended, sent_in_body=bool(in_body))


# A page renews its cookie here too, since it needs the refresh cookie for that.
routes.add_url_rule("/refresh", "resume_page", renewal.renew)
routes.add_url_rule("/refresh/resend", "resend", renewal.resend, methods=["POST", "PUT", "PATCH", "DELETE"])
