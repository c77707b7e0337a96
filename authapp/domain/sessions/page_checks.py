"""Whether a page token is still true: its session is live, and its user has not changed since.

A change to a user is recorded as a revocation is, under a name that no session has. While that entry lasts, the
user's pages ask the database.
"""

import sqlalchemy as sa

from authapp.domain import users
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions import revocations
from authapp.domain.sessions.blacklist import Blacklist
from authapp.domain.tokens.access import Identity
from authapp.infra import clock
from authapp.infra.clock import MAX_SKEW
from authapp.infra.database.connections import upsert
from authapp.settings import Settings

_USER_OF_LIVE_SESSION = (
    sa.select(users.table)
    .join_from(sessions.table, users.table)
    .where(sessions.table.c.id == sa.bindparam("session_id"), sessions.table.c.end_reason.is_(None))
    .where(users.table.c.is_active)
)


def user_of_live_session(
    connection: sa.Connection, session_id: str, *, live_at: float | None = None
) -> users.User | None:
    """Without `live_at` the session's expiry is not looked at, since an unexpired token vouches for that."""
    query = (
        _USER_OF_LIVE_SESSION if live_at is None else _USER_OF_LIVE_SESSION.where(sessions.is_live(live_at))
    )
    row = connection.execute(query, {"session_id": session_id}).first()
    return users.from_row(row) if row else None


def is_vouched_for(blacklist: Blacklist, identity: Identity) -> bool:
    """True only if Redis is believed and has nothing on the session or its user. Otherwise ask the database."""
    return blacklist.lacks(identity.session_id, _change_of(identity.user_id))


def note_change(connection: sa.Connection, user_id: str, settings: Settings) -> revocations.Entries:
    """Returns the entry for the blacklist. Without one, every page asks the database anyway."""
    if not settings.redis_url:
        return {}
    name, until = _change_of(user_id), clock.now() + settings.access_token_ttl + 2 * MAX_SKEW
    connection.execute(
        upsert(connection, revocations.table)
        .values(session_id=name, expires_at=until)
        .on_conflict_do_update(index_elements=["session_id"], set_={"expires_at": until, "copied_to": 0})
    )
    return {name: until}


def forget_change(connection: sa.Connection, user_id: str) -> None:
    """For a deleted user, whose id must not stay. The revocations of their sessions refuse their tokens."""
    entry = revocations.table.c.session_id == _change_of(user_id)
    connection.execute(revocations.table.delete().where(entry))


def _change_of(user_id: str) -> str:
    return f"changed:{user_id}"
