"""Tokens that work once: the links in mail, and a sign-in that waits for its second step."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import sqlalchemy as sa

from authapp.domain import ids, users
from authapp.infra.database.connections import Moment, metadata


class Purpose(StrEnum):
    VERIFY_EMAIL = "verify_email"
    CHANGE_EMAIL = "change_email"
    RESET_PASSWORD = "reset_password"  # noqa: S105
    SECOND_STEP = "second_step"


_LIFETIMES = {
    Purpose.VERIFY_EMAIL: 24 * 3600,
    Purpose.CHANGE_EMAIL: 3600,
    Purpose.RESET_PASSWORD: 3600,
    Purpose.SECOND_STEP: 600,
}

table = sa.Table(
    "one_time_tokens",
    metadata,
    sa.Column("digest", sa.Text, primary_key=True),
    users.owner_column(index=True),
    sa.Column("purpose", sa.Text, nullable=False),
    sa.Column("data", sa.JSON, nullable=False),
    sa.Column("expires_at", Moment, nullable=False),
)


@dataclass(frozen=True, slots=True)
class OneTimeToken:
    digest: str
    user_id: str
    data: dict[str, Any]


def issue(connection: sa.Connection, purpose: Purpose, user_id: str, now: float, **data: object) -> str:
    """Return a new token. Only its digest is stored, with `data`."""
    token = ids.new_secret()
    values = {"digest": ids.digest(token), "user_id": user_id, "purpose": purpose.value, "data": data}
    connection.execute(table.insert().values(expires_at=now + _LIFETIMES[purpose], **values))
    return token


def find(connection: sa.Connection, purpose: Purpose, unverified: str, now: float) -> OneTimeToken | None:
    query = sa.select(table.c.digest, table.c.user_id, table.c.data).where(
        table.c.digest == ids.digest(unverified), table.c.purpose == purpose.value, table.c.expires_at > now
    )
    row = connection.execute(query).first()
    return OneTimeToken(*row) if row else None


def spend(connection: sa.Connection, token: OneTimeToken) -> None:
    connection.execute(table.delete().where(table.c.digest == token.digest))


def discard(connection: sa.Connection, user_id: str | None, purposes: Sequence[Purpose]) -> None:
    """Delete one user's tokens, or with no `user_id` everyone's. Flows leave this to `Transaction.end`."""
    statement = table.delete().where(table.c.purpose.in_([purpose.value for purpose in purposes]))
    connection.execute(statement.where(table.c.user_id == user_id) if user_id else statement)
