"""Connections to PostgreSQL: direct or through a pooler, and only ever to the primary.

A pooler in transaction mode gives each transaction another of the server's sessions, and shares those with other
programs. So behind one, nothing is prepared and nothing is set for longer than a transaction.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import cycle
from typing import Any

import psycopg
import sqlalchemy as sa

from authapp.errors import SettingsError
from authapp.infra.database.watchdog import WatchedConnection

_DEFAULT_OPTIONS = {
    "connect_timeout": 3,
    "keepalives_idle": 10,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 10_000,
}
_NUMERIC_OPTIONS = (*_DEFAULT_OPTIONS, "keepalives")
# The second frees the row locks of a node that vanished in mid-transaction.
_TIME_LIMITS = {"statement_timeout": "10s", "idle_in_transaction_session_timeout": "30s"}
_BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED"
_FAIL_IF_READ_ONLY = """DO $$ BEGIN IF current_setting('transaction_read_only')::boolean THEN
RAISE read_only_sql_transaction USING MESSAGE = 'the server is read-only, so it is not the primary'; END IF; END $$"""

# Tried first, so that a server which is down does not delay every new connection.
_last_primary: dict[str, str] = {}


class PostgresConnection(WatchedConnection):
    """The driver's connection, with what was learnt of the server when it was opened."""

    was_read_only = False
    # Whether the server says by itself, with each answer, that it has turned read-only.
    announces_read_only = False

    @cached_property
    def _cursors(self) -> dict[str, psycopg.RawCursor[Any]]:
        return {}

    def run(self, query: str, values: Sequence[object]) -> list[tuple[Any, ...]]:
        """Run a query that has $1, $2 and so on. Keeping its cursor saves 5% of a refresh's CPU time."""
        if not (cursor := self._cursors.get(query)):
            cursor = self._cursors[query] = psycopg.RawCursor(self)
        self.in_time(cursor.execute, query, values, binary=True)
        return cursor.fetchall() if cursor.rownumber is not None else []


def engine_options(url: sa.URL) -> dict[str, Any]:
    """The engine's options for this URL. Raises SettingsError for an option in the URL that cannot be used."""
    known = {option.keyword.decode() for option in psycopg.pq.Conninfo.get_defaults()}
    for name, value in url.query.items():
        if name not in known and name != "prepare_threshold":
            advice = "Set DATABASE_SCHEMA instead." if "schema" in name.lower() else "Remove it."
            raise SettingsError(
                f"DATABASE_URL has the option {name[:40]!r}, which libpq does not know. {advice}"
            )
        if name in _NUMERIC_OPTIONS and not (isinstance(value, str) and value.isascii() and value.isdigit()):
            raise SettingsError(f"DATABASE_URL has the option {name}, which must be one whole number.")
    hosts = url.normalized_query.get("host", ())
    defaults = _DEFAULT_OPTIONS | ({"target_session_attrs": "read-write"} if "," in ",".join(hosts) else {})
    arguments = {
        **{name: value for name, value in defaults.items() if name not in url.query},
        # Whatever the database's encoding. From a SQL_ASCII one, the driver would otherwise return bytes.
        "client_encoding": "UTF8",
        **_prepare_threshold(url),
    }
    # SQLAlchemy would look that type up with a cursor that has no deadline.
    return {"connect_args": arguments, "use_native_hstore": False}


def _prepare_threshold(url: sa.URL) -> dict[str, int | None]:
    if (text := url.query.get("prepare_threshold")) is None:
        return {}
    if not (
        isinstance(text, str) and text.isascii() and (text.isdigit() or text.lower() in ("none", "null"))
    ):
        raise SettingsError("DATABASE_URL has the option prepare_threshold, which must be a number or None.")
    return {"prepare_threshold": int(text) if text.isdigit() else None}


def prepare_engine(engine: sa.Engine) -> None:
    sa.event.listen(engine, "do_connect", _connect)
    sa.event.listen(engine, "checkout", _discard_if_lost)
    sa.event.listen(engine, "handle_error", _leave_if_read_only)


def _connect(_dialect: object, _record: object, arguments: Any, options: Any) -> PostgresConnection:
    """Connect to the server that the URL names or, if it names several, to the one that takes writes."""
    servers = _servers_in(options)
    if len(servers) < 2 or options.get("target_session_attrs") not in ("read-write", "primary"):
        return _open(arguments, options)
    # libpq would go by each server's greeting, and a pooler keeps giving the one from before a switchover.
    failures = []
    for server in sorted(servers, key=lambda each: each != _last_primary):
        try:
            connection = _open(arguments, options | server | {"target_session_attrs": "any"})
        except psycopg.OperationalError as error:
            failures.append(str(error).partition("\n")[0])
            continue
        if not connection.was_read_only:
            _last_primary.update(server)
            return connection
        connection.close()
        failures.append(f"{server['host']} is read-only")
    raise psycopg.OperationalError(f"none of the servers takes writes: {'; '.join(failures)}")


def _servers_in(options: dict[str, Any]) -> list[dict[str, str]]:
    """Split libpq's lists into the options of each server. One port may stand for all."""
    hosts, ports, ips = (str(options.get(name, "")).split(",") for name in ("host", "port", "hostaddr"))
    return [
        {"host": host, "port": port, "hostaddr": ip}
        for host, port, ip in zip(hosts, cycle(ports), cycle(ips))
    ]


def _open(arguments: Any, options: Any) -> PostgresConnection:
    try:
        given = {name: value for name, value in options.items() if value != ""}
        connection = PostgresConnection.open(*arguments, **given)
    except (psycopg.ProgrammingError, UnicodeError) as error:
        raise psycopg.OperationalError(f"DATABASE_URL cannot be used: {error}") from None
    first_question = "SELECT pg_backend_pid(), current_setting('transaction_read_only')::boolean"
    server_pid, connection.was_read_only = connection.execute(first_question, prepare=False).fetchall()[0]
    # A pooler greets its client with a process id of its own making.
    connection.is_pooled = server_pid != connection.info.backend_pid
    if connection.is_pooled:
        connection.prepare_threshold = None
    else:
        connection.announces_read_only = connection.info.parameter_status("in_hot_standby") is not None
        connection.execute("; ".join(f"SET {name} = '{value}'" for name, value in _TIME_LIMITS.items()))
    return connection


def _discard_if_lost(connection: PostgresConnection, _record: object, _proxy: object) -> None:
    """Have the pool replace a connection to a server that has restarted since."""
    if connection.is_lost():
        raise sa.exc.DisconnectionError("the server closed the connection")


def _leave_if_read_only(failure: sa.engine.ExceptionContext) -> None:
    """Have the pool drop all its connections, so that the next one looks for the new primary."""
    if isinstance(failure.original_exception, psycopg.errors.ReadOnlySqlTransaction):
        failure.is_disconnect = True


def driver_of(connection: sa.Connection) -> PostgresConnection:
    driver: Any = connection.connection.dbapi_connection
    return driver  # type: ignore[no-any-return]


def narrow_encoding(connection: sa.Connection) -> str | None:
    """The database's encoding, unless it holds every character. SQL_ASCII stores whatever bytes it is given."""
    encoding = driver_of(connection).info.parameter_status("server_encoding")
    return None if encoding in ("UTF8", "SQL_ASCII") else encoding


def begin(connection: sa.Connection, *, primary_only: bool) -> None:
    """Begin a transaction. With `primary_only`, fail on a server that is read-only."""
    driver, statements = driver_of(connection), [_BEGIN]
    if driver.is_pooled:
        statements += [f"SET LOCAL {name} = '{value}'" for name, value in _TIME_LIMITS.items()]
    if primary_only and not driver.announces_read_only:
        statements.append(_FAIL_IF_READ_ONLY)
    connection.exec_driver_sql("; ".join(statements))
    if primary_only:
        fail_if_announced_read_only(connection)


def begin_migration(connection: sa.Connection) -> None:
    """Begin a transaction with no time limit."""
    driver_of(connection).patience = math.inf
    # The connection is now unlike the others, so it never returns to the pool.
    connection.detach()
    connection.exec_driver_sql("; ".join([_BEGIN, *(f"SET LOCAL {name} = 0" for name in _TIME_LIMITS)]))


def fail_if_read_only(connection: sa.Connection) -> None:
    """Ask the server. If it is read-only, raise, which also empties the pool."""
    connection.exec_driver_sql(_FAIL_IF_READ_ONLY)


def fail_if_announced_read_only(connection: sa.Connection) -> None:
    """Raise if the server's last answer said that it is read-only. Such a server may lack a sign-out."""
    driver = driver_of(connection)
    announced = map(driver.info.parameter_status, ("in_hot_standby", "default_transaction_read_only"))
    if driver.announces_read_only and "on" in announced:
        fail_if_read_only(connection)
