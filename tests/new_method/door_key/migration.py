import sqlalchemy as sa
from alembic import op


def upgrade():
    owner = sa.ForeignKey("users.id", ondelete="CASCADE")
    op.create_table("door_keys", sa.Column("user_id", sa.Text, owner), sa.Column("digest", sa.Text))
