"""Bring the database to the schema that this code needs."""

import functools
import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa
from flask import Flask
from werkzeug.local import LocalProxy

from authapp.errors import DatabaseUnusable, Refusal
from authapp.infra.database import safeguards, sqlite
from authapp.infra.database.connections import OUTAGES, Database, describe_outage, extension, metadata
from authapp.infra.database.placement import VERSION_TABLE
from authapp.infra.resources import MIGRATIONS
from authapp.infra.threads import PerProcess

logger = logging.getLogger("authapp.migrations")

# Alembic keeps the running migration in module globals.
_one_migration_at_a_time = PerProcess(threading.Lock)
# As migrations/script.py.mako writes them.
_REVISIONS = re.compile(r"""^revision = ['"](.+)['"]\ndown_revision = (?:None|['"](.+)['"])""", re.MULTILINE)
_NEW_TABLES = re.compile(r"""op\.create_table\(\s*['"](\w+)['"]""")
_versions = sa.Table(VERSION_TABLE, sa.MetaData(), sa.Column("version_num", sa.Text))
# Under TESTING, the SQL of what the migrations made of an empty SQLite file. Running it takes a tenth of their time.
_dump_for_tests: list[str] = []


def register_migrations(app: Flask, database: Database) -> None:
    """Add Flask-Migrate to the app, on first use: a worker that has nothing to migrate saves 10 MB without Alembic."""

    @functools.cache
    def set_up() -> tuple[Any, Any]:
        from flask_migrate import Migrate

        Migrate(app, extension, directory=str(MIGRATIONS), version_table=VERSION_TABLE)
        return app.extensions["migrate"], app.cli.commands["db"]

    app.extensions["authapp.database"] = database
    app.extensions["migrate"] = LocalProxy(lambda: set_up()[0])
    app.cli.commands["db"] = LocalProxy(lambda: set_up()[1])  # type: ignore[assignment]


def _migrations() -> list[re.Match[str]]:
    """For each file, its revision and the one before. The file's text is the match's `string`."""
    files = [path.read_text("utf-8") for path in (MIGRATIONS / "versions").glob("*.py")]
    return [found for text in files if (found := _REVISIONS.search(text))]


@functools.cache
def known_revisions() -> list[str]:
    """The ids of this release's migrations, oldest first."""
    successors: dict[str | None, str] = {found[2]: found[1] for found in _migrations()}
    revisions = [successors.pop(None)]
    while revisions[-1] in successors:
        revisions.append(successors.pop(revisions[-1]))
    return revisions


def tables_present(connection: sa.Connection) -> set[str]:
    return set(sa.inspect(connection).get_table_names(connection.schema_for_object(_versions)))


def is_new(database: Database) -> bool:
    with database.read() as connection:
        return VERSION_TABLE not in tables_present(connection)


def pending_revisions(database: Database) -> list[str]:
    """The migrations that are left to apply. A database that a newer release has migrated has none."""
    with database.read() as connection:
        present = tables_present(connection)
        current = connection.scalar(_versions.select()) if VERSION_TABLE in present else None
    known = known_revisions()
    if current is None:
        if VERSION_TABLE in present and "sessions" in present:
            raise DatabaseUnusable(
                f"The table {VERSION_TABLE} is empty, so it is not known which migrations were applied. "
                f"Restore a backup or, if this release made the tables, run `authapp db stamp {known[-1]}`."
            )
        return known
    pending = known[known.index(current) + 1 :] if current in known else []
    if not pending and (missing := ", ".join(sorted(metadata.tables.keys() - present))):
        raise DatabaseUnusable(f"Tables are missing: {missing}. Restore a backup.")
    return pending


def refuse_if_columns_are_missing(database: Database) -> None:
    with database.read() as connection:
        found = sa.inspect(connection).get_multi_columns(
            connection.schema_for_object(_versions), filter_names=list(metadata.tables)
        )
    present = {f"{table}.{column['name']}" for (_, table), columns in found.items() for column in columns}
    needed = {f"{name}.{column.name}" for name, table in metadata.tables.items() for column in table.c}
    if missing := ", ".join(sorted(needed - present)):
        raise DatabaseUnusable(f"Columns are missing: {missing}. Restore a backup.")


def refuse_if_names_are_taken(database: Database) -> None:
    """Refuse if a migration that is due would make a table whose name another app has used since."""
    with database.read() as connection:
        present = tables_present(connection)
    # Asked second, so that tables which another node makes meanwhile are not taken for another app's.
    pending = pending_revisions(database)
    to_make = {
        name for each in _migrations() if each[1] in pending for name in _NEW_TABLES.findall(each.string)
    }
    if taken := ", ".join(sorted(present & to_make)):
        raise DatabaseUnusable(
            f"A migration has to make tables called {taken}, which {safeguards.location_of_tables(database)} "
            "already has. If they are another app's, rename them until authapp has migrated and `authapp db move` "
            "has run."
        )


def refuse_if_behind(database: Database) -> None:
    if pending_revisions(database):
        if is_new(database):
            with database.read() as connection:
                safeguards.refuse_to_start_empty(database, connection)
        raise Refusal("unavailable", "The database needs migrating: run `authapp db upgrade`.", retry_after=5)


def upgrade(app: Flask, database: Database, *, start_empty: bool = False) -> None:
    if not pending_revisions(database):
        return
    if _dump_for_tests and database.is_sqlite and database.placement.is_testing():
        with migrating(database, start_empty=start_empty) as connection:
            if not tables_present(connection):
                for statement in _dump_for_tests:
                    connection.exec_driver_sql(statement)
                return
    from alembic import command
    from alembic.util import CommandError

    with _one_migration_at_a_time(), app.app_context():
        config = app.extensions["migrate"].migrate.get_config()
        config.attributes["start_empty"] = start_empty
        try:
            command.upgrade(config, "head")
        except OUTAGES:
            raise
        except (sa.exc.DBAPIError, CommandError) as error:
            raise DatabaseUnusable(
                f"Migrating failed, and changed nothing: {describe_outage(error)}. Run `authapp check`."
            ) from None


@contextmanager
def migrating(database: Database, *, start_empty: bool) -> Iterator[sa.Connection]:
    """A connection on which a migration's plain table names mean authapp's own tables, and no others."""
    with database.migration() as connection:
        if database.is_sqlite:
            schema, has_tables = None, VERSION_TABLE in tables_present(connection)
        else:
            schema, has_tables = database.placement.find_schema(connection)
        if not has_tables:
            safeguards.refuse_to_start_empty(database, connection, asked_for=start_empty)
        if schema:
            create_schema(connection, schema)
            connection.exec_driver_sql(f"SET LOCAL search_path = {quoted(connection, schema)}")
        is_worth_a_dump = (
            database.is_sqlite
            and database.placement.is_testing()
            and not (_dump_for_tests or tables_present(connection))
        )
        yield connection
        is_first = not has_tables and VERSION_TABLE in tables_present(connection)
        if is_first and is_worth_a_dump and connection.scalar(_versions.select()) == known_revisions()[-1]:
            _dump_for_tests[:] = sqlite.dump(connection)
    if is_first:
        # After another database it is most likely a mistake, which no LOG_LEVEL should hide.
        level = logging.ERROR if safeguards.earlier_database_notice(database.placement) else logging.WARNING
        logger.log(level, safeguards.first_start_notice(database))
        database.placement.remember(database.schema)


def create_schema(connection: sa.Connection, schema: str) -> None:
    # Not IF NOT EXISTS, which needs the right to create a schema even where there is one.
    if not sa.inspect(connection).has_schema(schema):
        connection.execute(sa.schema.CreateSchema(schema))


def quoted(connection: sa.Connection, name: str) -> str:
    return connection.dialect.identifier_preparer.quote_identifier(name)
