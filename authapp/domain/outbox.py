"""Mail and webhooks that wait to be sent. A row is sealed: it holds personal data, or a link that opens an account."""

from collections.abc import Collection

import sqlalchemy as sa

from authapp.domain import users
from authapp.infra.database.connections import Moment, RowNumber, metadata

table = sa.Table(
    "outbox",
    metadata,
    sa.Column("number", RowNumber, primary_key=True),
    # NULL for a webhook, which has to outlive its user, and for mail to someone who has no account.
    users.owner_column(nullable=True, index=True),
    sa.Column("sealed_letter", sa.Text, nullable=False),
    sa.Column("queued_at", Moment, nullable=False),
    sa.Column("attempts", sa.Integer, nullable=False, server_default="0"),
    # NULL for a webhook: version 0.1 takes any row that is due by this column for mail.
    sa.Column("send_after", Moment, index=True),
    # The rest are NULL for mail.
    sa.Column("webhook_id", sa.Text),
    sa.Column("webhook_type", sa.Text),
    # The user whom it is about.
    sa.Column("subject_id", sa.Text),
    # NULL once it is set aside.
    sa.Column("post_after", Moment),
    # The attempts that failed although the receiver was accepting other webhooks.
    sa.Column("refusals", sa.Integer),
    sa.Column("failed_at", Moment),
    sa.Column("failure", sa.Text),
    # Or a new message could take the number of one that is being sent, and be removed in its place.
    sqlite_autoincrement=True,
)
_IN_LINE = table.c.post_after.is_not(None)
sa.Index(None, table.c.subject_id, table.c.number, sqlite_where=_IN_LINE, postgresql_where=_IN_LINE)


def remove(connection: sa.Connection, numbers: Collection[int]) -> int:
    """Remove rows, and return how many were still there."""
    return connection.execute(table.delete().where(table.c.number.in_(numbers))).rowcount
