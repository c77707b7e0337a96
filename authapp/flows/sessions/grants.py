"""A session's tokens: handing them out at a sign-in or a refresh, and checking them when they come back."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from authapp.domain import sessions, users
from authapp.domain.sessions import Session, Transport
from authapp.domain.sessions.rotation import SessionInfo
from authapp.domain.text import split_list
from authapp.domain.tokens.access import AccessToken, Identity
from authapp.domain.tokens.refresh import RefreshToken
from authapp.domain.users import Profile, User
from authapp.errors import Refusal
from authapp.flows.core import Services
from authapp.infra import clock, vault


@dataclass(slots=True, repr=False)
class Grant:
    """What a client is handed when it signs in or refreshes."""

    user: Profile
    session_id: str
    transport: Transport
    access_token: str
    expires_in: int
    # None when the client is to keep the one it has.
    refresh_token: str | None
    session_expires_in: int
    remember: bool
    # Set by a sign-in from a browser.
    device_id: str | None = None
    # Set by a sign-in that also set up the second factor.
    recovery_codes: tuple[str, ...] = ()
    # Set by a re-authentication.
    reauth_token: str | None = None
    # Set on cookie transport.
    page_token: str = ""
    # The names of the cookies whose keys a refresh has used.
    spent_keys: Collection[str] = ()
    # The name of `reauth_token` in a NewSession that an app pickled with release 0.2.
    receipt = property(fset=lambda self, value: setattr(self, "reauth_token", value))


def grant(
    services: Services,
    user: Profile,
    info: SessionInfo,
    transport: Transport,
    token: RefreshToken | None,
    now: float,
) -> Grant:
    """Issue the tokens that go with a session's refresh token."""
    seconds_left = math.ceil(round(info.expires_at - now, 3))
    # No access token outlives its session, so expiry needs no revocation.
    lifetime = min(services.settings.access_token_ttl, int(info.expires_at) - int(now))
    amr = split_list(info.amr)
    access_token = services.access_tokens.issue(
        user,
        info.session_id,
        auth_time=info.auth_time,
        amr=amr,
        now=now,
        lifetime=lifetime,
    )
    refresh_token = services.refresh_tokens.encode(token) if token else None
    granted = Grant(
        user, info.session_id, transport, access_token, lifetime, refresh_token, seconds_left, info.remember
    )
    if transport is Transport.COOKIE:
        granted.page_token = services.page_tokens.issue(
            user, info.session_id, auth_time=info.auth_time, amr=amr, now=now, lifetime=lifetime
        )
    return granted


def info_of(session: Session) -> SessionInfo:
    return SessionInfo(session.id, session.remember, session.amr, session.created_at, session.expires_at)


def authenticate(services: Services, unverified: str) -> AccessToken:
    """Check an access token, and that its session has not ended. Raises Refusal."""
    token = services.access_tokens.verify(unverified, clock.now())
    session_id = token.identity.session_id
    revoked = services.blacklist.contains(session_id) if services.blacklist else None
    if revoked is None:
        with services.database.read() as connection:
            revoked = sessions.is_revoked(connection, session_id)
    if revoked:
        raise Refusal("session_revoked")
    return token


def active_user(services: Services, identity: Identity) -> User:
    """The user as the database has them now, which a token's claims may not."""
    with services.database.read() as connection:
        user = users.by_id(connection, identity.user_id)
    if not (user and user.is_active):
        raise Refusal("session_revoked")
    return user


def issue_reauth_token(services: Services, info: SessionInfo) -> str:
    """Seal the time and `amr` of a re-authentication, so that the client's later access tokens are as recent.

    The client holds it, a browser as a cookie. Were the session to hold that time, a stolen copy of its refresh
    token would be recent too.
    """
    return services.reauth_vault.seal(f"{info.session_id} {int(info.auth_time)} {info.amr}")


def session_after_reauth(services: Services, reauth_tokens: Sequence[str], info: SessionInfo) -> SessionInfo:
    """`info` as of the latest re-authentication that the tokens show."""
    found = _latest_reauth(services, reauth_tokens, info.session_id, info.auth_time)
    return replace(info, auth_time=found[0], amr=found[1]) if found else info


def identity_after_reauth(services: Services, reauth_tokens: Sequence[str], identity: Identity) -> Identity:
    """`identity` as of the latest re-authentication. Its page cookie may come from a refresh that began earlier."""
    found = _latest_reauth(services, reauth_tokens, identity.session_id, identity.auth_time)
    return replace(identity, auth_time=found[0], amr=split_list(found[1])) if found else identity


def _latest_reauth(
    services: Services, reauth_tokens: Sequence[str], session_id: str, signed_in_at: float
) -> tuple[int, str] | None:
    """The time and `amr` of the session's latest re-authentication, however old: each guard has its own window."""
    opened = filter(None, map(services.reauth_vault.unseal, reauth_tokens))
    parts = filter(None, (vault.from_fields(tuple[str, int, str], text.split(" ")) for text in opened))
    return max(
        ((at, amr) for whose, at, amr in parts if whose == session_id and at >= signed_in_at),
        default=None,
    )
