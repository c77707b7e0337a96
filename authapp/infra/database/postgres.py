"""Run a query through psycopg's wrapper of libpq, without the work that a cursor does anew each time.

Against a cursor that is kept, this saves 6% of the CPU time that a refresh costs the worker and the server together.

Connections to PostgreSQL: direct or through a pooler, and only ever to the primary.

A pooler in transaction mode gives each transaction another of the server's sessions, and shares those with other
programs. So behind one, nothing is prepared and nothing is set for longer than a transaction.
"""

import contextlib
import itertools
import math
import select
from collections.abc import Sequence
from functools import cached_property
from itertools import cycle
from typing import Any

import psycopg
import sqlalchemy as sa
from psycopg import generators, pq
from psycopg.adapt import PyFormat, Transformer

from authapp.errors import SettingsError

_TYPE_NAMES = {str: "text", float: "float8", int: "int8", bool: "bool", bytes: "bytea"}
_SUCCESS = (pq.ExecStatus.COMMAND_OK, pq.ExecStatus.TUPLES_OK)
_BINARY = pq.Format.BINARY
_numbers = itertools.count()


class Query:
    """`text` has $1, $2 and so on, and `types` are those of their values."""

    def __init__(self, text: str, types: Sequence[type]) -> None:
        self.text = text
        self.oids = [psycopg.postgres.types[_TYPE_NAMES[each]].oid for each in types]


class BoundQuery:
    """A query on one connection. Like psycopg's own, it is prepared once it has run `prepare_threshold` times."""

    def __init__(self, connection: psycopg.Connection[Any], query: Query) -> None:
        self._text, self._oids = query.text.encode(), query.oids
        self._formats, self._python_formats = [_BINARY] * len(query.oids), [PyFormat.BINARY] * len(query.oids)
        self._converter, self._has_loaders = Transformer(connection.adapters), False
        self._converter.set_dumper_types(query.oids, _BINARY)
        self._runs, self._name = 0, b""

    def run(self, connection: psycopg.Connection[Any], values: Sequence[object]) -> list[tuple[Any, ...]]:
        sent = self._converter.dump_sequence(values, self._python_formats)
        if self._name or self._prepare_if_due(connection):
            connection.pgconn.send_query_prepared(self._name, sent, self._formats, _BINARY)
        else:
            connection.pgconn.send_query_params(self._text, sent, self._oids, self._formats, _BINARY)
        result = _result(connection)
        if not result.ntuples:
            return []
        self._converter.set_pgresult(result, set_loaders=not self._has_loaders)
        # The server refuses a prepared query whose columns have changed their types, but not any other.
        self._has_loaders = bool(self._name)
        return self._converter.load_rows(0, result.ntuples, tuple)

    def _prepare_if_due(self, connection: psycopg.Connection[Any]) -> bool:
        self._runs += 1
        if connection.prepare_threshold is None or self._runs <= connection.prepare_threshold:
            return False
        name = b"authapp_%d" % next(_numbers)
        connection.pgconn.send_prepare(name, self._text, self._oids)
        _result(connection)
        self._name = name
        return True


def _result(connection: psycopg.Connection[Any]) -> pq.abc.PGresult:
    # A statement that commits by itself can give its rows, and then an error from the commit.
    results: list[pq.abc.PGresult] = connection.wait(generators.execute(connection.pgconn))
    for result in results:
        if result.status not in _SUCCESS:
            raise psycopg.errors.error_from_result(result)
    return results[-1]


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


class PostgresConnection(psycopg.Connection[Any]):
    # In seconds, a little over the server's statement_timeout.
    patience: float = 12
    is_pooled = False
    was_read_only = False
    # Whether the server says by itself, with each answer, that it has turned read-only.
    announces_read_only = False

    @cached_property
    def _queries(self) -> dict[Query, BoundQuery]:
        return {}

    def run(self, query: Query, values: Sequence[object]) -> list[tuple[Any, ...]]:
        bound = self._queries.get(query) or self._queries.setdefault(query, BoundQuery(self, query))
        return bound.run(self, values)

    def _deallocate(self, name: bytes | None) -> Any:
        """This override keeps `run` working: after a rollback psycopg drops every prepared statement, ours too."""
        if name is None:
            self._queries.clear()
        return super()._deallocate(name)

    def wait(self, gen: Any, *args: Any, **kwargs: Any) -> Any:
        """This override holds a promise: no request hangs on a frozen server, which enforces no timeout itself."""
        if "timeout" in kwargs or self.patience == math.inf:
            return super().wait(gen, *args, **kwargs)
        try:
            return super().wait(gen, *args, timeout=self.patience, **kwargs)  # type: ignore[misc]
        except psycopg.errors._WaitTimeout:
            if self.is_pooled:
                # Or the statement, which has no statement_timeout there, could still commit much later.
                with contextlib.suppress(psycopg.Error):
                    self.cancel_safe(timeout=1)
            self.close()
            raise psycopg.OperationalError("the server did not answer in time") from None


def connect_arguments(url: sa.URL) -> dict[str, Any]:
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
    return {
        **{name: value for name, value in defaults.items() if name not in url.query},
        # Whatever the database's encoding. From a SQL_ASCII one, the driver would otherwise return bytes.
        "client_encoding": "UTF8",
        **_prepare_threshold(url),
    }


def prepare_engine(engine: sa.Engine) -> None:
    sa.event.listen(engine, "do_connect", _connect)
    sa.event.listen(engine, "checkout", _discard_if_closed)
    sa.event.listen(engine, "handle_error", _leave_if_read_only)


def driver_of(connection: sa.Connection) -> PostgresConnection:
    driver: Any = connection.connection.dbapi_connection
    return driver  # type: ignore[no-any-return]


def narrow_encoding(connection: sa.Connection) -> str | None:
    """The database's encoding, unless it holds every character. SQL_ASCII stores whatever bytes it is given."""
    encoding = driver_of(connection).info.parameter_status("server_encoding")
    return None if encoding in ("UTF8", "SQL_ASCII") else encoding


def begin(connection: sa.Connection, *, primary_only: bool) -> None:
    driver, statements = driver_of(connection), [_BEGIN]
    if driver.is_pooled:
        statements += [f"SET LOCAL {name} = '{value}'" for name, value in _TIME_LIMITS.items()]
    if primary_only and not driver.announces_read_only:
        statements.append(_FAIL_IF_READ_ONLY)
    connection.exec_driver_sql("; ".join(statements))
    if primary_only:
        fail_if_announced_read_only(connection)


def begin_migration(connection: sa.Connection) -> None:
    driver_of(connection).patience = math.inf
    # The connection is now unlike the others, so it never returns to the pool.
    connection.detach()
    connection.exec_driver_sql("; ".join([_BEGIN, *(f"SET LOCAL {name} = 0" for name in _TIME_LIMITS)]))


def fail_if_announced_read_only(connection: sa.Connection) -> None:
    """Call it after a statement: a standby's answer, or a former primary's, may lack a sign-out."""
    driver = driver_of(connection)
    announced = driver.pgconn.parameter_status
    if driver.announces_read_only and b"on" in (
        announced(b"in_hot_standby"),
        announced(b"default_transaction_read_only"),
    ):
        connection.exec_driver_sql(_FAIL_IF_READ_ONLY)


def _prepare_threshold(url: sa.URL) -> dict[str, int | None]:
    if (text := url.query.get("prepare_threshold")) is None:
        return {}
    if not (
        isinstance(text, str) and text.isascii() and (text.isdigit() or text.lower() in ("none", "null"))
    ):
        raise SettingsError("DATABASE_URL has the option prepare_threshold, which must be a number or None.")
    return {"prepare_threshold": int(text) if text.isdigit() else None}


def _connect(_dialect: object, _record: object, arguments: Any, options: Any) -> PostgresConnection:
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
    """One port may stand for all."""
    hosts, ports, ips = (str(options.get(name, "")).split(",") for name in ("host", "port", "hostaddr"))
    return [
        {"host": host, "port": port, "hostaddr": ip}
        for host, port, ip in zip(hosts, cycle(ports), cycle(ips))
    ]


def _open(arguments: Any, options: Any) -> PostgresConnection:
    try:
        given = {name: value for name, value in options.items() if value != ""}
        connection = PostgresConnection.connect(*arguments, **given, autocommit=True)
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


def _discard_if_closed(connection: Any, _record: object, _proxy: object) -> None:
    """Notice a restarted server without a round trip: an idle socket is readable only once it is closed."""
    if _is_readable(connection.fileno()):
        raise sa.exc.DisconnectionError("the server closed the connection")


def _is_readable(descriptor: int) -> bool:
    # eventlet takes poll away. Python's own select would fail on a descriptor above 1023.
    if not hasattr(select, "poll"):
        return bool(select.select([descriptor], [], [], 0)[0])
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    return bool(poller.poll(0))


def _leave_if_read_only(failure: sa.engine.ExceptionContext) -> None:
    """Drops every pooled connection, so that the next one looks for the new primary."""
    if isinstance(failure.original_exception, psycopg.errors.ReadOnlySqlTransaction):
        failure.is_disconnect = True
