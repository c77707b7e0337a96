"""The sessions table and its queries. A session is one sign-in on one device, whose refresh tokens share one row."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles

from authapp.domain import ids, users
from authapp.infra.clock import MAX_SKEW
from authapp.infra.database.connections import Condition, Moment, hidden_from_planner, metadata
from authapp.infra.database.hot_statement import HotStatement, hot_insert


class Transport(StrEnum):
    """How a session's refresh token travels."""

    COOKIE = "cookie"
    BODY = "body"


class EndReason(StrEnum):
    SIGNED_OUT = "signed_out"
    SIGNED_OUT_REMOTELY = "signed_out_remotely"
    SIGNED_OUT_EVERYWHERE = "signed_out_everywhere"
    REPLACED = "replaced"
    TOO_MANY_SESSIONS = "too_many_sessions"
    EXPIRED = "expired"
    TOKEN_REUSED = "token_reused"  # noqa: S105
    PASSWORD_CHANGED = "password_changed"  # noqa: S105
    PASSWORD_RESET = "password_reset"  # noqa: S105
    REVOKED_BY_ADMIN = "revoked_by_admin"
    USER_DISABLED = "user_disabled"
    USER_DELETED = "user_deleted"


# No column that a rotation changes is indexed, so that PostgreSQL updates the row in place.
table = sa.Table(
    "sessions",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    users.owner_column(index=True),
    sa.Column("transport", sa.Text, nullable=False),
    sa.Column("remember", sa.Boolean, nullable=False),
    sa.Column("amr", sa.Text, nullable=False),
    sa.Column("created_at", Moment, nullable=False),
    sa.Column("max_expires_at", Moment, nullable=False),
    sa.Column("device_digest", sa.Text, index=True),
    sa.Column("device_label", sa.Text, nullable=False),
    sa.Column("device_kind", sa.Text, nullable=False),
    sa.Column("custom_name", sa.Text),
    sa.Column("ip", sa.Text),
    sa.Column("last_used_at", Moment, nullable=False),
    sa.Column("expires_at", Moment, nullable=False),
    # When the last access token runs out: how long a revocation has to be remembered.
    sa.Column("access_expires_at", Moment, nullable=False),
    sa.Column("generation", sa.BigInteger, nullable=False),
    sa.Column("token_digest", sa.Text, nullable=False),
    sa.Column("salt", sa.Text),
    sa.Column("idempotency_digest", sa.Text),
    sa.Column("rotated_at", Moment, nullable=False, server_default="0"),
    sa.Column("spent_times", sa.Text, nullable=False),
    sa.Column("paused_until", Moment, nullable=False, server_default="0"),
    sa.Column("budget_used_until", Moment, nullable=False, server_default="0"),
    sa.Column("ended_at", Moment),
    sa.Column("end_reason", sa.Text),
    # The device's public key, and the digest of what stands in for it until the browser has used it once.
    sa.Column("binding_key", sa.Text),
    sa.Column("binding_permit", sa.Text),
    sa.Column("bound_at", Moment),
    # One user or browser can have thousands of ended sessions, which these let a query pass over.
    sa.Index(None, "user_id", "ended_at", postgresql_ops={"user_id": 'COLLATE "C"'}),
    sa.Index(
        None, "device_digest", "ended_at", "created_at", postgresql_ops={"device_digest": 'COLLATE "C"'}
    ),
)


class _InIndexCollation(sa.FunctionElement[str]):
    """`column COLLATE "C"` on PostgreSQL, as in those two indexes. SQLite has no such collation, and needs none."""

    type = sa.Text()
    inherit_cache = True


@compiles(_InIndexCollation)
def _write_collation(element: _InIndexCollation, compiler: Any, **options: Any) -> str:
    column: str = compiler.process(element.clauses, **options)
    return f'{column} COLLATE "C"' if compiler.dialect.name == "postgresql" else column


def _equals(column: sa.Column[str], value: str | sa.BindParameter[str]) -> Condition:
    """`column = value`, written so that PostgreSQL uses the index that also has `ended_at`.

    It has no hints, and two other plans can look as cheap while reading every ended session. For a value that
    seems rare it may take the index of the column alone; that has another collation, so naming one rules it out.
    For a value that it knows to be common it may read the whole table; so it is not shown the value.
    """
    return _InIndexCollation(column) == hidden_from_planner(value)


@dataclass(frozen=True, slots=True, repr=False)
class Session:
    id: str
    user_id: str
    transport: str
    remember: bool
    amr: str
    created_at: float
    max_expires_at: float
    device_digest: str | None
    device_label: str
    device_kind: str
    custom_name: str | None
    ip: str | None
    last_used_at: float
    expires_at: float
    access_expires_at: float
    generation: int
    token_digest: str
    salt: str | None = None
    idempotency_digest: str | None = None
    rotated_at: float = 0
    spent_times: str = ""
    paused_until: float = 0
    budget_used_until: float = 0
    ended_at: float | None = None
    end_reason: str | None = None
    binding_key: str | None = None
    binding_permit: str | None = None
    bound_at: float | None = None

    @property
    def device_name(self) -> str:
        return self.custom_name or self.device_label

    def is_live(self, now: float) -> bool:
        return self.ended_at is None and self.expires_at > now


def is_live(now: float | sa.ColumnElement[Any]) -> Condition:
    return table.c.ended_at.is_(None) & (table.c.expires_at > now)


def may_be_live(now: float) -> Condition:
    """The sessions that are live by the clock of any node."""
    return is_live(now - MAX_SKEW)


def with_id(session_id: str) -> Condition:
    return table.c.id == session_id if ids.is_id(session_id) else sa.false()


def of_user(user_id: str, *, other_than: str | None = None) -> Condition:
    return _equals(table.c.user_id, user_id) & (table.c.id != (other_than or ""))


def in_browser(device_digest: str | None) -> Condition:
    return _equals(table.c.device_digest, device_digest) if device_digest else sa.false()


_ADD, _NAMES = hot_insert(table, table.c), table.c.keys()


def add(connection: sa.Connection, session: Session) -> None:
    _ADD.run(connection, {name: getattr(session, name) for name in _NAMES})


def by_id(connection: sa.Connection, session_id: str, *, lock: bool = False) -> Session | None:
    query = table.select().where(with_id(session_id))
    row = connection.execute(query.with_for_update() if lock else query).first()
    return Session(*row) if row else None


def find(connection: sa.Connection, *conditions: Condition, limit: int | None = None) -> list[Session]:
    """The sessions that meet the conditions, the most recently used first."""
    query = table.select().where(*conditions).order_by(table.c.last_used_at.desc(), table.c.id).limit(limit)
    return [Session(*row) for row in connection.execute(query)]


_IN_BROWSER = _equals(table.c.device_digest, sa.bindparam("digest", type_=sa.Text))


def newest_in_browser(count: int) -> sa.Select[Any]:
    """A query for the sessions of the browser `digest`: those that have not been ended, then the last to end."""
    newest = table.c.ended_at.desc().nulls_first(), table.c.created_at.desc()
    return table.select().where(_IN_BROWSER).order_by(*newest).limit(hidden_from_planner(count))


_LATEST_IN_BROWSER = HotStatement(newest_in_browser(1))
_END_IN_BROWSER = HotStatement(
    table.update()
    .where(_IN_BROWSER, is_live(sa.bindparam("live_at")))
    .values(ended_at=sa.bindparam("now"), end_reason=EndReason.REPLACED.value)
    .returning(*table.c)
)
_BEYOND_THE_LATEST = HotStatement(
    sa.select(table.c.id)
    .where(_equals(table.c.user_id, sa.bindparam("owner", type_=sa.Text)), is_live(sa.bindparam("now")))
    .order_by(table.c.last_used_at.desc())
    .offset(sa.bindparam("count", type_=sa.Integer))
)


def latest_in_browser(connection: sa.Connection, device_digest: str | None) -> Session | None:
    rows = _LATEST_IN_BROWSER.run(connection, {"digest": device_digest or ""})
    return Session(*rows[0]) if rows else None


def end_in_browser(connection: sa.Connection, device_digest: str, now: float) -> list[Session]:
    """End the browser's sessions that may be live, with the reason "replaced", and return them."""
    rows = _END_IN_BROWSER.run(connection, {"digest": device_digest, "now": now, "live_at": now - MAX_SKEW})
    return [Session(*row) for row in rows]


def beyond_the_latest(connection: sa.Connection, count: int, user_id: str, now: float) -> list[str]:
    """The ids of the user's live sessions, other than the `count` most recently used."""
    return [
        row[0] for row in _BEYOND_THE_LATEST.run(connection, {"owner": user_id, "now": now, "count": count})
    ]


def update(connection: sa.Connection, session_id: str, **values: object) -> None:
    connection.execute(table.update().where(table.c.id == session_id).values(values))


def end(connection: sa.Connection, condition: Condition, reason: EndReason, now: float) -> list[Session]:
    """End those that meet the condition and have not been ended before, and return them."""
    ended_at = table.c.expires_at if reason is EndReason.EXPIRED else now
    statement = table.update().where(condition, table.c.ended_at.is_(None))
    rows = connection.execute(statement.values(ended_at=ended_at, end_reason=reason.value).returning(table))
    return [Session(*row) for row in rows]


_STANDING = (
    sa.select(table.c.end_reason, users.table.c.is_active)
    .join_from(table, users.table)
    .where(table.c.id == sa.bindparam("session_id"))
)


def is_revoked(connection: sa.Connection, session_id: str) -> bool:
    """Whether the session was ended or its user disabled. A missing one counts, so a deletion revives nothing."""
    row = connection.execute(_STANDING, {"session_id": session_id}).first()
    return row is None or row.end_reason is not None or not row.is_active
