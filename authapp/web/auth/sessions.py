"""The JSON routes that finish a sign-in, and that check, list and end sessions."""

from functools import partial

from flask import Blueprint, Response, request

from authapp.domain.tokens.access import Identity
from authapp.errors import Refusal
from authapp.flows.account import own_account
from authapp.flows.sessions import sign_out
from authapp.flows.sessions.browser_cookies import NO_COOKIES
from authapp.flows.sessions.grants import authenticate
from authapp.flows.sign_in import pipeline
from authapp.web import bodies, openapi, schemas
from authapp.web.auth import gate
from authapp.web.auth.replies import claims_reply, session_json, signed_out, signed_out_of, token_response
from authapp.web.context import (
    bearer_token_if_any,
    client,
    services,
    unverified_bearer_token,
)
from authapp.web.openapi import ACCESS_TOKEN, Answer, Topic, described, header, parameter
from authapp.web.responses import json_response, no_content, response_of

routes = Blueprint("sessions", __name__)
# The second step of a sign-in is here. The password method adds its routes for the first.
sign_in_routes = Blueprint("sign_in", __name__)

_described = partial(described, Topic.SESSIONS)
_SESSION_ID = parameter("session_id", "path", "From the list of sessions. Another user's is 404.")
_IDENTITY_HEADERS = {
    **gate.IDENTITY_HEADERS,
    "X-Auth-Roles": header("Comma-separated, and empty if there are none."),
}


@sign_in_routes.post("/login/totp")
@described(
    Topic.SIGNING_IN,
    "loginWithCode",
    {200: openapi.TOKENS},
    refusals=["mfa_token_invalid", "invalid_code", "rate_limited"],
)
def login_with_code(body: bodies.LoginCode) -> Response:
    """Finish a sign-in with the second factor."""
    return token_response(pipeline.finish(services(), client(), body.mfa_token, {"code": body.code}))


# Some proxies ask with the method of the request that they are guarding.
@routes.route("/verify", methods=["GET", "POST", "PUT", "PATCH", "DELETE"])
@_described(
    "verify",
    {200: Answer("The token's claims.", schemas.Claims, _IDENTITY_HEADERS)},
    checks_origin=False,
    credentials=[ACCESS_TOKEN],
)
def verify() -> Response:
    """Check an access token, and that its session is still live.

    Any method will do, for a proxy that keeps the method of the request that it guards.
    """
    # Some proxies pass on the query of the request that they guard, which is none of our business.
    is_passed_on = (gate.original("Uri") or "").endswith(f"?{request.query_string.decode('latin-1')}")
    if request.args.keys() & {"role", "roles"} and not is_passed_on:
        raise Refusal("invalid_request", "This route checks no role. Read X-Auth-Roles, or use /auth/gate.")
    return response_of(claims_reply(authenticate(services(), unverified_bearer_token())))


@routes.post("/logout")
@_described(
    "logout",
    openapi.SIGNED_OUT,
    credentials=[ACCESS_TOKEN, None],
    refusals=[*openapi.BAD_ACCESS_TOKEN, "access_token_expired", "refresh_token_invalid"],
)
def logout(body: bodies.RefreshTokenInBody) -> Response:
    """Sign out.

    It can be repeated. An expired access token will do, but for a bound session only from its device.
    """
    in_body = body.token()
    access_token = bearer_token_if_any() if in_body else unverified_bearer_token()
    ended = sign_out.this_device(services(), client(), access_token, in_body, NO_COOKIES)
    return signed_out_of(ended, sent_in_body=bool(in_body))


@routes.post("/logout-all")
@_described("logoutAll", openapi.SIGNED_OUT, is_strict=True)
def logout_all(identity: Identity, body: bodies.LogoutAll) -> Response:
    """Sign out everywhere."""
    transport = sign_out.everywhere(services(), client(), identity, keep_current=body.keep_current)
    return no_content() if body.keep_current else signed_out(transport)


@routes.get("/sessions")
@_described("listSessions", {200: Answer("The live sessions.", schemas.Sessions)})
def list_sessions(identity: Identity) -> Response:
    """List the signed-in devices."""
    found = own_account.live_sessions(services(), identity.user_id, identity.session_id)
    return json_response({"sessions": [session_json(session, identity.session_id) for session in found]})


@routes.patch("/sessions/<session_id>")
@_described(
    "renameSession",
    {200: Answer("The session.", schemas.Session)},
    refusals=["not_found"],
    parameters=[_SESSION_ID],
)
def rename_session(identity: Identity, body: bodies.RenameDevice, session_id: str) -> Response:
    """Name a device."""
    session = own_account.rename_device(services(), client(), identity, session_id, body.device_name)
    return json_response(session_json(session, identity.session_id))


@routes.delete("/sessions/<session_id>")
@_described("revokeSession", openapi.SIGNED_OUT, refusals=["not_found"], parameters=[_SESSION_ID])
def revoke_session(identity: Identity, session_id: str) -> Response:
    """Sign a device out."""
    transport = sign_out.one_device(services(), client(), identity, session_id)
    return signed_out(transport) if session_id == identity.session_id else no_content()
