"""The blacklist's names in Redis, which must be the same on every node and tell installations apart.

Nothing stored can do that, since a staging copy has the same rows and may have the same secrets. Nor can
DATABASE_URL, since nodes may reach one database by several names. So the database server is asked.

Put entries and editions into the blacklist's set on one server.

Revoked sessions in Redis: a copy of the database's record, believed only while it is known to be whole.

All entries are in one sorted set, so a flush or an eviction takes all of them or none. The set also holds
its *edition*, a random number that is drawn anew for each of the server's terms as a primary. A marker key,
which is this installation's own and lives a few seconds, names the term and the edition that were last found
complete. They agree unless the set was lost, the server restarted or changed its role, or nobody has compared
the set with the database lately; and then the database answers.
"""

import hashlib
import logging
import secrets
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from itertools import islice
from pathlib import Path

import sqlalchemy as sa

from authapp.domain.sessions import revocations
from authapp.domain.sessions.revocations import Entries
from authapp.infra import logs
from authapp.infra.database.connections import OUTAGES, Database
from authapp.infra.redis.link import RedisLink
from authapp.infra.redis.server import (
    REDIS_ERRORS,
    REPLICATION,
    Command,
    RedisConnection,
    RedisRefusal,
    RedisServer,
    RedisTimeout,
    is_primary,
)

# The start time tells a server from a clone of its disk, which has the same system identifier.
_WHICH_DATABASE = sa.text(
    "SELECT datname, oid, CAST(extract(epoch FROM pg_postmaster_start_time()) AS text) "
    "FROM pg_catalog.pg_database WHERE datname = current_database()"
)


@dataclass(frozen=True, slots=True)
class Keys:
    # Installations whose databases have one name share this set.
    entries: str
    # Nodes of version 0.1 name the set after DATABASE_URL. None where that is the same set.
    entries_by_url: str | None
    marker: str
    turn: str
    installation: str

    @property
    def sets(self) -> list[str]:
        return [self.entries, self.entries_by_url] if self.entries_by_url else [self.entries]

    def own(self, session_id: str) -> str:
        """The entry which says that it was this installation that revoked the session."""
        return f"{self.installation}:{session_id}"


def keys_of(database: Database) -> Keys:
    if database.is_sqlite:
        path = Path(database.engine.url.database or "").resolve()
        return _keys(database, str(path), _which_file(path))
    with database.read() as connection:
        name, *which = connection.execute(_WHICH_DATABASE).one()
    return _keys(database, name, (*which, database.schema))


def keys_without(database: Database) -> Keys:
    """For when it is out. Nobody vouches under these, but what is written under them is seen."""
    return _keys(database, database.engine.url.database or "", None)


def _keys(database: Database, name: str, identity: object) -> Keys:
    installation = hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
    prefix, by_url = (f"authapp:{{{each}}}" for each in (name, database.engine.url.database))
    return Keys(
        entries=f"{prefix}:revoked",
        entries_by_url=f"{by_url}:revoked" if by_url != prefix else None,
        marker=f"{prefix}:in-sync:{installation}",
        turn=f"{prefix}:syncing:{installation}",
        installation=installation,
    )


def _which_file(path: Path) -> tuple[object, ...]:
    machine = socket.gethostname()
    with suppress(OSError):
        # Containers that share a file have different host names, and ones that do not may have the same.
        machine = Path("/proc/sys/kernel/random/boot_id").read_text()
    with suppress(OSError):
        status = path.stat()
        return machine, status.st_dev, status.st_ino
    return machine, str(path)


BATCH = 2000
# Above every entry's score (its expiry), so never trimmed, and exact in the double that Redis keeps.
_LOWEST_EDITION = 10**14


def write(redis: RedisConnection, keys: Keys, entries: Entries) -> None:
    remaining = iter(entries.items())
    while batch := list(islice(remaining, BATCH)):
        plain = [part for id_, until in batch for part in (until, id_)]
        own = [part for id_, until in batch for part in (until, keys.own(id_))]
        # GT, so that a copy of this installation cannot shorten an entry's life.
        commands: list[Command] = [("ZADD", keys.entries, "GT", *plain, *own)]
        if keys.entries_by_url:
            commands.append(("ZADD", keys.entries_by_url, "GT", *plain))
        redis.send(*commands)


def insist(
    keys: Keys,
    entries: Entries,
    marker_dies_by: float,
    marker_seconds: float,
    server: RedisServer,
    *,
    may_be_replica: bool = False,
) -> Exception | None:
    """Write the entries, or see to it that the server is not believed without them. Returns what failed."""
    try_once = partial(_try_to_write, server, keys, entries, may_be_replica)
    # Twice, because the first try may only find out that a pooled connection is stale.
    error = try_once() and try_once()
    # A frozen server may wake while its marker lives, to vouch for a list that lacks these entries.
    while isinstance(error, RedisTimeout) and time.monotonic() < marker_dies_by:
        if server.has_been_silent_for(marker_seconds):
            break
        error = try_once()
    if isinstance(error, RedisRefusal):
        # A server that is out of memory still deletes.
        with suppress(*REDIS_ERRORS), server.connection() as redis:
            redis.send(*map(_removal_of_editions, keys.sets))
    return error


def edition_for(redis: RedisConnection, keys: Keys, term: str) -> int:
    """It is filed under the run id too, where checks and nodes of version 0.1 look for it."""
    of_term, of_run = f"edition:{term}", f"edition:{redis.run_id}"
    (scores,) = redis.send(("ZMSCORE", keys.entries, of_term, of_run))
    if scores[0] and scores[0] == scores[1]:
        return int(float(scores[0]))
    fresh = _LOWEST_EDITION + secrets.randbelow(_LOWEST_EDITION)
    redis.send(_removal_of_editions(keys.entries), ("ZADD", keys.entries, fresh, of_term, fresh, of_run))
    return fresh


def _try_to_write(
    server: RedisServer, keys: Keys, entries: Entries, may_be_replica: bool
) -> Exception | None:
    try:
        with server.connection() as redis:
            # A replica needs nothing: once promoted, it is filled from the database before it is believed.
            if not may_be_replica or is_primary(*redis.send(REPLICATION)):
                write(redis, keys, entries)
    except REDIS_ERRORS as error:
        return error
    return None


def _removal_of_editions(key: str) -> Command:
    return ("ZREMRANGEBYSCORE", key, _LOWEST_EDITION, "+inf")


logger = logging.getLogger(__name__)

SYNC_INTERVAL_SECONDS = 1
# The longest that a revocation which could not be written to Redis can go unseen.
MARKER_SECONDS = 4
_PAUSE_SECONDS = 2
_QUIET_SECONDS = 30


class _Found(Enum):
    NOTHING = auto()
    OURS = auto()
    ANOTHERS = auto()


class Blacklist:
    def __init__(self, link: RedisLink, database: Database) -> None:
        self.link = link
        self._database = database
        self._keys: Keys | None = None
        self._keys_read_at = self._paused_until = float("-inf")

    def contains(self, session_id: str) -> bool | None:
        """None when the database has to answer."""
        found = self._look_up(session_id)
        # Another's entry may be from an older node, or from a copy with the same session ids.
        if found is None or found is _Found.ANOTHERS:
            self._note_miss()
            return None
        return found is _Found.OURS

    def lacks(self, session_id: str, other_entry: str) -> bool:
        """True only if Redis is believed and has neither. Otherwise ask the database."""
        if (found := self._look_up(session_id, other_entry)) is None:
            self._note_miss()
        return found is _Found.NOTHING

    def is_believed(self) -> bool:
        with suppress(*OUTAGES):
            return self._look_up("") is not None
        return False

    def keys(self) -> Keys:
        """Does not raise while the database is out."""
        with suppress(*OUTAGES):
            return self._keys or self._read_keys()
        return keys_without(self._database)

    def _read_keys(self) -> Keys:
        self._keys_read_at = time.monotonic()
        self._keys = keys_of(self._database)
        return self._keys

    def _note_miss(self) -> None:
        logs.trace().redis_missed = "read"
        if time.monotonic() - self._keys_read_at >= SYNC_INTERVAL_SECONDS:
            # After a restart of the database server, the marker is under another name.
            self._read_keys()

    def _look_up(self, session_id: str, *more: str) -> _Found | None:
        """None unless Redis is believed."""
        if time.monotonic() < self._paused_until:
            return None
        keys, entries = self._keys or self._read_keys(), (session_id, *more)
        try:
            with self.link.connection() as redis:
                marker, (edition, own, *anyones), *by_url, replication = redis.send(
                    # GETEX counts as a write, so a server that turns sign-outs away refuses this as well.
                    ("GETEX", keys.marker),
                    ("ZMSCORE", keys.entries, f"edition:{redis.run_id}", keys.own(session_id), *entries),
                    *([("ZMSCORE", keys.entries_by_url, *entries)] if keys.entries_by_url else ()),
                    REPLICATION,
                    often=True,
                )
                term = redis.term(replication)
            if edition and marker == _vouching_for(term, int(float(edition))):
                if own:
                    return _Found.OURS
                return _Found.ANOTHERS if any(anyones) or any(map(any, by_url)) else _Found.NOTHING
        except REDIS_ERRORS as error:
            self._pause(error)
        self.link.follow_failover()
        return None

    def add(self, entries: Entries) -> None:
        """Call after the commit. Ignores the pause, since other workers may be reading Redis again."""
        keys, marker_dies_by = self.keys(), time.monotonic() + MARKER_SECONDS
        try:
            primary, *others = self.link.group()
        except REDIS_ERRORS as error:
            self._pause(error)
            _report_missed_write()
            return
        write = partial(insist, keys, entries, marker_dies_by, MARKER_SECONDS)
        if failure := write(primary):
            self._pause(failure)
        # In a failover two servers act as the primary for a while, and each may have readers.
        failures = [write(server, may_be_replica=True) for server in others]
        if failure or any(isinstance(each, RedisTimeout) for each in failures):
            _report_missed_write()

    def sync_in_turn(self, now: float) -> None:
        """Sync, unless another worker just has."""
        turn = (self._keys or self._read_keys()).turn
        self.link.follow_failover()
        try:
            with self.link.connection() as redis:
                (my_turn,) = redis.send(("SET", turn, 1, "NX", "PX", SYNC_INTERVAL_SECONDS * 900))
            if my_turn:
                self.sync(now)
        except REDIS_ERRORS as error:
            self._pause(error)

    def sync(self, now: float) -> None:
        """Copy in what the present edition lacks, then renew the marker."""
        keys = self._read_keys()
        self.link.follow_failover()
        with self.link.connection() as redis:
            *_, replication = redis.send(
                *(("ZREMRANGEBYSCORE", key, 0, now) for key in keys.sets), REPLICATION
            )
            term = redis.term(replication)
            edition = edition_for(redis, keys, term)
            while True:
                # The marker's life counts from before the read, and by Redis's clock, not this node's.
                (seconds, microseconds), _ = redis.send(("TIME",), ("PEXPIRE", keys.turn, 900))
                if self._copy_batch(redis, keys, edition, now) < BATCH:
                    break
            deadline = (int(seconds) + MARKER_SECONDS) * 1000 + int(microseconds) // 1000
            redis.send(("SET", keys.marker, _vouching_for(term, edition).decode(), "PXAT", deadline))
        self._paused_until = float("-inf")

    def _copy_batch(self, redis: RedisConnection, keys: Keys, edition: int, now: float) -> int:
        with self._database.read() as connection:
            missing = revocations.missing_from(connection, edition, now, BATCH)
        if missing:
            write(redis, keys, missing)
            with self._database.write() as connection:
                revocations.mark_copied(connection, missing, edition)
        return len(missing)

    def _pause(self, error: Exception) -> None:
        is_news = time.monotonic() > self._paused_until + _QUIET_SECONDS
        if is_news:
            logger.warning("Redis failed, so the database answers until it is back: %s", error)
        self._paused_until = time.monotonic() + _PAUSE_SECONDS
        self.link.doubt_primary()


def _vouching_for(term: str, edition: int) -> bytes:
    return f"{term} {edition}".encode()


def _report_missed_write() -> None:
    logs.trace().redis_missed = "write"
    logger.warning("A sign-out could not be written to Redis. It holds on every node within 5 seconds.")
