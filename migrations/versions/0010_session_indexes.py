"""Indexes that keep ended sessions apart from the others, so that a long history slows nothing down."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"

_NOT_ENDED, _ENDED = sa.column("ended_at").is_(None), sa.column("ended_at").is_not(None)

# name: (table, columns, the rows that it holds)
_INDEXES = {
    "ix_sessions_live_by_user": ("sessions", ["user_id"], _NOT_ENDED),
    "ix_sessions_live_by_browser": ("sessions", ["device_digest"], _NOT_ENDED),
    "ix_sessions_ended_by_user": ("sessions", ["user_id", "ended_at"], _ENDED),
    "ix_sessions_ended_by_browser": ("sessions", ["device_digest", "ended_at", "created_at"], _ENDED),
}


def upgrade() -> None:
    for name, (table, columns, rows) in _INDEXES.items():
        # Building one holds up the table's writers, so an operator may have built it CONCURRENTLY beforehand.
        op.create_index(name, table, columns, sqlite_where=rows, postgresql_where=rows, if_not_exists=True)


def downgrade() -> None:
    for name in _INDEXES:
        op.drop_index(name)
