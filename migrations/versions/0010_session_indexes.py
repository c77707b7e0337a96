"""Indexes that find a user's or a browser's present sessions, and an account's rare events, in a long history."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"

_SESSION_INDEXES = {
    "ix_sessions_user_id_ended_at": ["user_id", "ended_at"],
    "ix_sessions_device_digest_ended_at_created_at": ["device_digest", "ended_at", "created_at"],
}
_RARE = sa.text("kind NOT IN ('signed_in', 'session_ended', 'sign_in_failed')")


def upgrade() -> None:
    if op.get_context().dialect.name == "postgresql":
        # Both at the start. Later, a request could hold `events` while it waits for `sessions`: a deadlock.
        op.execute("LOCK TABLE sessions, events IN SHARE MODE")
    # Building an index holds up its table's writers, so an operator may have built it CONCURRENTLY beforehand.
    for name, columns in _SESSION_INDEXES.items():
        op.create_index(
            name, "sessions", columns, postgresql_ops={columns[0]: 'COLLATE "C"'}, if_not_exists=True
        )
    op.create_index(
        "ix_events_rare",
        "events",
        ["user_id", "occurred_at"],
        sqlite_where=_RARE,
        postgresql_where=_RARE,
        if_not_exists=True,
    )


def downgrade() -> None:
    op.drop_index("ix_events_rare")
    for name in _SESSION_INDEXES:
        op.drop_index(name)
