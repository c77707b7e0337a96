"""Who a page cookie stands for.

The one place where a page request's cookies become an identity: for our pages, the host's and the gate.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from wsgiref.types import WSGIEnvironment

from authapp.binding.checks import admits_to_page
from authapp.domain import ids, users
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions import page_checks
from authapp.domain.tokens.access import Identity
from authapp.domain.tokens.page import PageToken
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.services import Services
from authapp.flows.sessions import browser_cookies, grants
from authapp.flows.sessions.grants import authenticate
from authapp.infra import clock
from authapp.page_session import marks
from authapp.web.context import Site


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


def find_visitor(site: Site, environ: WSGIEnvironment, *, on_account_page: bool = False) -> Visitor | None:
    services, cookies = site.services, site.cookies
    found = by_page_tokens(services, cookies.access.read(environ))
    if not found and on_account_page:
        found = by_access_tokens(services, cookies.first_release_access.read(environ))
    if services.binding.is_on:
        evidence = cookies.binding.evidence(environ)
        found = [each for each in found if admits_to_page(services, evidence, each.identity.session_id)]
    if not found:
        return None
    marks.note_arrival(cookies, environ)
    if len(found) == 1:
        return found[0]
    session_ids = [each.identity.session_id for each in found]
    chosen = browser_cookies.session_begun_here(services, session_ids, cookies.device_ids(environ))
    return found[session_ids.index(chosen)]


def with_latest_sign_in(site: Site, environ: WSGIEnvironment, visitor: Visitor) -> Identity:
    """For where `auth_time` matters."""
    return grants.apply_to_identity(site.services, site.cookies.reauth_token.read(environ), visitor.identity)


def visitor_live_session_id(site: Site, environ: WSGIEnvironment) -> str | None:
    """The session that this browser could renew its page cookie from. A visitor with no cookies costs no query."""
    named = site.cookies.session.read(environ) if site.cookies.session else ()
    device_ids = site.cookies.device_ids(environ)
    if len(device_ids) > 1:
        device_ids = [browser_cookies.choose_device_id(site.services, device_ids)]
    digest = ids.digest(device_ids[0]) if device_ids else None
    return live_session_id(site.services, named[0] if named and not digest else None, digest)
