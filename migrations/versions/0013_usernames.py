"""Usernames."""

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"

# A request may hold `users` while it waits for a table that an earlier migration of this run has locked. If
# PostgreSQL ends that deadlock at our expense, ask again: the requests that come next are the ones to give way.
_LOCK_USERS = """DO $$ BEGIN LOOP
BEGIN LOCK TABLE users IN ACCESS EXCLUSIVE MODE; EXIT; EXCEPTION WHEN deadlock_detected THEN NULL; END;
END LOOP; END $$"""


def upgrade() -> None:
    if op.get_context().dialect.name == "postgresql":
        op.execute(_LOCK_USERS)
    # With no default, and the indexes on a table of their own, no user's row is read or rewritten.
    op.add_column("users", sa.Column("username", sa.Text))
    op.create_table(
        "usernames",
        sa.Column("key", sa.Text, primary_key=True),
        sa.Column("skeleton", sa.Text, nullable=False),
        sa.Column("user_id", sa.Text, sa.ForeignKey("users.id", ondelete="CASCADE")),
        sa.Column("held_until", sa.Double),
        sa.Column("held_by", sa.Text),
    )
    op.create_index("ix_usernames_skeleton", "usernames", ["skeleton"])
    op.create_index("ix_usernames_user_id", "usernames", ["user_id"])


def downgrade() -> None:
    op.drop_table("usernames")
    op.drop_column("users", "username")
