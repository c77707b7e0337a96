"""Connections to SQLite."""

import contextlib
import os
import sqlite3
import sys
import time
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from authapp.errors import DatabaseUnusable, SettingsError
from authapp.private_files import ensure_private_file

if sys.platform == "win32":
    from authapp.private_files import ensure_file_like

BUSY_SECONDS = 5


class _Connection(sqlite3.Connection):
    """A connection that first closes those to its file which this process has inherited through a fork.

    A child inherits SQLite's notes of the locks that it holds, but not the locks. While the notes last, its new
    connections take no locks either, and what they write can be lost.
    """

    def __init__(self, path: str, **options: Any) -> None:
        self.path, self.pid, self.is_in_use = path, os.getpid(), True
        for reference in _open.valuerefs():
            if (other := reference()) and other.path == path and other.pid != self.pid:
                # Closing it could wait for ever on that thread, or undo its part of the shared log.
                if other.is_in_use:
                    raise DatabaseUnusable(
                        "This process was forked while another thread was using the SQLite file, and cannot use "
                        "it safely. Fork before the first request, start processes with `spawn`, or use PostgreSQL."
                    )
                other.close()
        super().__init__(path, **options)
        _open[id(self)] = self

    def close(self) -> None:
        super().close()
        _open.pop(id(self), None)


_open = weakref.WeakValueDictionary[int, _Connection]()


def engine_options(_url: sa.URL) -> dict[str, Any]:
    return {"connect_args": {"timeout": BUSY_SECONDS, "factory": _Connection}}


def prepare_engine(engine: sa.Engine, is_testing: Callable[[], bool]) -> None:
    create_private_file(Path(engine.url.database or ""))
    sa.event.listen(engine, "connect", lambda connection, _record: _set_up(connection, is_testing()))
    sa.event.listen(engine, "checkout", partial(_note_use, True))
    sa.event.listen(engine, "checkin", partial(_note_use, False))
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


def dump(connection: sa.Connection) -> list[str]:
    """The statements that make the same tables and rows in an empty file."""
    driver: Any = connection.connection.dbapi_connection
    return [each for each in driver.iterdump() if each not in ("BEGIN TRANSACTION;", "COMMIT;")]


def create_private_file(path: Path) -> None:
    # Only when new: closing any descriptor of the file drops the locks this process holds on it.
    try:
        if not path.exists():
            ensure_private_file(path)
    except OSError as error:
        raise SettingsError(
            f"DATA_DIR or DATABASE_URL names a place that cannot be written: {error}"
        ) from None


def _note_use(is_in_use: bool, connection: _Connection | None, *_others: object) -> None:
    if connection:
        connection.is_in_use = is_in_use


def _set_up(connection: sqlite3.Connection, is_testing: bool) -> None:
    # A rotation lost to a power cut would leave its client with a token that is ahead of the row.
    # A test need not outlast one, and would spend much of its time waiting for the disk.
    connection.execute(f"PRAGMA synchronous = {'OFF' if is_testing else 'FULL'}")
    _switch_to_wal(connection)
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
