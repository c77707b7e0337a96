"""The email addresses of administrators who have acted on other accounts.

It has no foreign key, or an administrator could become nameless in the log by deleting their own account.

The event log across all accounts, with the email addresses of the people in it.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from authapp.domain import audit, users
from authapp.domain.audit import Event
from authapp.domain.users import User
from authapp.infra.database.connections import Condition, Moment, metadata, upsert

table = sa.Table(
    "actors",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("email", sa.Text, nullable=False),
    sa.Column("last_acted_at", Moment, nullable=False),
)


def remember(connection: sa.Connection, admin: User, now: float) -> None:
    values = {"email": admin.email, "last_acted_at": now}
    statement = upsert(connection, table).values(id=admin.id, **values)
    connection.execute(statement.on_conflict_do_update(index_elements=["id"], set_=values))


def emails(connection: sa.Connection, actor_ids: Collection[str]) -> dict[str, str]:
    return dict(
        connection.execute(sa.select(table.c.id, table.c.email).where(table.c.id.in_(actor_ids))).all()
    )


def ids_with(connection: sa.Connection, email: str) -> list[str]:
    """More than one, if the email address was registered again after a deletion."""
    return list(connection.scalars(sa.select(table.c.id).where(table.c.email == email)))


_event = audit.table.c


@dataclass(frozen=True, slots=True)
class EventFilter:
    user_id: str | None = None
    ip: str | None = None
    actors: Sequence[str] = ()
    kind: str | None = None
    since: float | None = None
    before: float | None = None


@dataclass(frozen=True, slots=True)
class Entry:
    event: Event
    user_email: str | None
    # Set when the actor is, or was, an administrator.
    actor_email: str | None
    actor_exists: bool


def find(connection: sa.Connection, wanted: EventFilter, *, limit: int, offset: int) -> list[Entry]:
    """Newest first."""
    events = audit.page(connection, *_matches(wanted), *_period(wanted), limit=limit, offset=offset)
    actor_ids = {event.actor for event in events if event.actor}
    present = users.emails(connection, actor_ids | {event.user_id for event in events if event.user_id})
    known = emails(connection, actor_ids) | present if actor_ids else present
    return [
        Entry(event, present.get(event.user_id or ""), known.get(event.actor or ""), event.actor in present)
        for event in events
    ]


def _matches(wanted: EventFilter) -> list[Condition]:
    narrowest_first = (
        (_event.user_id, [wanted.user_id]),
        (_event.ip, [wanted.ip]),
        (_event.actor, wanted.actors),
        (_event.kind, [wanted.kind]),
    )
    given = [(column, values) for column, values in narrowest_first if any(values)]
    # Only the first is left open to its index. SQLite keeps no statistics, and would as soon take the widest.
    return [
        (column.concat("") if position else column).in_(values)
        for position, (column, values) in enumerate(given)
    ]


def _period(wanted: EventFilter) -> list[Condition]:
    since = [] if wanted.since is None else [_event.occurred_at >= wanted.since]
    return since if wanted.before is None else [*since, _event.occurred_at < wanted.before]
