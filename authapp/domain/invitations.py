"""Invitations that wait to be accepted. There is no user until one is."""

from dataclasses import asdict, dataclass
from typing import Any

import sqlalchemy as sa

from authapp.domain import audit, ids, users
from authapp.domain.email_addresses import folded, spellings
from authapp.domain.text import split_list
from authapp.infra.database.connections import Condition, Moment, metadata, upsert

LIFETIME = 7 * 86400

table = sa.Table(
    "invitations",
    metadata,
    # The folded email address, so that its spellings share one invitation.
    sa.Column("mailbox", sa.Text, primary_key=True),
    sa.Column("digest", sa.Text, nullable=False, unique=True),
    sa.Column("email", sa.Text, nullable=False),
    sa.Column("name", sa.Text),
    sa.Column("roles", sa.Text, nullable=False),
    sa.Column("claims", sa.Text),
    sa.Column("next_url", sa.Text),
    sa.Column("invited_by", sa.Text, nullable=False),
    sa.Column("expires_at", Moment, nullable=False),
)


@dataclass(frozen=True, slots=True)
class Invitation:
    email: str
    name: str | None
    roles: tuple[str, ...]
    claims: dict[str, Any]
    next_url: str | None
    # An actor, as in the event log.
    invited_by: str
    expires_at: float


def issue(connection: sa.Connection, invitation: Invitation) -> str:
    """Store an invitation in place of any earlier one to its email address, and return its link's token."""
    token = ids.new_secret()
    values = asdict(invitation) | {
        "digest": ids.digest(token),
        "roles": ",".join(invitation.roles),
        "claims": users.claims_as_json(invitation.claims),
    }
    statement = upsert(connection, table).values(mailbox=folded(invitation.email), **values)
    connection.execute(statement.on_conflict_do_update(index_elements=[table.c.mailbox], set_=values))
    return token


def with_token(unverified: str) -> Condition:
    return table.c.digest == ids.digest(unverified)


def sent_to(email: str) -> Condition:
    return table.c.mailbox == folded(email)


def sent_by(actor: str, now: float) -> Condition:
    return (table.c.invited_by == actor) & (table.c.expires_at > now)


def is_open(now: float) -> Condition:
    """The condition that an invitation is unexpired, and from someone who may still invite.

    Version 0.2 kept the invitations of an administrator who lost the role.
    """
    user = users.table.c
    by_admin = sa.exists().where(
        user.id == table.c.invited_by, user.is_active, users.has_role(users.ADMIN_ROLE)
    )
    return (table.c.expires_at > now) & (
        table.c.invited_by.in_((audit.COMMAND_LINE, audit.APPLICATION)) | by_admin
    )


def find(
    connection: sa.Connection, now: float, *conditions: Condition, limit: int, offset: int = 0
) -> list[Invitation]:
    """The open invitations that meet the conditions, in order of email address."""
    query = table.select().where(is_open(now), *conditions).order_by(table.c.mailbox)
    return [_from_row(row) for row in connection.execute(query.limit(limit).offset(offset))]


def remove(connection: sa.Connection, condition: Condition) -> list[Invitation]:
    return [_from_row(row) for row in connection.execute(table.delete().where(condition).returning(table))]


def refused_for(connection: sa.Connection, stored_email: str) -> Condition:
    """The condition for the invitation that an account with this email address blocks, but not a look-alike's."""
    invited = connection.scalar(sa.select(table.c.email).where(sent_to(stored_email)))
    return sent_to(stored_email) if invited and stored_email in spellings(invited) else sa.false()


def _from_row(row: sa.Row[Any]) -> Invitation:
    roles, kept = split_list(row.roles), users.claims_from_json(row.claims)
    return Invitation(row.email, row.name, roles, kept, row.next_url, row.invited_by, row.expires_at)
