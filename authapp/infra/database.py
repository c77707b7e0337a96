"""Connections and transactions that behave alike on SQLite and PostgreSQL.

Connections are in autocommit mode, so a lone statement is one round trip; a transaction is asked for by name.
"""

import hashlib
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import sqlalchemy as sa
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy.dialects import postgresql, sqlite

from authapp.infra import clock
from authapp.infra.downtime import Downtime
from authapp.infra.engines import WAIT_SECONDS, lift_time_limits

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


class Database:
    def __init__(self, engine: sa.Engine) -> None:
        self.engine = engine
        self.is_sqlite = engine.dialect.name == "sqlite"
        self._sqlite_writer = threading.Lock()
        self.downtime = Downtime()
        sa.event.listen(engine, "handle_error", self._note_failure)

    def read(self) -> AbstractContextManager[sa.Connection]:
        return self.engine.connect()

    def write(self) -> AbstractContextManager[sa.Connection]:
        """A connection on which each statement commits by itself."""
        return self._sqlite_turn() if self.is_sqlite else self.engine.connect()

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        with self.write() as connection:
            self._begin(connection)
            yield connection
            connection.commit()

    @contextmanager
    def migration(self) -> Iterator[sa.Connection]:
        """A transaction with no time limit, which one process holds at a time."""
        with self.write() as connection:
            lift_time_limits(connection)
            if self.is_sqlite:
                # SQLite alters a table by rebuilding it, and the drop would cascade to its children.
                connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
            self._begin(connection)
            lock(connection, "migration")
            yield connection
            connection.commit()

    def let_others_write(self) -> None:
        """Call between the batches of a long job. SQLite's waiters look only every 100 ms, and would miss the gap."""
        if self.is_sqlite:
            time.sleep(0.11)

    def _note_failure(self, failure: sa.engine.ExceptionContext) -> None:
        if isinstance(failure.sqlalchemy_exception, OUTAGES):
            self.downtime = self.downtime.with_failure_at(clock.now())

    def _begin(self, connection: sa.Connection) -> None:
        # A SQLite transaction that starts as a reader fails at once, busy timeout or not, when it
        # finds another writer ahead of it. IMMEDIATE takes the write lock first, and waits for it.
        connection.exec_driver_sql(
            "BEGIN IMMEDIATE" if self.is_sqlite else "BEGIN ISOLATION LEVEL READ COMMITTED"
        )

    @contextmanager
    def _sqlite_turn(self) -> Iterator[sa.Connection]:
        # SQLite's waiters poll, and many of them starve each other; so one per process gets to wait.
        if not self._sqlite_writer.acquire(timeout=WAIT_SECONDS):
            raise sa.exc.TimeoutError("the SQLite file stayed locked")
        try:
            with self.engine.connect() as connection:
                yield connection
        finally:
            self._sqlite_writer.release()


def lock(connection: sa.Connection, name: str) -> None:
    """Hold `name` until the transaction ends. A SQLite transaction already excludes all other writers."""
    if connection.dialect.name == "postgresql":
        key = int.from_bytes(hashlib.sha256(f"authapp:{name}".encode()).digest()[:8], signed=True)
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.literal(key, sa.BigInteger))))


def upsert(connection: sa.Connection, table: sa.Table) -> postgresql.Insert | sqlite.Insert:
    """An INSERT that takes ON CONFLICT clauses."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def describe_outage(error: Exception) -> str:
    """The driver's own words, without the statement."""
    return str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
