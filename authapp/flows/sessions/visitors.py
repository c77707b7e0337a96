"""Who a page cookie stands for."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

from authapp.domain import users
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions import page_checks
from authapp.domain.tokens.access import Identity
from authapp.domain.tokens.page import PageToken
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.services import Services
from authapp.flows.sessions.authenticate import authenticate
from authapp.infra import clock


@dataclass(slots=True, repr=False)
class Visitor:
    """Someone with a live session. `identity` has no roles; `user_of` gives them."""

    identity: Identity
    name: str | None
    # Once the database has been asked.
    user: User | None = None


def by_page_tokens(services: Services, unverified: Sequence[str]) -> list[Visitor]:
    """The newest token first. With Redis, one token costs one round trip and no SQL."""
    now = clock.now()
    tokens = [token for text in unverified if (token := services.page_tokens.verify(text, now))]
    tokens.sort(key=lambda token: -token.issued_at)
    return [visitor for token in tokens if (visitor := _if_live(services, token))]


def by_access_tokens(services: Services, unverified: Sequence[str]) -> list[Visitor]:
    """Version 0.1 put an access token in the page cookie."""
    found = []
    for text in unverified:
        with contextlib.suppress(Refusal):
            found.append(Visitor(authenticate(services, text).identity, None))
    return found


def still_signed_in(services: Services, identity: Identity) -> Visitor | None:
    """Check a session again, for a connection that may have outlived its token.

    Only the database can tell: Redis knows nothing of expiry, and forgets a sign-out once its tokens have expired.
    """
    with services.database.read() as connection:
        user = page_checks.user_of_live_session(connection, identity.session_id, live_at=clock.now())
    return Visitor(replace(identity, email=user.email), user.name, user) if user else None


def user_of(services: Services, visitor: Visitor) -> User | None:
    """As the database has them now. None if they have been disabled or deleted since."""
    if not visitor.user:
        with services.database.read() as connection:
            visitor.user = users.by_id(connection, visitor.identity.user_id)
    return visitor.user if visitor.user and visitor.user.is_active else None


def live_session_id(services: Services, session_id: str | None, device_digest: str | None) -> str | None:
    """Of the session that a browser's marks point to. It proves nothing about who is asking."""
    if not (session_id or device_digest):
        return None
    with services.database.read() as connection:
        if session_id:
            session = sessions.by_id(connection, session_id)
        else:
            session = sessions.latest_in_browser(connection, device_digest)
    return session.id if session and session.is_live(clock.now()) else None


def _if_live(services: Services, token: PageToken) -> Visitor | None:
    identity = token.identity
    if services.blacklist and page_checks.is_vouched_for(services.blacklist, identity):
        return Visitor(identity, token.name)
    with services.database.read() as connection:
        user = page_checks.user_of_live_session(connection, identity.session_id)
    return Visitor(replace(identity, email=user.email), user.name, user) if user else None
