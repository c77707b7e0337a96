"""The JSON that routes answer with."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from flask import Response

from authapp.domain.public_user import user_json
from authapp.domain.sessions import Session, Transport
from authapp.domain.text import split_list
from authapp.domain.tokens.access import AccessToken, Identity
from authapp.flows.sessions.grants import Grant
from authapp.infra.clock import rfc3339
from authapp.web.context import installation, services
from authapp.web.cookies import Cookies, Header
from authapp.web.responses import JsonReply, encode_json, json_response, no_content, response_of

_SAFE_IN_HEADER = "@!#$&'*+/=?^`{|}"


def session_json(session: Session, current_id: str | None) -> dict[str, Any]:
    return {
        "id": session.id,
        "current": session.id == current_id,
        "device_name": session.device_name,
        "ip": session.ip,
        "location": services().geoip.locate(session.ip),
        "amr": split_list(session.amr),
        "created_at": rfc3339(session.created_at),
        "last_used_at": rfc3339(session.last_used_at),
        "expires_at": rfc3339(session.expires_at),
        "bound": services().binding.shows_as_bound(session),
    }


def identity_headers(identity: Identity) -> list[Header]:
    return [
        ("X-Auth-User-Id", identity.user_id),
        ("X-Auth-Email", quote(identity.email, _SAFE_IN_HEADER)),
        ("X-Auth-Roles", ",".join(identity.roles)),
        ("X-Auth-Session-Id", identity.session_id),
    ]


def claims_reply(token: AccessToken) -> JsonReply:
    return f"{token.claims_json}\n".encode(), identity_headers(token.identity)


def token_response(grant: Grant, status: int = 200) -> Response:
    return response_of(token_reply(grant, installation().cookies), status)


def token_reply(grant: Grant, cookies: Cookies) -> JsonReply:
    body = {
        "access_token": grant.access_token,
        "token_type": "Bearer",
        "expires_in": grant.expires_in,
        "session_id": grant.session_id,
        "user": user_json(grant.user),
    }
    if grant.recovery_codes:
        body["recovery_codes"] = grant.recovery_codes
    headers: Sequence[Header] = ()
    if grant.transport is Transport.COOKIE:
        headers = cookies.granting(grant)
    elif grant.refresh_token:
        body["refresh_token"] = grant.refresh_token
    elif grant.reauth_token:
        body["reauthenticated"] = grant.reauth_token
    return encode_json(body), headers


def signed_out(transport: Transport | None) -> Response:
    """The answer to a sign-out. It clears the cookies, unless the session was on body transport."""
    return no_content(() if transport is Transport.BODY else installation().cookies.signing_out())


def signed_out_of(ended: set[Transport], *, sent_in_body: bool) -> Response:
    """The answer to a sign-out that may have ended several sessions, on these transports."""
    keeps_cookies = Transport.COOKIE not in ended and (sent_in_body or Transport.BODY in ended)
    return signed_out(Transport.BODY if keeps_cookies else Transport.COOKIE)


def mail_on_its_way(message: str) -> Response:
    return json_response({"message": message}, 202)
