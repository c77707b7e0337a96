"""Second factors, one-time tokens, known devices, limits, the mail queue and leases."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

ROW_NUMBER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def owner() -> sa.ForeignKey:
    return sa.ForeignKey("users.id", ondelete="CASCADE")


def upgrade() -> None:
    op.create_table(
        "second_factors",
        sa.Column("user_id", sa.Text, owner(), primary_key=True),
        sa.Column("sealed_secret", sa.Text),
        sa.Column("sealed_pending_secret", sa.Text),
        sa.Column("last_used_step", sa.BigInteger, nullable=False, server_default="0"),
    )
    op.create_table(
        "recovery_codes",
        sa.Column("user_id", sa.Text, owner(), primary_key=True),
        sa.Column("digest", sa.Text, primary_key=True),
    )
    op.create_table(
        "one_time_tokens",
        sa.Column("digest", sa.Text, primary_key=True),
        sa.Column("user_id", sa.Text, owner(), nullable=False, index=True),
        sa.Column("purpose", sa.Text, nullable=False),
        sa.Column("data", sa.JSON, nullable=False),
        sa.Column("expires_at", sa.Double, nullable=False),
    )
    op.create_table(
        "known_devices",
        sa.Column("user_id", sa.Text, owner(), primary_key=True),
        sa.Column("device_digest", sa.Text, primary_key=True),
        sa.Column("last_seen_at", sa.Double, nullable=False),
    )
    op.create_table(
        "attempts",
        sa.Column("number", ROW_NUMBER, primary_key=True),
        sa.Column("bucket", sa.Text, nullable=False),
        sa.Column("expires_at", sa.Double, nullable=False),
        sa.Index("ix_attempts_bucket_expires_at", "bucket", "expires_at"),
    )
    op.create_table(
        "outbox",
        sa.Column("number", ROW_NUMBER, primary_key=True),
        sa.Column("user_id", sa.Text, owner(), nullable=False, index=True),
        sa.Column("sealed_letter", sa.Text, nullable=False),
        sa.Column("queued_at", sa.Double, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False, server_default="0"),
        sa.Column("send_after", sa.Double, nullable=False, index=True),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "leases",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("holder", sa.Text, nullable=False),
        sa.Column("held_until", sa.Double, nullable=False),
        sa.Column("finished_at", sa.Double),
    )


def downgrade() -> None:
    for table in (
        "leases",
        "outbox",
        "attempts",
        "known_devices",
        "one_time_tokens",
        "recovery_codes",
        "second_factors",
    ):
        op.drop_table(table)
