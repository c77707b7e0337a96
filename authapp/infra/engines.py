"""How each database's engine is set up, so that nothing hangs and no commit is lost."""

import os
import select
import sqlite3
import time
from pathlib import Path
from typing import Any

import psycopg
import sqlalchemy as sa

from authapp.errors import SettingsError
from authapp.settings import Settings

# The longest wait for a connection or a lock, after which the answer is 503.
WAIT_SECONDS = 5

_POSTGRES_TIMEOUTS = {
    "connect_timeout": 3,
    "keepalives_idle": 10,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 10_000,
}


class _PostgresConnection(psycopg.Connection[Any]):
    """Gives up on a frozen server, which enforces no timeout of its own while its host still answers."""

    # A little over the server's statement_timeout.
    patience: float | None = 12

    def wait(self, gen: Any, interval: float = 0.1, timeout: float | None = None) -> Any:
        try:
            return super().wait(gen, interval, timeout or self.patience)
        except psycopg.OperationalError:
            if self.pgconn.transaction_status == psycopg.pq.TransactionStatus.ACTIVE:
                self.close()
            raise


def engine_options(settings: Settings) -> dict[str, Any]:
    try:
        url = sa.make_url(settings.database_url)
    except (ValueError, sa.exc.ArgumentError):
        raise SettingsError("DATABASE_URL must be like postgresql://user:password@host:5432/name.") from None
    postgres_arguments = {name: value for name, value in _POSTGRES_TIMEOUTS.items() if name not in url.query}
    return {
        "isolation_level": "AUTOCOMMIT",
        # Parameters hold password hashes, and an error's text reaches the log.
        "hide_parameters": True,
        "pool_size": settings.database_pool_size,
        "max_overflow": 0,
        "pool_timeout": WAIT_SECONDS,
        "pool_use_lifo": True,
        "connect_args": {"timeout": WAIT_SECONDS} if settings.uses_sqlite else postgres_arguments,
    }


def prepare_engine(engine: sa.Engine) -> None:
    if engine.dialect.name == "sqlite":
        _create_private_file(Path(engine.url.database or ""))
        sa.event.listen(engine, "connect", _set_up_sqlite)
    else:
        sa.event.listen(engine, "do_connect", _connect_to_postgres)
        sa.event.listen(engine, "connect", _set_up_postgres)
        sa.event.listen(engine, "checkout", _discard_if_closed)


def lift_time_limits(connection: sa.Connection) -> None:
    """The connection is then unlike the others, so it never returns to the pool."""
    driver: Any = connection.connection.driver_connection
    connection.detach()
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("PRAGMA busy_timeout = 600000")
    else:
        connection.exec_driver_sql("SET statement_timeout = 0; SET idle_in_transaction_session_timeout = 0")
        driver.patience = None


def _create_private_file(path: Path) -> None:
    # Only when new: closing any descriptor of the file drops the locks this process holds on it.
    try:
        if not path.exists():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
    except OSError as error:
        raise SettingsError(
            f"DATA_DIR or DATABASE_URL names a place that cannot be written: {error}"
        ) from None


def _set_up_sqlite(connection: sqlite3.Connection, _record: object) -> None:
    _switch_to_wal(connection)
    # A rotation lost to a power cut would leave its client with a token that is ahead of the row.
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA secure_delete = FAST")


def _switch_to_wal(connection: sqlite3.Connection) -> None:
    # The busy timeout does not cover this switch, for which workers race on a new file.
    deadline = time.monotonic() + WAIT_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.02)


def _connect_to_postgres(
    _dialect: object, _record: object, arguments: Any, options: Any
) -> _PostgresConnection:
    return _PostgresConnection.connect(*arguments, **options)


def _set_up_postgres(connection: Any, _record: object) -> None:
    # The second limit frees the row locks of a node that vanished in mid-transaction.
    connection.execute("SET statement_timeout = '10s'; SET idle_in_transaction_session_timeout = '30s'")


def _discard_if_closed(connection: Any, _record: object, _proxy: object) -> None:
    """Notice a restarted server without a round trip: an idle socket is readable only once it is closed."""
    poller = select.poll()
    poller.register(connection.fileno(), select.POLLIN)
    if poller.poll(0):
        raise sa.exc.DisconnectionError("the server closed the connection")
