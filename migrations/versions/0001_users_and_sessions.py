"""Users, sessions, revocations and security events."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "users",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("email", sa.Text, nullable=False, unique=True),
        sa.Column("name", sa.Text),
        sa.Column("roles", sa.Text, nullable=False),
        sa.Column("is_active", sa.Boolean, nullable=False),
        sa.Column("email_verified", sa.Boolean, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("password_hash", sa.Text),
        sa.Column("password_version", sa.Integer, nullable=False, server_default="0"),
        sa.Column("last_sign_in_at", sa.Double),
    )
    op.create_table(
        "sessions",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column(
            "user_id", sa.Text, sa.ForeignKey("users.id", ondelete="CASCADE"), nullable=False, index=True
        ),
        sa.Column("transport", sa.Text, nullable=False),
        sa.Column("remember", sa.Boolean, nullable=False),
        sa.Column("amr", sa.Text, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("max_expires_at", sa.Double, nullable=False),
        sa.Column("device_digest", sa.Text, index=True),
        sa.Column("device_label", sa.Text, nullable=False),
        sa.Column("device_kind", sa.Text, nullable=False),
        sa.Column("custom_name", sa.Text),
        sa.Column("ip", sa.Text),
        sa.Column("last_used_at", sa.Double, nullable=False),
        sa.Column("expires_at", sa.Double, nullable=False),
        sa.Column("access_expires_at", sa.Double, nullable=False),
        sa.Column("generation", sa.BigInteger, nullable=False),
        sa.Column("token_digest", sa.Text, nullable=False),
        sa.Column("salt", sa.Text),
        sa.Column("idempotency_digest", sa.Text),
        sa.Column("rotated_at", sa.Double, nullable=False, server_default="0"),
        sa.Column("spent_times", sa.Text, nullable=False),
        sa.Column("paused_until", sa.Double, nullable=False, server_default="0"),
        sa.Column("budget_used_until", sa.Double, nullable=False, server_default="0"),
        sa.Column("ended_at", sa.Double),
        sa.Column("end_reason", sa.Text),
    )
    if op.get_context().dialect.name == "postgresql":
        # Room in each page for a row's next version, so that a rotation touches no index.
        op.execute("ALTER TABLE sessions SET (fillfactor = 80)")
    op.create_table(
        "revocations",
        sa.Column("session_id", sa.Text, primary_key=True),
        sa.Column("expires_at", sa.Double, nullable=False),
        sa.Column("copied_to", sa.BigInteger, nullable=False, server_default="0", index=True),
    )
    op.create_table(
        "events",
        sa.Column("number", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("occurred_at", sa.Double, nullable=False, index=True),
        sa.Column("user_id", sa.Text, sa.ForeignKey("users.id", ondelete="CASCADE")),
        sa.Column("session_id", sa.Text),
        sa.Column("device", sa.Text),
        sa.Column("ip", sa.Text),
        sa.Column("actor", sa.Text),
        sa.Column("detail", sa.Text),
        sa.Index("ix_events_user_id_occurred_at", "user_id", "occurred_at"),
        sa.Index("ix_events_kind_occurred_at", "kind", "occurred_at"),
    )


def downgrade() -> None:
    for table in ("events", "revocations", "sessions", "users"):
        op.drop_table(table)
