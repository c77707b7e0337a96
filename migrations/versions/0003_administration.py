"""Administrators who have acted, orders to sign everyone out, and the indexes that searches need."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

# name: (table, columns, the rows that it holds)
INDEXES = {
    "ix_users_with_roles": ("users", ["email"], sa.column("roles") != ""),
    "ix_users_disabled": ("users", ["email"], ~sa.column("is_active", sa.Boolean)),
    "ix_events_ip_occurred_at": ("events", ["ip", "occurred_at"], None),
    "ix_events_actor_occurred_at": ("events", ["actor", "occurred_at"], sa.column("actor").is_not(None)),
}


def upgrade() -> None:
    op.create_table(
        "actors",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("email", sa.Text, nullable=False),
        sa.Column("last_acted_at", sa.Double, nullable=False),
    )
    op.create_table(
        "sign_out_orders",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("actor", sa.Text, nullable=False),
        sa.Column("given_at", sa.Double, nullable=False),
        sa.Column("spared_session_id", sa.Text),
        sa.Column("done_up_to", sa.Text, nullable=False),
        sa.Column("held_until", sa.Double, nullable=False),
    )
    collate_addresses("C")
    for name, (table, columns, rows) in INDEXES.items():
        op.create_index(name, table, columns, sqlite_where=rows, postgresql_where=rows)


def downgrade() -> None:
    for name in INDEXES:
        op.drop_index(name)
    collate_addresses("default")
    op.drop_table("sign_out_orders")
    op.drop_table("actors")


def collate_addresses(collation: str) -> None:
    if op.get_context().dialect.name == "postgresql":
        op.alter_column("users", "email", type_=sa.Text(collation=collation))
