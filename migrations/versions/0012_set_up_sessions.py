"""The session that began to set up an authenticator app."""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    op.add_column("second_factors", sa.Column("pending_session_id", sa.Text))
    # A set-up used to outlast a new password, so these may be an intruder's. An owner only has to start again.
    op.execute(
        "UPDATE second_factors SET sealed_pending_secret = NULL WHERE sealed_pending_secret IS NOT NULL "
        "AND user_id IN (SELECT user_id FROM events WHERE kind IN ('password_reset', 'password_changed'))"
    )


def downgrade() -> None:
    op.drop_column("second_factors", "pending_session_id")
