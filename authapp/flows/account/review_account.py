"""See one's devices and history, and name a device.

Find a stolen token that the account's owner should still be warned of.
"""

from dataclasses import replace

from authapp.domain import audit
from authapp.domain.audit import Event, EventKind
from authapp.domain.devices import Client
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import EndReason, Session
from authapp.domain.text import clean_name
from authapp.domain.tokens.access import Identity
from authapp.errors import Refusal
from authapp.flows.services import Services
from authapp.flows.transaction import begin
from authapp.infra import clock


def live_sessions(services: Services, user_id: str, current_id: str | None = None) -> list[Session]:
    """The current one first, then by last use."""
    with services.database.read() as connection:
        found = sessions.find(connection, sessions.of_user(user_id), sessions.is_live(clock.now()))
    return sorted(found, key=lambda session: session.id != current_id)


def browser_is_signed_in(services: Services, client: Client) -> bool:
    """Whether a session was begun in this browser and is still live. It proves nothing about who is asking."""
    session = _latest_session(services, client)
    return session is not None and session.is_live(clock.now())


def why_browser_was_signed_out(services: Services, client: Client) -> str | None:
    session = _latest_session(services, client)
    return (session.end_reason or EndReason.EXPIRED) if session and not session.is_live(clock.now()) else None


def _latest_session(services: Services, client: Client) -> Session | None:
    if not client.device_id:
        return None
    with services.database.read() as connection:
        return sessions.latest_in_browser(connection, client.device_digest)


def rename_device(
    services: Services, client: Client, identity: Identity, session_id: str, name: str | None
) -> Session:
    """A blank name brings back the one taken from the user agent."""
    name = clean_name(name, "device_name")
    with begin(services, client) as tx:
        user, _ = tx.signed_in(identity)
        session = sessions.by_id(tx.connection, session_id)
        if not (session and session.user_id == user.id and session.is_live(tx.now)):
            raise Refusal("not_found", "You have no signed-in device with that id.")
        sessions.update(tx.connection, session.id, custom_name=name)
        return replace(session, custom_name=name)


def history(services: Services, user_id: str, *, limit: int, offset: int) -> list[Event]:
    with services.database.read() as connection:
        return audit.page(connection, audit.table.c.user_id == user_id, limit=limit, offset=offset)


_WARN_FOR = 7 * 86400
# The warning asks for a new password, so that ends it.
_ANSWERS = (EventKind.PASSWORD_CHANGED, EventKind.PASSWORD_RESET)


def recent_theft(services: Services, user_id: str) -> Event | None:
    event = audit.table.c
    with services.database.read() as connection:
        latest = audit.find(
            connection,
            event.user_id == user_id,
            audit.IS_RARE,
            event.occurred_at > clock.now() - _WARN_FOR,
            # The concatenation keeps SQLite off the index of kinds, which spans every account.
            event.kind.concat("").in_([EventKind.TOKEN_REUSED, *_ANSWERS]),
            limit=1,
        )
    return latest[0] if latest and latest[0].kind == EventKind.TOKEN_REUSED else None
