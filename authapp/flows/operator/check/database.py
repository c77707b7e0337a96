"""The database, its migrations, and the keys and libraries that its values need."""

import importlib.metadata
from collections.abc import Iterator
from contextlib import suppress

import sqlalchemy as sa

from authapp.domain import users
from authapp.domain.passwords import passlib_schemes
from authapp.errors import DatabaseUnusable
from authapp.flows.operator import match_secrets, reseal
from authapp.flows.operator.check.findings import Finding, sentence
from authapp.flows.operator.reseal import SealedUnder
from authapp.flows.services import Services
from authapp.infra.database import postgres, postgres_rights, safeguards, schema
from authapp.infra.database.connections import Database, describe_outage


def check_database(services: Services) -> list[Finding]:
    return [*_up_to_first_failure(services), *_hash_libraries()]


def _up_to_first_failure(services: Services) -> list[Finding]:
    findings = []
    try:
        for finding in _findings(services):
            findings.append(finding)
            if finding.status == "failed":
                break
    except DatabaseUnusable as error:
        return [*findings, Finding("migrations" if findings else "database", "failed", str(error))]
    except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
        return [
            Finding("database", "failed", f"{sentence(describe_outage(error))} {_advice(services.database)}")
        ]
    return findings


def _findings(services: Services) -> Iterator[Finding]:
    database = services.database
    # The refusals are the very functions that a start calls. No "ok" is given before they have passed the database.
    reached = _connection(database)
    if reached.status == "failed":
        yield reached
        return
    is_new = schema.is_new(database)
    with database.read() as connection:
        if is_new:
            safeguards.refuse_to_start_empty(database, connection)
        encoding = None if database.is_sqlite else safeguards.encoding_problem(connection)
    yield reached
    pending = schema.pending_revisions(database)
    for risk in filter(None, (encoding, None if is_new else safeguards.sharing_risk(database))):
        yield Finding("database", "warning", risk)
    if pending:
        schema.refuse_if_names_are_taken(database)
        # An old schema may lack what this reads. It is asked again after the migration.
        with suppress(sa.exc.DBAPIError):
            yield from _other_secrets(services)
        yield _pending(services, ", ".join(pending), is_new)
    else:
        schema.refuse_if_columns_are_missing(database)
        yield Finding("migrations", "ok", "Up to date.")
        yield from _other_secrets(services) or [_sealed_values(services)]


def _other_secrets(services: Services) -> list[Finding]:
    return [Finding("keys", "failed", problem)] if (problem := match_secrets.problem(services)) else []


def _connection(database: Database) -> Finding:
    with database.transaction() as connection:
        version = ".".join(map(str, connection.dialect.server_version_info or ()))
        if database.is_sqlite:
            kind, problem = f"SQLite {version}", _sqlite_problem(connection)
        else:
            kind = f"PostgreSQL {version}" + " through a pooler" * postgres.driver_of(connection).is_pooled
            problem = _postgres_problem(connection)
    if problem:
        return Finding("database", "failed", problem)
    return Finding("database", "ok", f"{kind}, {safeguards.location_of_tables(database)}.")


def _sqlite_problem(connection: sa.Connection) -> str | None:
    if (connection.dialect.server_version_info or ()) < (3, 35):
        return "This Python's SQLite is older than 3.35. Use a newer one, or PostgreSQL."
    if users.table.name in schema.tables_present(connection):
        # It touches no row, but needs the right to.
        connection.execute(users.table.update().where(sa.false()).values(id=""))
    return None


def _postgres_problem(connection: sa.Connection) -> str | None:
    if connection.scalar(sa.text("SHOW transaction_read_only")) == "on":
        return "It is read-only. Point DATABASE_URL at the primary server, or list every server in it."
    return postgres_rights.lacking_to_serve(connection, connection.schema_for_object(users.table) or "")


def _advice(database: Database) -> str:
    if database.is_sqlite:
        return "Check DATA_DIR and DATABASE_URL, and that this user can write the file and its folder."
    return "Check DATABASE_URL, that the server is running, and that this role may use the database."


def _pending(services: Services, pending: str, is_new: bool) -> Finding:
    database, due = services.database, f"Not applied yet: {pending}."
    if not services.settings.auto_migrate:
        return Finding("migrations", "failed", f"{due} Run `authapp db upgrade`.")
    if schema_name := database.schema:
        with database.read() as connection:
            if problem := postgres_rights.lacking_to_migrate(connection, schema_name):
                return Finding("migrations", "failed", f"{due} {problem}")
    advice = "The next start applies them, as does `authapp db upgrade`"
    earlier = safeguards.earlier_database_notice(database) if is_new else ""
    return Finding("migrations", "warning", f"{due} {advice}{earlier or '.'}")


def _sealed_values(services: Services) -> Finding:
    found = reseal.survey(services)
    if lost := found[SealedUnder.NO_LISTED_KEY]:
        return Finding("keys", "failed", reseal.lost_key_advice(lost))
    if older := found[SealedUnder.OLDER_KEY]:
        advice = "Run `authapp keys reseal` before you drop it."
        return Finding("keys", "warning", f"Values sealed under an older SECRET_KEY: {older:,}. {advice}")
    return Finding("keys", "ok", "Nothing depends on any SECRET_KEY but the first.")


def _hash_libraries() -> Iterator[Finding]:
    """A worker loads these only when it meets an imported hash, so it starts without them."""
    repair = "Run `pip uninstall libpass passlib`, and then install passlib again."
    for load, advice in (
        (passlib_schemes.load, repair),
        (lambda: importlib.import_module("argon2.low_level"), "Install argon2-cffi again."),
    ):
        try:
            load()
        except Exception as error:
            problem = sentence(f"Imported password hashes cannot be checked: {error}")
            yield Finding("passwords", "failed", f"{problem} {advice}")
    if _owns_passlib("libpass") and _owns_passlib("passlib"):
        problem = "libpass and passlib have installed the same files, and a change to either deletes them."
        yield Finding("passwords", "warning", f"{problem} {repair}")


def _owns_passlib(name: str) -> bool:
    installed = importlib.metadata.distributions(name=name)
    return any(file.parts[0] == "passlib" for each in installed for file in each.files or ())
