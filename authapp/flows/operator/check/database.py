"""Check the database, its migrations, the role's rights, and the keys and libraries that its values need."""

import importlib.metadata
from collections.abc import Iterator
from contextlib import suppress

import sqlalchemy as sa

from authapp.domain import users
from authapp.domain.passwords import foreign
from authapp.errors import DatabaseUnusable
from authapp.flows.core import Services
from authapp.flows.operator import secret_keys
from authapp.flows.operator.check import Finding, sentence
from authapp.flows.operator.secret_keys import SealedUnder
from authapp.infra.database import postgres, safeguards, schema
from authapp.infra.database.connections import Database, describe_outage
from authapp.infra.database.placement import VERSION_TABLE
from authapp.infra.database.safeguards import own_tables

_ROLE = sa.text("""
    SELECT quote_ident(current_user) AS role, quote_ident(:schema) AS schema,
        quote_ident(current_database()) AS database,
        has_database_privilege(current_database(), 'CREATE') AS may_add_schema,
        has_schema_privilege(oid, 'USAGE') AS may_use, has_schema_privilege(oid, 'CREATE') AS may_add_tables
    FROM (SELECT (SELECT oid FROM pg_catalog.pg_namespace WHERE nspname = :schema)) AS found (oid)
""")
_TABLES = sa.text("""
    SELECT relname AS name, pg_has_role(relowner, 'USAGE') AS is_owned,
        has_table_privilege(tables.oid, 'SELECT') AS may_read,
        has_table_privilege(tables.oid, 'INSERT') AND has_table_privilege(tables.oid, 'UPDATE')
            AND has_table_privilege(tables.oid, 'DELETE') AS may_write,
        (
            SELECT bool_and(has_sequence_privilege(seqrelid, 'USAGE, UPDATE'))
            FROM pg_catalog.pg_sequence JOIN pg_catalog.pg_depend ON objid = seqrelid AND refobjid = tables.oid
        ) IS NOT FALSE AS may_number
    FROM pg_catalog.pg_class AS tables JOIN pg_catalog.pg_namespace ON pg_namespace.oid = relnamespace
    WHERE nspname = :schema AND relname = ANY (:names) ORDER BY relname
""")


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
    return [Finding("keys", "failed", problem)] if (problem := secret_keys.problem(services)) else []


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
    return _rights_lacking_to_serve(connection, connection.schema_for_object(users.table) or "")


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
            if problem := _rights_lacking_to_migrate(connection, schema_name):
                return Finding("migrations", "failed", f"{due} {problem}")
    advice = "The next start applies them, as does `authapp db upgrade`"
    earlier = safeguards.earlier_database_notice(database.placement) if is_new else ""
    return Finding("migrations", "warning", f"{due} {advice}{earlier or '.'}")


def _sealed_values(services: Services) -> Finding:
    found = secret_keys.survey(services)
    if lost := found[SealedUnder.NO_LISTED_KEY]:
        return Finding("keys", "failed", secret_keys.lost_key_advice(lost))
    if older := found[SealedUnder.OLDER_KEY]:
        advice = "Run `authapp keys reseal` before you drop it."
        return Finding("keys", "warning", f"Values sealed under an older SECRET_KEY: {older:,}. {advice}")
    return Finding("keys", "ok", "Nothing depends on any SECRET_KEY but the first.")


def _hash_libraries() -> Iterator[Finding]:
    """Load the libraries for imported hashes, which a worker does only when it meets such a hash."""
    repair = "Run `pip uninstall libpass passlib`, and then install passlib again."
    for load, advice in (
        (foreign.load, repair),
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


def _rights_lacking_to_serve(connection: sa.Connection, schema: str) -> str | None:
    role = connection.execute(_ROLE, {"schema": schema}).one()
    tables = connection.execute(_TABLES, {"schema": schema, "names": list(own_tables())}).all()
    if not tables or (
        role.may_use
        and all(each.may_read and each.may_number for each in tables)
        and all(each.may_write for each in tables if each.name != VERSION_TABLE)
    ):
        return None
    names = ", ".join(f"{role.schema}.{each.name}" for each in tables)
    return (
        f'The role {role.role} would get "permission denied" on authapp\'s tables. As their owner, run '
        f"`GRANT USAGE ON SCHEMA {role.schema} TO {role.role}; "
        f"GRANT SELECT, INSERT, UPDATE, DELETE ON {names} TO {role.role}; "
        f"GRANT USAGE ON ALL SEQUENCES IN SCHEMA {role.schema} TO {role.role}`."
    )


def _rights_lacking_to_migrate(connection: sa.Connection, schema: str) -> str | None:
    role = connection.execute(_ROLE, {"schema": schema}).one()
    tables = connection.execute(_TABLES, {"schema": schema, "names": list(own_tables())}).all()
    if not all(each.is_owned for each in tables):
        return (
            f"The role {role.role} does not own the tables. Run `authapp db upgrade` as the role that does."
        )
    if role.may_use is None and not role.may_add_schema:
        remedy = f"CREATE SCHEMA {role.schema} AUTHORIZATION {role.role}"
    elif role.may_use is not None and not (role.may_use and role.may_add_tables):
        remedy = f"GRANT USAGE, CREATE ON SCHEMA {role.schema} TO {role.role}"
    else:
        return None
    return f"The role {role.role} may not create tables. As the owner of the database {role.database}, run `{remedy}`."
