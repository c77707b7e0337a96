"""Sign out: end the current session, another of the user's sessions, or all of them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from authapp.binding import checks as binding
from authapp.domain import sessions, users
from authapp.domain.devices import Client
from authapp.domain.endings import Cause
from authapp.domain.sessions import EndReason, Transport
from authapp.domain.tokens.access import Identity
from authapp.errors import Refusal
from authapp.flows.core import Services, begin
from authapp.flows.sessions import browser_cookies
from authapp.flows.sessions.browser_cookies import CookieJar, Standing


def this_device(
    services: Services, client: Client, access_token: str | None, in_body: str | None, jar: CookieJar
) -> set[Transport]:
    """End the session of each token that is ours, so that a bad one cannot shield a good one beside it.

    An expired, spent or revoked token will do: signing out must always be possible. A bound session also asks
    for its device, unless the access token is still good. Returns the sessions' transports.
    """
    found: set[Transport | None] = set()
    refusals: list[Refusal] = []
    if token := services.refresh_tokens.decode(in_body or ""):
        with _noting(refusals):
            found.add(_sign_out(services, client, token.session_id, Transport.BODY))
    # Cookies come unasked, so a client that has named its own session leaves them be.
    for session_id in () if any(found) else _sessions_in(services, jar):
        with _noting(refusals):
            found.add(_sign_out(services, client, session_id, Transport.COOKIE))
    if access_token:
        with _noting(refusals):
            access = services.access_tokens.decode_ignoring_time(access_token)
            found.add(_sign_out(services, client, access.identity.session_id, None, access.expires_at))
    if refusals and not any(found):
        raise refusals[0]
    return {transport for transport in found if transport}


@contextmanager
def _noting(refusals: list[Refusal]) -> Iterator[None]:
    """Collect a refusal that is about one token, so that the others are still tried."""
    try:
        yield
    except Refusal as refusal:
        is_about_token = refusal.status == 401 or refusal.code == "session_proof_delayed"
        if not is_about_token or isinstance(refusal, binding.ProofWanted):
            raise
        refusals.append(refusal)


def _sessions_in(services: Services, jar: CookieJar) -> set[str]:
    """The ids of the sessions to end, of those that the refresh cookies name."""
    tokens = [token for text in jar.refresh_tokens if (token := services.refresh_tokens.decode(text))]
    if len(tokens) > 1:
        # Each that could keep this browser signed in. A spent duplicate may be of another browser's session.
        ranked = browser_cookies.rank_refresh_tokens(services, tokens, jar.device_ids, None)
        tokens = [token for standing, token in ranked if standing <= Standing.SPENT_HERE] or tokens
    return {token.session_id for token in tokens}


def one_device(services: Services, client: Client, identity: Identity, session_id: str) -> Transport:
    """End one of the user's sessions, and return its transport."""
    with begin(services, client) as tx:
        user, current = tx.signed_in(identity)
        session = sessions.by_id(tx.connection, session_id)
        if not session or session.user_id != user.id:
            raise Refusal("not_found", "You have no session with that id.")
        reason = EndReason.SIGNED_OUT if session.id == current.id else EndReason.SIGNED_OUT_REMOTELY
        tx.end_sessions(sessions.with_id(session.id), reason)
        return Transport(session.transport)


def everywhere(services: Services, client: Client, identity: Identity, *, keep_current: bool) -> Transport:
    """End all the user's sessions, or all but the current one, and return the current one's transport."""
    with begin(services, client) as tx:
        user, current = tx.signed_in(identity)
        tx.end(Cause.SIGNED_OUT_EVERYWHERE, user, keep_session=current.id if keep_current else None)
        return Transport(current.transport)


def _sign_out(
    services: Services,
    client: Client,
    session_id: str,
    arrived_by: Transport | None,
    token_expires_at: float = math.inf,
) -> Transport | None:
    """End a session with any others of its browser, and return its transport. None if there is no such session."""
    with begin(services, client) as tx:
        if not (session := sessions.by_id(tx.connection, session_id)):
            return None
        if arrived_by and session.transport != arrived_by:
            raise Refusal(
                "refresh_token_invalid", f"This session's token is accepted only in the {session.transport}."
            )
        users.by_id(tx.connection, session.user_id, lock=True)
        if arrived_by is Transport.COOKIE and session.ended_at is None:
            binding.require_device(tx, session)
        if token_expires_at <= tx.now and session.is_live(tx.now):
            binding.require_device_for_expired_token(tx, session)
        client = binding.without_copied_device_id(services, tx.connection, client)
        ending = sessions.with_id(session.id)
        if session.device_digest == client.device_digest:
            # A tab may hold a token from before the browser's latest sign-in, whose cookies the answer clears.
            ending |= sessions.in_browser(client.device_digest)
        tx.end_sessions(ending, EndReason.SIGNED_OUT)
        return Transport(session.transport)
