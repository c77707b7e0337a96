"""Move an installation's tables out of another app's reach. It happens whole or not at all."""

import contextlib
import sqlite3
from dataclasses import replace
from pathlib import Path

import sqlalchemy as sa

from authapp.errors import AuthappError
from authapp.infra.database import sqlite
from authapp.infra.database.connections import Database
from authapp.infra.database.placement import VERSION_TABLE, Catalogue, Placement, tables_in
from authapp.infra.database.safeguards import own_tables
from authapp.infra.database.schema import create_schema, known_revisions, quoted

# The roles that may use the tables. Those rights follow a move, but the roles need one to the new schema too.
_GRANTEES = sa.text("""
    SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
    FROM pg_catalog.pg_class JOIN pg_catalog.pg_namespace ON pg_namespace.oid = relnamespace,
        aclexplode(coalesce(relacl, acldefault('r', relowner)))
    WHERE nspname = :schema AND relname = 'sessions'
""")
_NO_TABLES = "There are no tables of authapp's to move. Check DATABASE_URL."


def move_to_schema(database: Database, wanted: str | None) -> tuple[str, str]:
    """Move the tables within PostgreSQL. Returns the schema that they were in, and the one that they are in now."""
    placement, configured = database.placement, database.placement.settings.database_schema
    with database.migration() as connection:
        catalogue = Catalogue.read(connection)
        if configured not in catalogue.installations:
            # The setting may already name the destination.
            placement = replace(placement, settings=replace(placement.settings, database_schema=None))
            wanted = wanted or configured
        source, has_tables = placement.find_schema(connection)
        if not has_tables:
            raise AuthappError(_NO_TABLES)
        if (target := wanted or catalogue.own_schema) == source:
            return source, target
        if taken := ", ".join(sorted(catalogue.tables.get(target, set()) & own_tables())):
            raise AuthappError(
                f"The schema {target} already has tables called {taken}. Name another with --schema."
            )
        origin, destination = quoted(connection, source), quoted(connection, target)
        _refuse_if_newer(connection.exec_driver_sql(f"SELECT * FROM {origin}.{VERSION_TABLE}").scalar())  # noqa: S608
        create_schema(connection, target)
        for role in connection.scalars(_GRANTEES, {"schema": source}).all():
            connection.exec_driver_sql(f"GRANT USAGE ON SCHEMA {destination} TO {role}")
        # In the order in which flows lock them. Indexes, sequences and others' foreign keys follow by themselves.
        for table in sorted(catalogue.tables[source] & own_tables(), key=lambda name: name != "users"):
            connection.exec_driver_sql(f"ALTER TABLE {origin}.{table} SET SCHEMA {destination}")
    placement.remember(target)
    return source, target


def move_to_own_file(placement: Placement) -> tuple[Path, Path]:
    """Move the tables out of a shared SQLite file. Returns the file that they were in, and the new one."""
    source, target = placement.named_file, placement.own_file
    if VERSION_TABLE in tables_in(target):
        return target, target
    if VERSION_TABLE not in (present := tables_in(source)):
        raise AuthappError(_NO_TABLES)
    if tables_in(target):
        raise AuthappError(f"{target} already holds other tables. Move it away first.")
    with _open(source) as old:
        # Held to the end, so that nothing is written after it was copied.
        old.execute("BEGIN IMMEDIATE")
        _refuse_if_newer(old.execute(f"SELECT max(version_num) FROM {VERSION_TABLE}").fetchone()[0])  # noqa: S608
        _refuse_if_referred_to(old, present - own_tables())
        _copy(source, target, present & own_tables())
        for table in present & own_tables():
            old.execute(f"DROP TABLE {table}")
        old.execute("COMMIT")
    return source, target


def _open(file: Path) -> contextlib.closing[sqlite3.Connection]:
    database = sqlite3.connect(file, sqlite.BUSY_SECONDS, isolation_level=None)
    # Or the password hashes would stay in the free pages of the other app's file.
    database.execute("PRAGMA secure_delete = ON")
    return contextlib.closing(database)


def _refuse_if_newer(revision: object) -> None:
    if revision and revision not in known_revisions():
        raise AuthappError(
            "A newer release has migrated this database, and may have added tables. Move with that."
        )


def _refuse_if_referred_to(database: sqlite3.Connection, others: set[str]) -> None:
    for other in sorted(others):
        parents = database.execute('SELECT lower("table") FROM pragma_foreign_key_list(?)', (other,))
        if {name for (name,) in parents} & own_tables():
            raise AuthappError(
                f"The table {other} has a foreign key to authapp's tables, which cannot reach another file. "
                "Drop that constraint first."
            )


def _copy(source: Path, target: Path, tables: set[str]) -> None:
    sqlite.create_private_file(target)
    with _open(target) as new:
        new.execute("ATTACH ? AS old", (str(source),))
        new.execute("BEGIN")
        definitions = new.execute(
            "SELECT type, tbl_name, sql FROM old.sqlite_master WHERE sql NOT NULL AND type IN ('table', 'index') "
            "ORDER BY type DESC"
        )
        for kind, table, definition in definitions.fetchall():
            if table in tables:
                new.execute(definition)
                if kind == "table":
                    new.execute(f"INSERT INTO main.{table} SELECT * FROM old.{table}")  # noqa: S608
        new.execute("COMMIT")
