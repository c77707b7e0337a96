"""Revoked sessions in Redis: a copy of the database's record, believed only while it is known to be whole.

All entries are in one sorted set, so a flush or an eviction takes all of them or none. The set also holds
its *edition*, a random number filed under the server's run id. A marker key that lives a few seconds names
the edition that was last found complete. The two agree unless the set was lost, the server restarted (perhaps
from an old snapshot), or nobody has compared it with the database lately; and then the database answers.
"""

import logging
import secrets
import time
from contextlib import suppress
from itertools import islice

from authapp.domain.sessions import revocations
from authapp.domain.sessions.revocations import Entries
from authapp.infra import trace
from authapp.infra.database import Database
from authapp.infra.redis_link import (
    REDIS_ERRORS,
    Command,
    RedisConnection,
    RedisLink,
    RedisRefusal,
    RedisTimeout,
)

logger = logging.getLogger(__name__)

SYNC_INTERVAL_SECONDS = 1
# The longest that a revocation which could not be written to Redis can go unseen.
MARKER_SECONDS = 4
_PAUSE_SECONDS = 2
_QUIET_SECONDS = 30
_BATCH = 2000
# Above every entry's score (its expiry), so never trimmed, and exact in the double that Redis keeps.
_LOWEST_EDITION = 10**14


class Blacklist:
    def __init__(self, link: RedisLink, database: Database) -> None:
        self.link = link
        self._database = database
        # Installations that share a Redis must not vouch for each other's entries.
        prefix = f"authapp:{{{database.engine.url.database}}}"
        self._entries, self._marker, self._turn = (
            f"{prefix}:revoked",
            f"{prefix}:in-sync",
            f"{prefix}:syncing",
        )
        self._paused_until = float("-inf")

    def contains(self, session_id: str) -> bool | None:
        """None when Redis cannot be believed."""
        if (found := self._look_up(session_id)) is None:
            trace.note_redis_missed("read")
        return found

    def is_believed(self) -> bool:
        return self._look_up("") is not None

    def _look_up(self, session_id: str) -> bool | None:
        if time.monotonic() < self._paused_until:
            return None
        try:
            with self.link.connection() as redis:
                marker, (edition, entry) = redis.send(
                    ("GET", self._marker), ("ZMSCORE", self._entries, f"edition:{redis.run_id}", session_id)
                )
        except REDIS_ERRORS as error:
            self._pause(error)
            return None
        if marker is None or edition is None or float(marker) != float(edition):
            return None
        return entry is not None

    def add(self, entries: Entries) -> None:
        """Call after the commit. Ignores the pause, since other workers may be reading Redis again."""
        # Twice, because the first try may only find out that a pooled connection is stale.
        error = self._try_to_add(entries) and self._try_to_add(entries)
        # A frozen server may wake while its marker lives, to vouch for a list that lacks these entries.
        marker_dies_by = time.monotonic() + MARKER_SECONDS
        while isinstance(error, RedisTimeout) and time.monotonic() < marker_dies_by:
            if self.link.has_been_silent_for(MARKER_SECONDS):
                break
            error = self._try_to_add(entries)
        if isinstance(error, RedisRefusal):
            self._withdraw_marker()
        if error:
            trace.note_redis_missed("write")
            logger.warning(
                "A sign-out could not be written to Redis. It holds on every node within 5 seconds."
            )

    def _try_to_add(self, entries: Entries) -> Exception | None:
        try:
            with self.link.connection() as redis:
                self._write(redis, entries)
        except REDIS_ERRORS as error:
            self._pause(error)
            return error
        return None

    def _withdraw_marker(self) -> None:
        """A server that is out of memory still deletes."""
        with suppress(*REDIS_ERRORS), self.link.connection() as redis:
            redis.send(("DEL", self._marker))

    def sync_in_turn(self, now: float) -> None:
        """Sync, unless another worker just has."""
        try:
            with self.link.connection() as redis:
                (my_turn,) = redis.send(("SET", self._turn, 1, "NX", "PX", SYNC_INTERVAL_SECONDS * 900))
            if my_turn:
                self.sync(now)
        except REDIS_ERRORS as error:
            self._pause(error)

    def sync(self, now: float) -> None:
        """Copy in what the present edition lacks, then renew the marker."""
        with self.link.connection() as redis:
            edition = self._edition(redis)
            while True:
                # The marker's life counts from before the read, and by Redis's clock, not this node's.
                (seconds, microseconds), _ = redis.send(("TIME",), ("PEXPIRE", self._turn, 900))
                if self._copy_batch(redis, edition, now) < _BATCH:
                    break
            deadline = (int(seconds) + MARKER_SECONDS) * 1000 + int(microseconds) // 1000
            redis.send(
                ("SET", self._marker, edition, "PXAT", deadline), ("ZREMRANGEBYSCORE", self._entries, 0, now)
            )
        self._paused_until = float("-inf")

    def _edition(self, redis: RedisConnection) -> int:
        member, fresh = f"edition:{redis.run_id}", _LOWEST_EDITION + secrets.randbelow(_LOWEST_EDITION)
        _, edition = redis.send(
            ("ZADD", self._entries, "NX", fresh, member), ("ZSCORE", self._entries, member)
        )
        return int(float(edition or fresh))

    def _copy_batch(self, redis: RedisConnection, edition: int, now: float) -> int:
        with self._database.read() as connection:
            missing = revocations.missing_from(connection, edition, now, _BATCH)
        if missing:
            self._write(redis, missing)
            with self._database.write() as connection:
                revocations.mark_copied(connection, missing, edition)
        return len(missing)

    def _write(self, redis: RedisConnection, entries: Entries) -> None:
        remaining = iter(entries.items())
        while batch := list(islice(remaining, _BATCH)):
            command: Command = [
                "ZADD",
                self._entries,
                *(part for id_, until in batch for part in (until, id_)),
            ]
            redis.send(command)

    def _pause(self, error: Exception) -> None:
        is_news = time.monotonic() > self._paused_until + _QUIET_SECONDS
        if is_news:
            logger.warning("Redis failed, so the database answers until it is back: %s", error)
        self._paused_until = time.monotonic() + _PAUSE_SECONDS
