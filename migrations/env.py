"""Runs migrations in one transaction, under a lock, so that instances which start together take turns."""

import logging

from alembic import context
from alembic.runtime.migration import MigrationInfo
from flask import current_app

from authapp.infra.database import metadata

database = current_app.extensions["authapp.database"]


def is_ours(name: str | None, kind: str, _parents: object) -> bool:
    """The database may be shared, and other tables are not ours to drop."""
    return kind != "table" or name in metadata.tables


def report(ctx: object, step: MigrationInfo, heads: object, run_args: object) -> None:
    verb = "Applied" if step.is_upgrade else "Undid"
    logging.getLogger("authapp.migrations").info("%s migration %s", verb, step.up_revision_id)


options = {
    "target_metadata": metadata,
    "include_name": is_ours,
    "compare_server_default": True,
    **current_app.extensions["migrate"].configure_args,
}

if context.is_offline_mode():
    context.configure(dialect_name=database.engine.dialect.name, literal_binds=True, **options)
    with context.begin_transaction():
        context.run_migrations()
else:
    with database.migration() as connection:
        context.configure(connection=connection, transactional_ddl=True, on_version_apply=report, **options)
        context.run_migrations()
