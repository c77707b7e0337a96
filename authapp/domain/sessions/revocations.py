"""The record of ended sessions whose access tokens may still be about, from which the blacklist is filled.

It has no foreign key: a revocation has to outlive a deleted user and a cleaned-up session.
"""

from collections.abc import Sequence

import sqlalchemy as sa

from authapp.domain.sessions import model as sessions
from authapp.infra.clock import MAX_SKEW
from authapp.infra.database.connections import Condition, Moment, metadata
from authapp.infra.database.hot_statement import HotStatement, hot_insert
from authapp.infra.redis.blacklist import Entries as Entries

table = sa.Table(
    "revocations",
    metadata,
    sa.Column("session_id", sa.Text, primary_key=True),
    sa.Column("expires_at", Moment, nullable=False),
    # The id of the copy in Redis that is known to hold this entry.
    sa.Column("copied_to", sa.BigInteger, nullable=False, server_default="0", index=True),
)

# A request can die between its commit and its write to Redis, so the next one writes its revocations again. Within
# seconds a sync has done that, or Redis is no longer believed. So a sign-out looks back only this many seconds,
# which allows for a slow transaction, and a sign-in only this many of its browser's sessions.
_LOOK_BACK_SECONDS = 60 + MAX_SKEW
_LOOK_BACK_SESSIONS = 10

_ADD = hot_insert(table, [table.c.session_id, table.c.expires_at])
# A subquery and not a join, for which the database might choose to go through everyone's revocations.
_EXPIRY = sa.select(table.c.expires_at).where(table.c.session_id == sessions.table.c.id)
_OF_SESSIONS = sa.select(sessions.table.c.id, _EXPIRY.scalar_subquery())
_UNCOPIED_IN_BROWSER = HotStatement(
    sessions.newest_in_browser(_LOOK_BACK_SESSIONS).with_only_columns(
        # The addition keeps the database off the index of `copied_to`.
        sessions.table.c.id,
        _EXPIRY.where(table.c.copied_to + 0 == 0).scalar_subquery(),
    )
)


def add(connection: sa.Connection, ended: Sequence[sessions.Session], now: float) -> Entries:
    """Record the ended sessions that may have unexpired access tokens. Returns the blacklist's entries."""
    entries = {
        each.id: each.access_expires_at + 2 * MAX_SKEW
        for each in ended
        if each.access_expires_at > now - MAX_SKEW
    }
    _ADD.run_many(connection, [{"session_id": name, "expires_at": until} for name, until in entries.items()])
    return entries


def of_sessions(connection: sa.Connection, condition: Condition) -> Entries:
    return {name: until for name, until in connection.execute(_OF_SESSIONS.where(condition)) if until}


def ended_lately(now: float) -> Condition:
    """The sessions whose revocations a sign-out writes again."""
    return sessions.table.c.ended_at > now - _LOOK_BACK_SECONDS


def uncopied_in_browser(connection: sa.Connection, device_digest: str) -> Entries:
    """The browser's latest revocations that no sync of the blacklist has yet come to."""
    rows = _UNCOPIED_IN_BROWSER.run(connection, {"digest": device_digest})
    return {name: until for name, until in rows if until}


def missing_from(connection: sa.Connection, copy_id: int, now: float, limit: int) -> Entries:
    """The unexpired revocations that this copy in Redis is not known to hold."""
    # Two ranges, because "not equal" cannot use the index.
    elsewhere = (table.c.copied_to < copy_id) | (table.c.copied_to > copy_id)
    query = sa.select(table.c.session_id, table.c.expires_at).where(elsewhere, table.c.expires_at > now)
    return dict(connection.execute(query.limit(limit)).all())


def note_copied(connection: sa.Connection, entries: Entries, copy_id: int) -> None:
    connection.execute(table.update().where(table.c.session_id.in_(list(entries))).values(copied_to=copy_id))
