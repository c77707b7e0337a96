"""Revoked sessions in Redis: a copy of the database's record, believed only while it is known to be whole.

This keeps the copy in step with the database, and says when the database has to answer instead. The keys and
commands are in infra/redis/blacklist.py.
"""

import logging
import socket
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import sqlalchemy as sa

from authapp.domain.sessions import revocations
from authapp.infra import logs
from authapp.infra.database.connections import OUTAGES, Database
from authapp.infra.redis import blacklist as commands
from authapp.infra.redis.blacklist import Entries, Found, Keys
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


class Blacklist:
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
            missing = revocations.missing_from(connection, copy_id, now, commands.BATCH)
        if missing:
            commands.write(redis, keys, missing)
            with self._database.write() as connection:
                revocations.note_copied(connection, missing, copy_id)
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
