"""The record of ended sessions whose access tokens may still be about, from which the blacklist is filled.

It has no foreign key: a revocation has to outlive a deleted user and a cleaned-up session.
"""

from collections.abc import Mapping, Sequence

import sqlalchemy as sa

from authapp.domain.sessions import model as sessions
from authapp.infra.clock import MAX_SKEW
from authapp.infra.database.connections import Condition, Moment, metadata
from authapp.infra.database.hot_statement import HotStatement, hot_insert

table = sa.Table(
    "revocations",
    metadata,
    sa.Column("session_id", sa.Text, primary_key=True),
    sa.Column("expires_at", Moment, nullable=False),
    # The edition of the blacklist that is known to hold this entry.
    sa.Column("copied_to", sa.BigInteger, nullable=False, server_default="0", index=True),
)

# session id: when the entry is no longer needed
Entries = Mapping[str, float]

_ADD = hot_insert(table, [table.c.session_id, table.c.expires_at])
_OF_SESSIONS = sa.select(table.c.session_id, table.c.expires_at).join_from(
    table, sessions.table, sessions.table.c.id == table.c.session_id
)
_UNCOPIED_IN_BROWSER = HotStatement(_OF_SESSIONS.where(sessions.IN_BROWSER, table.c.copied_to == 0))


def add(connection: sa.Connection, ended: Sequence[sessions.Session], now: float) -> None:
    rows = [
        {"session_id": each.id, "expires_at": each.access_expires_at + 2 * MAX_SKEW}
        for each in ended
        if each.access_expires_at > now - MAX_SKEW
    ]
    _ADD.run_many(connection, rows)


def of_sessions(connection: sa.Connection, condition: Condition) -> Entries:
    return dict(connection.execute(_OF_SESSIONS.where(condition)).all())


def uncopied_in_browser(connection: sa.Connection, device_digest: str) -> Entries:
    """Those that no sync of the blacklist has yet come to."""
    return {row[0]: row[1] for row in _UNCOPIED_IN_BROWSER.run(connection, {"digest": device_digest})}


def missing_from(connection: sa.Connection, edition: int, now: float, limit: int) -> Entries:
    # Two ranges, because "not equal" cannot use the index.
    elsewhere = (table.c.copied_to < edition) | (table.c.copied_to > edition)
    query = sa.select(table.c.session_id, table.c.expires_at).where(elsewhere, table.c.expires_at > now)
    return dict(connection.execute(query.limit(limit)).all())


def mark_copied(connection: sa.Connection, entries: Entries, edition: int) -> None:
    connection.execute(table.update().where(table.c.session_id.in_(list(entries))).values(copied_to=edition))
