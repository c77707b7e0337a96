"""A record of the secrets in use, so that a process with other ones can be refused."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.create_table(
        "known_secrets",
        sa.Column("setting", sa.Text, primary_key=True),
        sa.Column("checks", sa.Text, nullable=False),
    )


def downgrade() -> None:
    op.drop_table("known_secrets")
