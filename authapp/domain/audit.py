"""The log of security events, which account owners and operators read, and the administrators whom it names."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import sqlalchemy as sa

from authapp.domain import users
from authapp.domain.users import User
from authapp.infra.database.connections import (
    Condition,
    Moment,
    RowNumber,
    hidden_from_planner,
    metadata,
    upsert,
)
from authapp.infra.database.hot_statement import hot_insert

# Actors that are not users. Any other actor is an administrator's id.
COMMAND_LINE = "command line"
APPLICATION = "application"


class EventKind(StrEnum):
    REGISTERED = "registered"
    SIGNED_IN = "signed_in"
    SIGN_IN_FAILED = "sign_in_failed"
    REAUTHENTICATED = "reauthenticated"
    CONFIRMATION_FAILED = "confirmation_failed"
    SESSION_ENDED = "session_ended"
    TOKEN_REUSED = "token_reused"  # noqa: S105
    COOKIES_COPIED = "cookies_copied"
    PASSWORD_CHANGED = "password_changed"  # noqa: S105
    PASSWORD_RESET_REQUESTED = "password_reset_requested"  # noqa: S105
    PASSWORD_RESET = "password_reset"  # noqa: S105
    EMAIL_VERIFIED = "email_verified"
    EMAIL_CHANGE_REQUESTED = "email_change_requested"
    EMAIL_CHANGED = "email_changed"
    WAY_IN_ADDED = "way_in_added"
    WAY_IN_REMOVED = "way_in_removed"
    MFA_ENABLED = "mfa_enabled"
    MFA_DISABLED = "mfa_disabled"
    RECOVERY_CODES_REPLACED = "recovery_codes_replaced"
    RECOVERY_CODE_USED = "recovery_code_used"
    USER_CREATED = "user_created"
    USER_UPDATED = "user_updated"
    USER_INVITED = "user_invited"
    INVITATION_WITHDRAWN = "invitation_withdrawn"
    USER_DISABLED = "user_disabled"
    USER_ENABLED = "user_enabled"
    USER_DELETED = "user_deleted"
    USER_SIGNED_OUT = "user_signed_out"
    ROLES_CHANGED = "roles_changed"
    USERS_IMPORTED = "users_imported"
    EVERYONE_SIGNED_OUT = "everyone_signed_out"


table = sa.Table(
    "events",
    metadata,
    # Orders the events of one moment. It is never shown.
    sa.Column("number", RowNumber, primary_key=True),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("occurred_at", Moment, nullable=False, index=True),
    users.owner_column(nullable=True),
    sa.Column("session_id", sa.Text),
    sa.Column("device", sa.Text),
    sa.Column("ip", sa.Text),
    sa.Column("actor", sa.Text),
    sa.Column("detail", sa.Text),
    sa.Index(None, "user_id", "occurred_at"),
    sa.Index(None, "kind", "occurred_at"),
    sa.Index(None, "ip", "occurred_at"),
)
_HAS_ACTOR = table.c.actor.is_not(None)
sa.Index(None, table.c.actor, table.c.occurred_at, sqlite_where=_HAS_ACTOR, postgresql_where=_HAS_ACTOR)
# Excludes the kinds that each sign-in leaves. With it, a search of one account's events has a small index to use.
IS_RARE = sa.column("kind").not_in(
    [sa.literal_column(f"'{kind}'") for kind in ("signed_in", "session_ended", "sign_in_failed")]
)
sa.Index(
    "ix_events_rare", table.c.user_id, table.c.occurred_at, sqlite_where=IS_RARE, postgresql_where=IS_RARE
)
_FIELDS = [column for column in table.c if column is not table.c.number]
_ADD = hot_insert(table, _FIELDS)

# The email addresses of administrators who have acted on other accounts. It has no foreign key, or an administrator
# could become nameless in the log by deleting their own account.
actors = sa.Table(
    "actors",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("email", sa.Text, nullable=False),
    sa.Column("last_acted_at", Moment, nullable=False),
)


@dataclass(frozen=True, slots=True)
class Event:
    kind: str
    occurred_at: float
    user_id: str | None
    session_id: str | None = None
    device: str | None = None
    ip: str | None = None
    actor: str | None = None
    # Why a session ended, what was wrong, the new roles: never a secret.
    detail: str | None = None


def add(connection: sa.Connection, events: Sequence[Event]) -> None:
    _ADD.run_many(connection, [{f.name: getattr(event, f.name) for f in _FIELDS} for event in events])


def find(connection: sa.Connection, *conditions: Condition, limit: int, offset: int = 0) -> list[Event]:
    """The events that meet the conditions, newest first."""
    query = sa.select(*_FIELDS).where(*conditions).order_by(table.c.occurred_at.desc(), table.c.number.desc())
    return [Event(*row) for row in connection.execute(query.limit(limit).offset(offset))]


def page(connection: sa.Connection, *conditions: Condition, limit: int, offset: int) -> list[Event]:
    """A page of events, of which thousands may match. It first finds how far back the page goes, to sort only those."""
    moments = sa.select(table.c.occurred_at).where(*conditions).order_by(table.c.occurred_at.desc())
    latest = moments.limit(hidden_from_planner(offset + limit)).subquery()
    recent = table.c.occurred_at >= sa.select(sa.func.min(latest.c.occurred_at)).scalar_subquery()
    return find(connection, *conditions, recent, limit=limit, offset=offset)


def attach_invitations(connection: sa.Connection, email: str, user_id: str) -> None:
    """Move the events of a user's invitation into their history, so that they are deleted with them."""
    connection.execute(table.update().where(_invitations_to(email)).values(user_id=user_id))


def forget_invited(connection: sa.Connection, email: str) -> None:
    """Erase an email address from its invitations' events. They stay, or whoever registered it could wipe the log."""
    connection.execute(table.update().where(_invitations_to(email)).values(detail=None))


def _invitations_to(email: str) -> Condition:
    kinds = (EventKind.USER_INVITED.value, EventKind.INVITATION_WITHDRAWN.value)
    return table.c.kind.in_(kinds) & (table.c.detail == email) & table.c.user_id.is_(None)


def remember_actor(connection: sa.Connection, admin: User, now: float) -> None:
    values = {"email": admin.email, "last_acted_at": now}
    statement = upsert(connection, actors).values(id=admin.id, **values)
    connection.execute(statement.on_conflict_do_update(index_elements=["id"], set_=values))
