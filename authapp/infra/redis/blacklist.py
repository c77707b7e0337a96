"""The blacklist as Redis holds it: its keys, and the commands that read and write them.

All entries are in one sorted set, so a flush or an eviction takes all of them or none. The set also holds its
*copy id*, a random number that is drawn anew for each of the server's terms as a primary. A *marker* key, which is
one installation's own and lives a few seconds, names the term and the copy id that were last found complete. They
agree unless the set was lost, the server restarted or changed its role, or nobody has compared the set with the
database lately. Only while they agree is Redis believed.
"""

import hashlib
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from itertools import islice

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

# For each session's id, when its entry is no longer needed.
Entries = Mapping[str, float]

BATCH = 2000
# The life of a marker, and so the longest that a revocation which could not be written to Redis can go unseen.
MARKER_SECONDS = 4
# The set's member that has the copy id as its score begins with this, in every release.
_COPY_ID = "edition:"
# Above every entry's score (its expiry), so never trimmed, and exact in the double that Redis keeps.
_LOWEST_COPY_ID = 10**14


@dataclass(frozen=True, slots=True)
class Keys:
    """An installation's names in Redis."""

    # Installations whose databases have one name share this set.
    entries: str
    # Nodes of version 0.1 name the set after DATABASE_URL. None where that is the same set.
    entries_by_url: str | None
    marker: str
    # Held by the worker whose turn it is to sync.
    turn: str
    installation: str

    @classmethod
    def of(cls, database_name: str, name_in_url: str | None, identity: object) -> "Keys":
        """`identity` is whatever tells this database from another of the same name."""
        installation = hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
        prefix, by_url = (f"authapp:{{{each}}}" for each in (database_name, name_in_url))
        return cls(
            entries=f"{prefix}:revoked",
            entries_by_url=f"{by_url}:revoked" if by_url != prefix else None,
            marker=f"{prefix}:in-sync:{installation}",
            turn=f"{prefix}:syncing:{installation}",
            installation=installation,
        )

    @property
    def sets(self) -> list[str]:
        return [self.entries, self.entries_by_url] if self.entries_by_url else [self.entries]

    def own(self, session_id: str) -> str:
        """The entry which says that it was this installation that revoked the session."""
        return f"{self.installation}:{session_id}"


class Found(Enum):
    NOTHING = auto()
    OURS = auto()
    # From an older node, or from a copy of this installation that has the same session ids.
    ANOTHERS = auto()


def look_up(redis: RedisConnection, keys: Keys, session_id: str, *more: str) -> Found | None:
    """Look for a session's entry, and any others, in one round trip. None unless the server is believed."""
    marker, (copy_id, own, *anyones), *by_url, replication = redis.send(
        # GETEX counts as a write, so a server that turns sign-outs away refuses this as well.
        ("GETEX", keys.marker),
        ("ZMSCORE", keys.entries, _COPY_ID + redis.run_id, keys.own(session_id), session_id, *more),
        *([("ZMSCORE", keys.entries_by_url, session_id, *more)] if keys.entries_by_url else ()),
        REPLICATION,
        often=True,
    )
    term = redis.term(replication)
    if not copy_id or marker != f"{term} {int(float(copy_id))}".encode():
        return None
    if own:
        return Found.OURS
    return Found.ANOTHERS if any(anyones) or any(map(any, by_url)) else Found.NOTHING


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


def write_or_discredit(
    server: RedisServer, keys: Keys, entries: Entries, committed_at: float, *, may_be_replica: bool = False
) -> Exception | None:
    """Write the entries, and return the error if that fails. The server's copy is then made to count as incomplete.

    `committed_at` is when the database took them, by `time.monotonic`.
    """
    try_once = partial(_try_to_write, server, keys, entries, may_be_replica)
    # Twice, because the first try may only find out that a pooled connection is stale.
    error = try_once() and try_once()
    # A frozen server may wake while its marker lives, to vouch for a list that lacks these entries.
    while isinstance(error, RedisTimeout) and time.monotonic() < committed_at + MARKER_SECONDS:
        if server.has_been_silent_for(MARKER_SECONDS):
            break
        error = try_once()
    if isinstance(error, RedisRefusal):
        # A server that is out of memory still deletes.
        with suppress(*REDIS_ERRORS), server.connection() as redis:
            redis.send(*map(_removal_of_copy_ids, keys.sets))
    return error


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


def take_turn(redis: RedisConnection, keys: Keys, seconds: float) -> bool:
    """Claim the next sync. False if another worker has, within a little less than `seconds`."""
    return bool(*redis.send(("SET", keys.turn, 1, "NX", "PX", int(seconds * 900))))


def sync(redis: RedisConnection, keys: Keys, now: float, copy_batch: Callable[[int], int]) -> None:
    """Drop the expired entries, have the set filled, and renew the marker.

    `copy_batch` is given the copy id. It writes up to BATCH entries that this copy lacks, and says how many.
    """
    *_, replication = redis.send(*(("ZREMRANGEBYSCORE", key, 0, now) for key in keys.sets), REPLICATION)
    term = redis.term(replication)
    copy_id = _copy_id_for(redis, keys, term)
    while True:
        # The marker's life counts from before the database is read, and by Redis's clock, not this node's.
        (seconds, microseconds), _ = redis.send(("TIME",), ("PEXPIRE", keys.turn, 900))
        if copy_batch(copy_id) < BATCH:
            break
    deadline = (int(seconds) + MARKER_SECONDS) * 1000 + int(microseconds) // 1000
    redis.send(("SET", keys.marker, f"{term} {copy_id}", "PXAT", deadline))


def _copy_id_for(redis: RedisConnection, keys: Keys, term: str) -> int:
    """The term's copy id, drawn now if it has none. It is filed under the run id too, where look-ups find it."""
    of_term, of_run = _COPY_ID + term, _COPY_ID + redis.run_id
    (scores,) = redis.send(("ZMSCORE", keys.entries, of_term, of_run))
    if scores[0] and scores[0] == scores[1]:
        return int(float(scores[0]))
    fresh = _LOWEST_COPY_ID + secrets.randbelow(_LOWEST_COPY_ID)
    redis.send(_removal_of_copy_ids(keys.entries), ("ZADD", keys.entries, fresh, of_term, fresh, of_run))
    return fresh


def _removal_of_copy_ids(key: str) -> Command:
    return ("ZREMRANGEBYSCORE", key, _LOWEST_COPY_ID, "+inf")
