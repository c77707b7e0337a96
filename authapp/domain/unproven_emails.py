"""Verified email addresses whose link was opened in a browser that had not signed in to the account.

Such a link shows that the mail arrives, but not that its reader is the one who holds the account.
"""

import sqlalchemy as sa

from authapp.domain import users
from authapp.domain.users import User
from authapp.infra.database.connections import metadata

table = sa.Table(
    "unproven_emails",
    metadata,
    users.owner_column(primary_key=True),
    # The row says nothing of an email address that an operator has set since.
    sa.Column("email", sa.Text, nullable=False),
)


def has(connection: sa.Connection, user: User) -> bool:
    found = sa.exists().where(table.c.user_id == user.id, table.c.email == user.email)
    return bool(connection.scalar(sa.select(found)))


def add(connection: sa.Connection, user: User) -> None:
    """The caller holds the user's lock."""
    remove(connection, user)
    connection.execute(table.insert().values(user_id=user.id, email=user.email))


def remove(connection: sa.Connection, user: User) -> bool:
    """Returns whether there was a row."""
    return bool(connection.execute(table.delete().where(table.c.user_id == user.id)).rowcount)
