"""Notice an installation that is about to start empty by mistake, or whose tables another app could drop."""

import sqlalchemy as sa

from authapp.errors import DatabaseUnusable
from authapp.infra.database import postgres
from authapp.infra.database.connections import Database, metadata
from authapp.infra.database.placement import VERSION_TABLE, Catalogue, Placement, name_of, tables_in

_OR_START_EMPTY = "To begin with no accounts there, run `authapp db start-empty`."
_USE_UTF8 = "Use a database made with `createdb --encoding UTF8 --template template0`."


def own_tables() -> set[str]:
    return {VERSION_TABLE, *metadata.tables}


def location_of_tables(database: Database) -> str:
    name = name_of(database.engine.url)
    return name if database.is_sqlite else f"{name}, schema {database.schema}"


def refuse_to_start_empty(database: Database, connection: sa.Connection, *, asked_for: bool = False) -> None:
    """Refuse to make the first tables where that looks like a mistake. `asked_for` is `authapp db start-empty`."""
    if database.is_sqlite:
        schema, present, elsewhere = None, set(sa.inspect(connection).get_table_names()), ""
    else:
        if problem := encoding_problem(connection):
            raise DatabaseUnusable(problem)
        catalogue, (schema, _) = Catalogue.read(connection), database.placement.find_schema(connection)
        present, elsewhere = catalogue.tables.get(schema, set()), ", ".join(catalogue.installations)
    if taken := ", ".join(sorted(present & own_tables())):
        place = f"The schema {schema}" if schema else database.engine.url.database
        if_foreign = (
            " If they are another app's, set DATABASE_SCHEMA to a new schema instead." if schema else ""
        )
        raise DatabaseUnusable(
            f"{place} has no {VERSION_TABLE} table, but has tables called {taken}. Restore a backup.{if_foreign}"
        )
    if elsewhere and not asked_for:
        raise DatabaseUnusable(
            f"DATABASE_SCHEMA is {schema}, but authapp's tables are in {elsewhere}. "
            f"Correct the setting, or bring them over with `authapp db move`. {_OR_START_EMPTY}"
        )
    if not asked_for:
        refuse_if_seen_before(database.placement)
    # Before there are tables, which a worker that is starting would otherwise take for those of `mount`.
    database.placement.leave_mark()


def refuse_if_seen_before(placement: Placement) -> None:
    known = [] if placement.is_testing() else _databases_seen(placement)
    if (name := name_of(placement.named_url)) in known:
        raise DatabaseUnusable(
            f"authapp's tables were in {name}, and are gone. Another app's migration or a lost volume may have "
            f"taken them: restore a backup. {_OR_START_EMPTY}"
        )
    if known and placement.is_default_file:
        raise DatabaseUnusable(
            f"This installation's accounts were last in {known[-1]}, but DATABASE_URL is not set, "
            f"and {name} has none. Set DATABASE_URL. {_OR_START_EMPTY}"
        )
    if not placement.is_testing() and (found := placement.accounts_elsewhere()):
        url = "" if found.is_in_default_file and placement.is_default_file else f" and {found.url_to_set}"
        raise DatabaseUnusable(
            f"This app's accounts are in {found.database}, but here its settings lead to {name}, which has none. "
            "If the server has another working folder or environment, use that. "
            f"Or set DATA_DIR={found.data_dir}{url}. {_OR_START_EMPTY}"
        )


def _databases_seen(placement: Placement) -> list[str]:
    return list(dict(placement.seen_before()))


def first_start_notice(database: Database) -> str:
    earlier = earlier_database_notice(database.placement)
    return f"Set up a new, empty database: {location_of_tables(database)}{earlier}"


def earlier_database_notice(placement: Placement) -> str:
    """The end of a sentence about a new database, if this node has used another before. Otherwise it is empty."""
    if not (others := [name for name in _databases_seen(placement) if name != name_of(placement.named_url)]):
        return ""
    return (
        f". This installation used {others[-1]} before. If you expected its accounts, correct DATABASE_URL."
    )


def encoding_problem(connection: sa.Connection) -> str | None:
    if not (encoding := postgres.narrow_encoding(connection)):
        return None
    return (
        f"The database's encoding is {encoding}, which cannot hold every name and email address. {_USE_UTF8}"
    )


def sharing_risk(database: Database) -> str | None:
    """A warning, if another app's migrations can reach authapp's tables."""
    placement = database.placement
    if database.is_sqlite:
        if database.engine.url.database != placement.named_url.database:
            return None
        others = tables_in(placement.named_file) - own_tables()
        is_in_hosts_reach = placement.host_may_use_named_file()
    else:
        with database.read() as connection:
            catalogue = Catalogue.read(connection)
        schema = database.schema or ""
        others = catalogue.tables.get(schema, set()) - own_tables()
        is_in_hosts_reach = placement.is_mounted and schema in catalogue.visible
    if not (others or is_in_hosts_reach):
        return None
    neighbour = (
        f"another app's tables ({', '.join(sorted(others)[:3])})" if others else "the app that mounts it"
    )
    return (
        f"authapp {'shares' if others else 'may share'} {location_of_tables(database)} with {neighbour}. "
        "A migration that is drafted there without authapp.mount() drops every account. Run `authapp db move`."
    )
