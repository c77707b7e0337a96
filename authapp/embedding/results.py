"""What the public API hands back. Apps may have pickled these classes, so they stay in this module."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypeVar

import flask
import werkzeug

from authapp.domain.sessions import Transport
from authapp.flows.sessions.grants import Grant
from authapp.web import prefix
from authapp.web.auth.replies import token_response
from authapp.web.context import installation

AnyResponse = TypeVar("AnyResponse", bound=werkzeug.Response)


@dataclass(frozen=True, slots=True, kw_only=True)
class Identity:
    """Who a request is from.

    `email`, `roles` and `claims` are the access token's, or the database's if the guard asked for a role.
    """

    user_id: str
    session_id: str
    email: str
    roles: tuple[str, ...]
    auth_time: datetime
    amr: tuple[str, ...]
    claims: dict[str, Any] = field(default_factory=dict, hash=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class Session:
    """One sign-in on one device."""

    id: str
    user_id: str
    device_name: str
    ip: str | None
    location: str | None
    created_at: datetime
    last_used_at: datetime
    expires_at: datetime
    bound: bool = False


class NewSession:
    """The tokens of a session that has just started. They cannot be had again."""

    def __init__(self, grant: Grant) -> None:
        self._grant = grant

    def __repr__(self) -> str:
        """Name the session. The default names a memory address, which a cache would meet again for another."""
        return f"<authapp.NewSession {self.session_id}>"

    @property
    def session_id(self) -> str:
        return self._grant.session_id

    @property
    def access_token(self) -> str:
        return self._grant.access_token

    @property
    def expires_in(self) -> int:
        """Seconds until the access token expires."""
        return self._grant.expires_in

    @property
    def refresh_token(self) -> str | None:
        """The refresh token, or None on cookie transport, where it travels in its cookie alone."""
        return self._grant.refresh_token if self._grant.transport is Transport.BODY else None

    def to_response(self) -> flask.Response:
        """The answer that `POST /auth/login` would give, cookies included."""
        return _uncached(token_response(self._grant))

    def set_cookies(self, response: AnyResponse) -> AnyResponse:
        """Make a response of your own, such as a redirect, sign the browser in. Returns it."""
        if self._grant.transport is not Transport.COOKIE:
            raise ValueError('A session started with transport="body" has no cookies.')
        cookies = installation().cookies.granting(self._grant)
        if installation().services.settings.guesses_public_url:
            cookies = prefix.with_cookies_under(prefix.host_prefix(), cookies)
        response.headers.extend(cookies)
        return _uncached(response)


def _uncached(response: AnyResponse) -> AnyResponse:
    response.headers["Cache-Control"] = "no-store"
    return response
