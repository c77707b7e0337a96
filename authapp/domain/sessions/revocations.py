"""The record of ended sessions whose access tokens may still be about, and the blacklist, which is its copy in Redis.

The copy is believed only while it is known to be whole. Otherwise the database answers. The keys and commands are in
infra/redis/blacklist.py.
"""

import logging
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import sqlalchemy as sa

from authapp.domain import sessions
from authapp.infra import logs
from authapp.infra.clock import MAX_SKEW
from authapp.infra.database.connections import OUTAGES, Condition, Database, Moment, metadata
from authapp.infra.database.hot_statement import HotStatement, hot_insert
from authapp.infra.redis import blacklist as commands
from authapp.infra.redis.blacklist import Entries as Entries
from authapp.infra.redis.blacklist import Found, Keys
from authapp.infra.redis.group import RedisGroup
from authapp.infra.redis.server import REDIS_ERRORS, RedisConnection, RedisTimeout

logger = logging.getLogger(__name__)

SYNC_INTERVAL_SECONDS = 1
# After a failure, look-ups leave Redis alone for this long.
_PAUSE_SECONDS = 2
# A failure is logged only if there was none for this long.
_QUIET_SECONDS = 30
# The start time tells a server from a clone of its disk, which has the same system identifier.
_WHICH_DATABASE = sa.text(
    "SELECT datname, oid, CAST(extract(epoch FROM pg_postmaster_start_time()) AS text) "
    "FROM pg_catalog.pg_database WHERE datname = current_database()"
)

# It has no foreign key: a revocation has to outlive a deleted user and a cleaned-up session.
table = sa.Table(
    "revocations",
    metadata,
    sa.Column("session_id", sa.Text, primary_key=True),
    sa.Column("expires_at", Moment, nullable=False),
    # The id of the copy in Redis that is known to hold this entry.
    sa.Column("copied_to", sa.BigInteger, nullable=False, server_default="0", index=True),
)

# A request can die between its commit and its write to Redis, so the next one writes its revocations again. Within
# seconds a sync has done that, or Redis is no longer believed. So a sign-out looks back only this many seconds,
# which allows for a slow transaction, and a sign-in only this many of its browser's sessions.
_LOOK_BACK_SECONDS = 60 + MAX_SKEW
_LOOK_BACK_SESSIONS = 10

_ADD = hot_insert(table, [table.c.session_id, table.c.expires_at])
# A subquery and not a join, for which the database might choose to go through everyone's revocations.
_EXPIRY = sa.select(table.c.expires_at).where(table.c.session_id == sessions.table.c.id)
_OF_SESSIONS = sa.select(sessions.table.c.id, _EXPIRY.scalar_subquery())
_UNCOPIED_IN_BROWSER = HotStatement(
    sessions.newest_in_browser(_LOOK_BACK_SESSIONS).with_only_columns(
        # The addition keeps the database off the index of `copied_to`.
        sessions.table.c.id,
        _EXPIRY.where(table.c.copied_to + 0 == 0).scalar_subquery(),
    )
)


def add(connection: sa.Connection, ended: Sequence[sessions.Session], now: float) -> Entries:
    """Record the ended sessions that may have unexpired access tokens. Returns the blacklist's entries."""
    entries = {
        each.id: each.access_expires_at + 2 * MAX_SKEW
        for each in ended
        if each.access_expires_at > now - MAX_SKEW
    }
    _ADD.run_many(connection, [{"session_id": name, "expires_at": until} for name, until in entries.items()])
    return entries


def of_sessions(connection: sa.Connection, condition: Condition) -> Entries:
    return {name: until for name, until in connection.execute(_OF_SESSIONS.where(condition)) if until}


def ended_lately(now: float) -> Condition:
    """The sessions whose revocations a sign-out writes again."""
    return sessions.table.c.ended_at > now - _LOOK_BACK_SECONDS


def uncopied_in_browser(connection: sa.Connection, device_digest: str) -> Entries:
    """The browser's latest revocations that no sync of the blacklist has yet come to."""
    rows = _UNCOPIED_IN_BROWSER.run(connection, {"digest": device_digest})
    return {name: until for name, until in rows if until}


def _missing_from(connection: sa.Connection, copy_id: int, now: float, limit: int) -> Entries:
    """The unexpired revocations that this copy in Redis is not known to hold."""
    # Two ranges, because "not equal" cannot use the index.
    elsewhere = (table.c.copied_to < copy_id) | (table.c.copied_to > copy_id)
    query = sa.select(table.c.session_id, table.c.expires_at).where(elsewhere, table.c.expires_at > now)
    return dict(connection.execute(query.limit(limit)).all())


def _note_copied(connection: sa.Connection, entries: Entries, copy_id: int) -> None:
    connection.execute(table.update().where(table.c.session_id.in_(list(entries))).values(copied_to=copy_id))


class Blacklist:
    """Keeps the copy in Redis in step with the record, and looks sessions up in it."""

    def __init__(self, redis: RedisGroup, database: Database) -> None:
        self.redis, self._database = redis, database
        self._keys: Keys | None = None
        self._keys_read_at = self._paused_until = float("-inf")

    def contains(self, session_id: str) -> bool | None:
        """Whether the session has been revoked, or None if the database has to answer."""
        found = self._look_up(session_id)
        if found is None or found is Found.ANOTHERS:
            self._note_miss()
            return None
        return found is Found.OURS

    def lacks(self, session_id: str, other_entry: str) -> bool:
        """Whether Redis is believed and has neither entry. If not, ask the database."""
        if (found := self._look_up(session_id, other_entry)) is None:
            self._note_miss()
        return found is Found.NOTHING

    def is_believed(self) -> bool:
        with suppress(*OUTAGES):
            return self._look_up("") is not None
        return False

    def add(self, entries: Entries) -> None:
        """Write entries that the database has committed. Even in a pause, since other workers may be reading."""
        keys, committed_at = self.keys(), time.monotonic()
        try:
            primary, *others = self.redis.members()
        except REDIS_ERRORS as error:
            self._pause(error)
            _report_missed_write()
            return
        write = partial(commands.write_or_discredit, keys=keys, entries=entries, committed_at=committed_at)
        if failure := write(primary):
            self._pause(failure)
        # In a failover two servers act as the primary for a while, and each may have readers.
        failures = [write(server, may_be_replica=True) for server in others]
        if failure or any(isinstance(each, RedisTimeout) for each in failures):
            _report_missed_write()

    def sync_in_turn(self, now: float) -> None:
        """Sync, unless another worker just has."""
        keys = self._keys or self._read_keys()
        self.redis.follow_failover()
        try:
            with self.redis.connection() as redis:
                is_my_turn = commands.take_turn(redis, keys, SYNC_INTERVAL_SECONDS)
            if is_my_turn:
                self.sync(now)
        except REDIS_ERRORS as error:
            self._pause(error)

    def sync(self, now: float) -> None:
        """Copy from the database what Redis lacks, so that it is believed for a few seconds more."""
        keys = self._read_keys()
        self.redis.follow_failover()
        with self.redis.connection() as redis:
            commands.sync(redis, keys, now, partial(self._copy_batch, redis, keys, now))
        self._paused_until = float("-inf")

    def keys(self) -> Keys:
        """This installation's keys. While the database is out, keys that take writes and are never believed."""
        with suppress(*OUTAGES):
            return self._keys or self._read_keys()
        name = self._database.engine.url.database
        return Keys.of(name or "", name, None)

    def _read_keys(self) -> Keys:
        """Ask the database which one it is, since the keys must be the same on every node and no other's.

        Nothing stored can say that: a staging copy has the same rows, and may have the same secrets. Nor can
        DATABASE_URL, since nodes may reach one database by several names.
        """
        self._keys_read_at = time.monotonic()
        database, name_in_url = self._database, self._database.engine.url.database
        if database.is_sqlite:
            path = Path(name_in_url or "").resolve()
            self._keys = Keys.of(str(path), name_in_url, _which_file(path))
        else:
            with database.read() as connection:
                name, *which = connection.execute(_WHICH_DATABASE).one()
            self._keys = Keys.of(name, name_in_url, (*which, database.schema))
        return self._keys

    def _look_up(self, session_id: str, *more: str) -> Found | None:
        if time.monotonic() < self._paused_until:
            return None
        keys = self._keys or self._read_keys()
        try:
            with self.redis.connection() as redis:
                if found := commands.look_up(redis, keys, session_id, *more):
                    return found
        except REDIS_ERRORS as error:
            self._pause(error)
        self.redis.follow_failover()
        return None

    def _note_miss(self) -> None:
        logs.trace().redis_missed = "read"
        if time.monotonic() - self._keys_read_at >= SYNC_INTERVAL_SECONDS:
            # After a restart of the database server, the marker is under another name.
            self._read_keys()

    def _copy_batch(self, redis: RedisConnection, keys: Keys, now: float, copy_id: int) -> int:
        with self._database.read() as connection:
            missing = _missing_from(connection, copy_id, now, commands.BATCH)
        if missing:
            commands.write(redis, keys, missing)
            with self._database.write() as connection:
                _note_copied(connection, missing, copy_id)
        return len(missing)

    def _pause(self, error: Exception) -> None:
        if time.monotonic() > self._paused_until + _QUIET_SECONDS:
            logger.warning("Redis failed, so the database answers until it is back: %s", error)
        self._paused_until = time.monotonic() + _PAUSE_SECONDS
        self.redis.doubt_primary()


def _which_file(path: Path) -> tuple[object, ...]:
    """What tells a SQLite file from a copy of it that has the same path, on another machine."""
    machine = socket.gethostname()
    with suppress(OSError):
        # Containers that share a file have different host names, and ones that do not may have the same.
        machine = Path("/proc/sys/kernel/random/boot_id").read_text("ascii")
    with suppress(OSError):
        status = path.stat()
        return machine, status.st_dev, status.st_ino
    return machine, str(path)


def _report_missed_write() -> None:
    logs.trace().redis_missed = "write"
    logger.warning("A sign-out could not be written to Redis. It holds on every node within 5 seconds.")
