"""Connections to SQLite."""

import contextlib
import sqlite3
import sys
import time
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from authapp.errors import SettingsError
from authapp.private_files import ensure_private_file

if sys.platform == "win32":
    from authapp.private_files import ensure_file_like

BUSY_SECONDS = 5


def engine_options(_url: sa.URL) -> dict[str, Any]:
    return {"connect_args": {"timeout": BUSY_SECONDS}}


def prepare_engine(engine: sa.Engine) -> None:
    create_private_file(Path(engine.url.database or ""))
    sa.event.listen(engine, "connect", _set_up)
    if sys.platform == "win32":

        @sa.event.listens_for(engine, "do_connect")
        def create_side_files(*_arguments: object) -> None:
            """SQLite gives its log the database's permissions on Unix, but the folder's on Windows."""
            path = Path(engine.url.database or "")
            for ending in ("-wal", "-shm"):
                with contextlib.suppress(OSError):
                    ensure_file_like(path.with_name(path.name + ending), path)


def begin(connection: sa.Connection) -> None:
    # A transaction that starts as a reader fails at once, busy timeout or not, when it finds another
    # writer ahead of it. IMMEDIATE takes the write lock first, and waits for it.
    connection.exec_driver_sql("BEGIN IMMEDIATE")


def begin_migration(connection: sa.Connection) -> None:
    """Begin a transaction that waits long for its turn, and in which tables can be rebuilt."""
    # The connection is then unlike the others, so it never returns to the pool.
    connection.detach()
    connection.exec_driver_sql("PRAGMA busy_timeout = 600000")
    # SQLite alters a table by rebuilding it, and the drop would cascade to its children.
    connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
    begin(connection)


def create_private_file(path: Path) -> None:
    # Only when new: closing any descriptor of the file drops the locks this process holds on it.
    try:
        if not path.exists():
            ensure_private_file(path)
    except OSError as error:
        raise SettingsError(
            f"DATA_DIR or DATABASE_URL names a place that cannot be written: {error}"
        ) from None


def _set_up(connection: sqlite3.Connection, _record: object) -> None:
    _switch_to_wal(connection)
    # A rotation lost to a power cut would leave its client with a token that is ahead of the row.
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA secure_delete = FAST")


def _switch_to_wal(connection: sqlite3.Connection) -> None:
    # The busy timeout does not cover this switch, for which workers race on a new file.
    deadline = time.monotonic() + BUSY_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.02)
