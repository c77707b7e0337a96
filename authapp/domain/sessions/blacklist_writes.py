"""Put entries and editions into the blacklist's set on one server."""

import secrets
import time
from contextlib import suppress
from functools import partial
from itertools import islice

from authapp.domain.sessions.blacklist_keys import Keys
from authapp.domain.sessions.revocations import Entries
from authapp.infra.redis.server import (
    REDIS_ERRORS,
    REPLICATION,
    RedisConnection,
    RedisRefusal,
    RedisServer,
    RedisTimeout,
    is_primary,
)
from authapp.infra.redis.wire import Command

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
