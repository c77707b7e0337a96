"""Indexes that find a user's or a browser's present sessions in a long history."""

from alembic import op

revision = "0010"
down_revision = "0009"

_SESSION_INDEXES = {
    "ix_sessions_user_id_ended_at": ["user_id", "ended_at"],
    "ix_sessions_device_digest_ended_at_created_at": ["device_digest", "ended_at", "created_at"],
}


def upgrade() -> None:
    # Building an index holds up its table's writers, so an operator may have built it CONCURRENTLY beforehand.
    for name, columns in _SESSION_INDEXES.items():
        op.create_index(
            name, "sessions", columns, postgresql_ops={columns[0]: 'COLLATE "C"'}, if_not_exists=True
        )


def downgrade() -> None:
    for name in _SESSION_INDEXES:
        op.drop_index(name)
