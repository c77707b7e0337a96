"""End this session, another of one's sessions, or all of them."""

from authapp.domain import users
from authapp.domain.devices import Client
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import EndReason, Transport
from authapp.domain.tokens.access import Identity
from authapp.errors import Refusal
from authapp.flows.services import Services
from authapp.flows.work import begin


def with_access_token(services: Services, client: Client, unverified: str) -> Transport | None:
    """An expired or revoked token will do: signing out must always be possible. Returns the session's transport."""
    session_id = services.access_tokens.decode_ignoring_time(unverified).identity.session_id
    return _sign_out(services, client, session_id, None)


def with_refresh_token(services: Services, client: Client, unverified: str, transport: Transport) -> None:
    """A spent token will do. One that is not ours signs nobody in, so there is nothing to end."""
    if token := services.refresh_tokens.decode(unverified):
        _sign_out(services, client, token.session_id, transport)


def one_device(services: Services, client: Client, identity: Identity, session_id: str) -> Transport:
    with begin(services, client) as work:
        user, current = work.signed_in(identity)
        session = sessions.by_id(work.connection, session_id)
        if not session or session.user_id != user.id:
            raise Refusal("not_found", "You have no session with that id.")
        reason = EndReason.SIGNED_OUT if session.id == current.id else EndReason.SIGNED_OUT_REMOTELY
        work.end_sessions(sessions.with_id(session.id), reason)
        return Transport(session.transport)


def everywhere(services: Services, client: Client, identity: Identity, *, keep_current: bool) -> Transport:
    """Returns the transport of the current session."""
    with begin(services, client) as work:
        user, current = work.signed_in(identity)
        ending = sessions.of_user(user.id, other_than=current.id if keep_current else None)
        work.end_sessions(ending, EndReason.SIGNED_OUT_EVERYWHERE)
        return Transport(current.transport)


def _sign_out(
    services: Services, client: Client, session_id: str, arrived_by: Transport | None
) -> Transport | None:
    with begin(services, client) as work:
        if not (session := sessions.by_id(work.connection, session_id)):
            return None
        if arrived_by and session.transport != arrived_by:
            raise Refusal(
                "refresh_token_invalid", f"This session's token is accepted only in the {session.transport}."
            )
        users.by_id(work.connection, session.user_id, lock=True)
        ending = sessions.with_id(session.id)
        if session.device_digest == client.device_digest:
            # A tab may hold a token from before the browser's latest sign-in, whose cookies the answer clears.
            ending |= sessions.in_browser(client.device_digest)
        work.end_sessions(ending, EndReason.SIGNED_OUT)
        return Transport(session.transport)
