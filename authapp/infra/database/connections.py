"""Connections and transactions that behave alike on SQLite and PostgreSQL.

Connections are in autocommit mode, so a lone statement is one round trip; a transaction is asked for by name.
"""

import contextlib
import hashlib
import os
import struct
import threading
import time
import weakref
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy.dialects import postgresql
from sqlalchemy.dialects.sqlite import Insert as SqliteInsert

from authapp.errors import Refusal
from authapp.infra import clock, threads
from authapp.infra.database import postgres, sqlite
from authapp.infra.database.hot_statement import HotStatement, Parameters, Rows
from authapp.infra.database.placement import Placement
from authapp.private_files import ensure_private_file

# The longest wait for a connection or a lock, after which the answer is 503.
WAIT_SECONDS = sqlite.BUSY_SECONDS
# psycopg chooses how to wait when it is imported, which is just above.
_WAS_LOADED_UNDER_GEVENT = threads.is_gevent_on()


metadata = sa.MetaData(
    naming_convention={
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "pk": "pk_%(table_name)s",
    }
)
extension = SQLAlchemy(metadata=metadata, add_models_to_shell=False)

Moment = sa.Double
# SQLite numbers rows by itself only for a column of type INTEGER.
RowNumber = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
Condition = sa.ColumnElement[bool]

# The errors that mean "try again later", as opposed to a fault in our SQL.
OUTAGES = (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.InternalError, sa.exc.TimeoutError)

# PostgreSQL's codes for a table or a schema that is gone, and for a right that is lacking.
_OUT_OF_REACH = ("42P01", "3F000", "42501")
_NOT_IN_THE_ENCODING = "22P05"
# Failures this close together are one outage. It is longer than any one attempt can hang.
_LONGEST_GAP_SECONDS = 20
_STORED_DOWNTIME = struct.Struct("dd")


def engine_options(url: sa.URL, pool_size: int) -> dict[str, Any]:
    """The arguments of `create_engine`, chosen so that nothing hangs and no commit is lost."""
    driver = sqlite if url.get_backend_name() == "sqlite" else postgres
    return {
        "isolation_level": "AUTOCOMMIT",
        # Parameters hold password hashes, and an error's text reaches the log.
        "hide_parameters": True,
        "pool_size": pool_size,
        "max_overflow": 0,
        "pool_timeout": WAIT_SECONDS,
        "pool_use_lifo": True,
        **driver.engine_options(url),
    }


def prepare_engine(database: "Database") -> None:
    if database.is_sqlite:
        # Weakly, since Flask-SQLAlchemy keeps the engine until the app is gone, and this may lead to the app.
        found = weakref.ref(database)
        sqlite.prepare_engine(database.engine, lambda: bool((it := found()) and it.placement.is_testing()))
    else:
        postgres.prepare_engine(database.engine)
    threads.report_if_waits_block(_WAS_LOADED_UNDER_GEVENT)


@dataclass(frozen=True, slots=True)
class Downtime:
    """An outage of the database, as the times of the first and the last attempt that failed."""

    first_failure: float = 0
    last_failure: float = 0

    def joined(self, other: "Downtime") -> "Downtime":
        """Both as one outage or, if they are far apart, the later."""
        earlier, later = sorted((self, other), key=astuple)
        if later.first_failure - earlier.last_failure > _LONGEST_GAP_SECONDS:
            return later
        return Downtime(earlier.first_failure, max(earlier.last_failure, later.last_failure))

    def seconds_since(self, moment: float) -> float:
        """How much of the outage came after `moment`."""
        return max(0, self.last_failure - max(self.first_failure, moment))


class _DowntimeRecord:
    """The latest outage that any process of this node has seen. Their background jobs look every second.

    It is kept in a file too, if that can be written: a retry may reach another worker than the one that failed.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._seen_here = path, Downtime()

    def latest(self) -> Downtime:
        try:
            return self._seen_here.joined(Downtime(*_STORED_DOWNTIME.unpack(self._path.read_bytes())))
        except (OSError, struct.error):
            return self._seen_here

    def add(self, failed_attempt: Downtime) -> None:
        self._seen_here = self.latest().joined(failed_attempt)
        # Written over in place, which works on a full disk and never shows a reader an empty file.
        with (
            contextlib.suppress(OSError),
            ensure_private_file(self._path).open("r+b") as file,
        ):
            file.write(_STORED_DOWNTIME.pack(*astuple(self._seen_here)))


class Database:
    """An installation's database. It lends out connections, and notes each outage."""

    def __init__(self, engine: sa.Engine, placement: Placement) -> None:
        self._engine, self._pool_pid, self.placement = engine, os.getpid(), placement
        self.is_sqlite = engine.dialect.name == "sqlite"
        # A command may read a replica. A node that serves must not.
        self.primary_only = not self.is_sqlite
        self._schema: str | None = None
        self._sqlite_writer = threads.PerProcess(threading.Lock)
        self._downtime = _DowntimeRecord(placement.settings.data_dir / "downtime")

    @property
    def engine(self) -> sa.Engine:
        """The engine. After a fork it gets a new pool, or two processes would read each other's answers."""
        if self._pool_pid != os.getpid():
            self._engine.dispose(close=False)
            self._pool_pid = os.getpid()
        return self._engine

    @property
    def schema(self) -> str | None:
        """The PostgreSQL schema of the tables. Finding it may need the server."""
        if self.is_sqlite or self._schema:
            return self._schema
        with self._connection() as connection:
            return connection.schema_for_object(metadata.tables["users"])

    @property
    def downtime(self) -> Downtime:
        return self._downtime.latest()

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        """A connection for reading. On a node that serves, it fails unless its server is the primary."""
        with self._connection() as connection:
            if self.primary_only and not postgres.driver_of(connection).announces_read_only:
                # Only a transaction keeps the question and the reads on one of a pooler's servers.
                postgres.begin(connection, primary_only=True)
            yield connection
            if self.primary_only:
                postgres.fail_if_announced_read_only(connection)

    def write(self) -> AbstractContextManager[sa.Connection]:
        """A connection on which each statement commits by itself."""
        return self._sqlite_turn() if self.is_sqlite else self._connection()

    def run_alone(self, statement: HotStatement, parameters: Parameters) -> Rows:
        """Run one statement, which commits by itself."""
        if self.is_sqlite or not (schema := self._schema):
            with self.write() as connection:
                return statement.run(connection, parameters)
        began = clock.now()
        try:
            return statement.run_from_pool(self.engine, schema, parameters)
        except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
            raise self._noted(error, began) from error.__cause__

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        with self.write() as connection:
            if self.is_sqlite:
                sqlite.begin(connection)
            else:
                postgres.begin(connection, primary_only=self.primary_only)
            yield connection
            connection.commit()

    @contextmanager
    def migration(self) -> Iterator[sa.Connection]:
        """A transaction with no time limit, which one process holds at a time. It puts no schema before a name."""
        with self._sqlite_turn() if self.is_sqlite else self.engine.connect() as connection:
            (sqlite if self.is_sqlite else postgres).begin_migration(connection)
            lock(connection, "migration")
            yield connection
            connection.commit()
        self._schema = None

    def let_others_write(self) -> None:
        """Pause between the batches of a long job. SQLite's waiters look only every 100 ms, and would miss the gap."""
        if self.is_sqlite:
            time.sleep(0.11)

    @contextmanager
    def _connection(self) -> Iterator[sa.Connection]:
        began = clock.now()
        try:
            with self.engine.connect() as connection:
                if not self.is_sqlite:
                    # Written into each statement: a search_path would not outlast a transaction behind a pooler.
                    connection.execution_options(schema_translate_map={None: self._schema_on(connection)})
                yield connection
        except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
            raise self._noted(error, began) from error.__cause__

    def _noted(self, error: sa.exc.DBAPIError | sa.exc.TimeoutError, began: float) -> Exception:
        """The error to raise in this one's place. An outage is also put on record."""
        failure = self._explained(error)
        if isinstance(failure, OUTAGES):
            self._downtime.add(Downtime(began, clock.now()))
        return failure

    def _schema_on(self, connection: sa.Connection) -> str:
        if known := self._schema:
            return known
        schema, has_tables = self.placement.find_schema(connection)
        # Until there are tables, another process may yet make them elsewhere.
        self._schema = schema if has_tables else None
        return schema

    def _explained(self, error: sa.exc.DBAPIError | sa.exc.TimeoutError) -> Exception:
        cause = getattr(error, "orig", None)
        code = getattr(cause, "sqlstate", None)
        if code == _NOT_IN_THE_ENCODING:
            return Refusal(
                "invalid_request", "The text has a character that this site's database cannot store."
            )
        # The last two are a damaged SQLite file, and one that is no database.
        if cause and (code in _OUT_OF_REACH or getattr(cause, "sqlite_errorcode", 0) & 0xFF in (11, 26)):
            # The tables may have been moved, so look for them again.
            self._schema = None
            return sa.exc.OperationalError(None, None, cause)
        return error

    @contextmanager
    def _sqlite_turn(self) -> Iterator[sa.Connection]:
        # SQLite's waiters poll, and many of them starve each other; so one per process gets to wait.
        began = clock.now()
        if not self._sqlite_writer().acquire(timeout=WAIT_SECONDS):
            self._downtime.add(Downtime(began, clock.now()))
            raise sa.exc.TimeoutError("the SQLite file stayed locked")
        try:
            with self._connection() as connection:
                yield connection
        finally:
            self._sqlite_writer().release()


def lock(connection: sa.Connection, name: str) -> None:
    """Hold `name` until the transaction ends. A SQLite transaction already excludes all other writers."""
    if connection.dialect.name == "postgresql":
        key = int.from_bytes(hashlib.sha256(f"authapp:{name}".encode()).digest()[:8], signed=True)
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.literal(key, sa.BigInteger))))


def storable(connection: sa.Connection, texts: Iterable[str]) -> list[str]:
    """Leave out any text that the database cannot hold. One in a narrow encoding refuses a character that it lacks."""
    is_narrow = connection.dialect.name == "postgresql" and postgres.narrow_encoding(connection)
    return [text for text in texts if text.isascii() or not is_narrow]


def hidden_from_planner(value: str | int | sa.BindParameter[str]) -> sa.ScalarSelect[Any]:
    """The value as a subquery, which PostgreSQL's planner does not look into.

    As a LIMIT, it makes the planner read an index in order and stop early. With a limit that it can see, and
    expecting fewer rows than that, it may fetch them all and sort them.
    """
    return sa.select(value if isinstance(value, sa.BindParameter) else sa.literal(value)).scalar_subquery()


def upsert(connection: sa.Connection, table: sa.Table) -> postgresql.Insert | SqliteInsert:
    """An INSERT that takes ON CONFLICT clauses."""
    return SqliteInsert(table) if connection.dialect.name == "sqlite" else postgresql.Insert(table)


def describe_outage(error: Exception) -> str:
    """The driver's own words, without the statement."""
    return str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
