"""Bring the database to the schema that this code needs."""

import threading

import sqlalchemy as sa
from alembic import command
from flask import Flask
from flask_migrate import Migrate

from authapp.errors import Refusal
from authapp.infra.database import Database, extension
from authapp.infra.resources import MIGRATIONS

# Not Alembic's default name, so that the database can be shared with an app that has its own migrations.
VERSION_TABLE = "authapp_version"

# Alembic keeps the running migration in module globals.
_one_migration_at_a_time = threading.Lock()


def register_migrations(app: Flask, database: Database) -> None:
    app.extensions["authapp.database"] = database
    Migrate(app, extension, directory=str(MIGRATIONS), version_table=VERSION_TABLE)


def pending_revisions(database: Database) -> list[str]:
    """What is left to apply. Nothing, for a database that a newer release has migrated."""
    known = sorted(path.name.partition("_")[0] for path in (MIGRATIONS / "versions").glob("[0-9]*.py"))
    with database.read() as connection:
        if not sa.inspect(connection).has_table(VERSION_TABLE):
            return known
        current = connection.scalar(sa.select(sa.column("version_num")).select_from(sa.table(VERSION_TABLE)))
    return [revision for revision in known if revision > (current or "")]


def refuse_if_behind(database: Database) -> None:
    if pending_revisions(database):
        raise Refusal("unavailable", "The database needs migrating: run `authapp db upgrade`.", retry_after=5)


def upgrade(app: Flask, database: Database) -> None:
    if pending_revisions(database):
        with _one_migration_at_a_time, app.app_context():
            command.upgrade(app.extensions["migrate"].migrate.get_config(), "head")
