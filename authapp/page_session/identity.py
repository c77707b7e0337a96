"""Whom a page cookie stands for.

This is the one place where a page request's cookies become an identity: for our pages, the host's and the gate.
"""

import contextlib
from dataclasses import dataclass, replace
from wsgiref.types import WSGIEnvironment

from flask import after_this_request
from werkzeug import Response

from authapp.binding.checks import admits_to_page
from authapp.domain import users
from authapp.domain.tokens.access import Identity
from authapp.domain.users import Profile, User
from authapp.errors import Refusal
from authapp.flows.core import Services
from authapp.flows.sessions import browser_cookies, grants
from authapp.infra import clock
from authapp.page_session import page_tokens, redirects
from authapp.web.context import Installation


@dataclass(slots=True, repr=False)
class SignedIn:
    """Someone with a live session. `identity` has no roles; `user_of` gives them."""

    identity: Identity
    name: str | None
    # Set once the database has been asked.
    user: User | None = None
    # Set while Redis vouches that the user has not changed since this token was issued.
    token: page_tokens.PageToken | None = None


def find_signed_in(
    installation: Installation, environ: WSGIEnvironment, *, on_account_page: bool = False
) -> SignedIn | None:
    """Whom the request's page cookie stands for. With Redis, that costs one round trip and no SQL."""
    services, cookies = installation.services, installation.cookies
    found = _by_page_tokens(services, cookies.access.read(environ))
    if not found and on_account_page:
        # Version 0.1 put an access token in the page cookie.
        for text in cookies.first_release_access.read(environ):
            with contextlib.suppress(Refusal):
                found.append(SignedIn(grants.authenticate(services, text).identity, None))
    if services.binding.is_on:
        evidence = cookies.evidence(environ)
        found = [each for each in found if admits_to_page(services, evidence, each.identity.session_id)]
    if not found:
        return None
    if redirects.renewals_in_a_row(redirects.stamp_in(cookies, environ)) > 2:
        # The page cookie came, so the renewals that led here were no loop.
        after_this_request(_restart_renewal_count)
    if len(found) == 1:
        return found[0]
    session_ids = [each.identity.session_id for each in found]
    chosen = browser_cookies.session_begun_here(services, session_ids, cookies.device_ids(environ))
    return found[session_ids.index(chosen)]


def _by_page_tokens(services: Services, unverified: list[str]) -> list[SignedIn]:
    """Whom each good page token of a live session stands for, the newest first."""
    now, found = clock.now(), []
    tokens = [token for text in unverified if (token := services.page_tokens.verify(text, now))]
    for token in sorted(tokens, key=lambda token: -token.issued_at):
        if services.blacklist and page_tokens.is_vouched_for(services.blacklist, token.identity):
            found.append(SignedIn(token.identity, token.name, token=token))
        elif person := from_database(services, token.identity):
            found.append(person)
    return found


def _restart_renewal_count(response: Response) -> Response:
    response.headers.add(*redirects.new_stamp(0))
    return response


def from_database(services: Services, identity: Identity, *, live_at: float | None = None) -> SignedIn | None:
    """Ask the database whether a session has ended. Only with `live_at` does its expiry count too.

    Redis cannot answer for a connection that has outlived its token: it forgets a sign-out once the tokens expire.
    """
    with services.database.read() as connection:
        user = page_tokens.user_of_live_session(connection, identity.session_id, live_at)
    return SignedIn(replace(identity, email=user.email), user.name, user) if user else None


def user_of(services: Services, person: SignedIn) -> User | None:
    """The user as the database has them now. None if they have been disabled or deleted since."""
    if not person.user:
        with services.database.read() as connection:
            person.user = users.by_id(connection, person.identity.user_id)
    return person.user if person.user and person.user.is_active else None


def profile_of(services: Services, person: SignedIn) -> Profile | None:
    """As `user_of`, but read once for a page token that Redis vouches for. It saves a third of a user loader's page."""
    token = person.token
    if person.user or not token:
        return user_of(services, person)
    if not token.profile and (user := user_of(services, person)):
        token.profile = replace(user, password_hash=None)
    return token.profile


def with_latest_sign_in(installation: Installation, environ: WSGIEnvironment, person: SignedIn) -> Identity:
    """The identity, with the `auth_time` and `amr` of the browser's latest re-authentication."""
    return grants.identity_after_reauth(
        installation.services, installation.cookies.reauth_token.read(environ), person.identity
    )
