"""`authapp db`: Flask-Migrate's commands, and two of our own."""

import sqlite3

import click
from flask import current_app
from flask_migrate.cli import db as migration_commands

from authapp.cli.host import host_app
from authapp.cli.output import Failure, parsed_by, say
from authapp.errors import full_names
from authapp.infra.database import move_tables, schema
from authapp.infra.database.connections import Database
from authapp.infra.database.safeguards import location_of_tables
from authapp.settings.servers import database_schema


@click.pass_context
def _in_own_app(context: click.Context, /, **options: object) -> None:
    """Enter authapp's own app. Flask-Migrate acts on the current one, and so would run a host's migrations."""
    host = host_app()
    app = host.extensions["authapp"].app if host else context.obj.load_app()
    context.with_resource(app.app_context())
    context.invoke(migration_commands.callback, **options)


# A copy, because the original is also the `flask db` of any app in this process.
db = click.Group(
    "db",
    dict(migration_commands.commands),
    callback=_in_own_app,
    params=migration_commands.params,
    help="Migrate the database, or move authapp's tables.",
)


@db.command()
@click.option(
    "--schema",
    "wanted",
    type=parsed_by(database_schema),
    metavar="NAME",
    help="On PostgreSQL, the schema to move to.  [default: DATABASE_SCHEMA, or authapp]",
)
def move(wanted: str | None) -> None:
    """Move authapp's tables out of another app's reach.

    On PostgreSQL they go to a schema of their own, and running nodes follow. On SQLite they go to a file of their
    own, and the servers have to be restarted. Upgrade every node first.
    """
    database = _database()
    if database.is_sqlite:
        _move_to_own_file(database, wanted)
        return
    source, target = move_tables.move_to_schema(database, wanted)
    if source == target:
        say(f"The tables are already in the schema {target}.")
        return
    say(f"Moved the tables from the schema {source} to {target}.")
    if database.placement.settings.database_schema not in (None, target):
        say(f"Now set {full_names('DATABASE_SCHEMA')}={target} on every node, and restart them.")


@db.command("start-empty")
def start_empty() -> None:
    """Make new, empty tables where authapp would refuse to.

    It refuses where it had tables before, and beside another installation's. Nothing that exists is deleted.
    """
    database = _database()
    if not schema.is_new(database):
        raise Failure(f"authapp's tables are already in {location_of_tables(database)}, and were left alone.")
    schema.upgrade(current_app, database, start_empty=True)
    say(f"Made empty tables in {location_of_tables(database)}.")


def _database() -> Database:
    database: Database = current_app.extensions["authapp.database"]
    return database


def _move_to_own_file(database: Database, wanted: str | None) -> None:
    if wanted:
        raise click.UsageError("--schema is for PostgreSQL. On SQLite the tables go to a file of their own.")
    try:
        source, target = move_tables.move_to_own_file(database.placement)
    except sqlite3.Error as error:
        advice = "Stop the servers, make sure of free space, and retry."
        raise Failure(f"The move failed: {error}. {advice}") from None
    if source == target:
        say(f"The tables are already in a file of their own, {target}.")
    else:
        advice = "Restart the servers, and add that file to your backups."
        say(f"Moved the tables from {source} to {target}. {advice}")
