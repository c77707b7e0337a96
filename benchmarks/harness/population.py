"""A database as it would be after long use, written with SQL because signing in a million times is too slow."""

import hashlib
import random
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import sqlalchemy as sa

from authapp.domain.tokens.refresh import RefreshToken, RefreshTokenCodec
from benchmarks.harness.accounts import cookie_chain
from benchmarks.harness.clients import Chain
from benchmarks.harness.errors import BenchmarkError

SESSIONS_PER_USER = 5
# A prime, so that ended sessions are shared among users instead of being all of a few users' sessions.
ENDED_ONE_IN = 11
SECRET_LENGTH = 43
SYNC_SECONDS = 120


@dataclass(frozen=True)
class Population:
    sessions: int

    @property
    def users(self) -> int:
        return self.sessions // SESSIONS_PER_USER

    def write(self, database: sa.Connection) -> None:
        values = {
            "now": time.time(),
            "sessions": self.sessions,
            "users": self.users,
            "ended_one_in": ENDED_ONE_IN,
        }
        # Skips the foreign key checks, which would take most of the time.
        database.exec_driver_sql("SET session_replication_role = replica; SET maintenance_work_mem = '512MB'")
        with _indexes_built_afterwards(database):
            _run_script(database, "population.sql", values)
        _settle(database)

    def scattered_chains(self, count: int, refresh_secret: str) -> list[Chain]:
        codec = RefreshTokenCodec([refresh_secret])
        live = [number for number in range(self.sessions) if number % ENDED_ONE_IN]
        return [_chain(number, codec) for number in random.Random(0).sample(live, count)]

    def scattered_user_ids(self, count: int) -> list[str]:
        return [_derived("user", number) for number in random.Random(0).sample(range(self.users), count)]


def write_history(database: sa.Connection, session_ids: list[str], count: int) -> None:
    """Gives the browser of each session `count` earlier ones. A server has to be running, to copy them to Redis."""
    _run_script(database, "history.sql", {"ids": session_ids, "count": count})
    deadline = time.monotonic() + SYNC_SECONDS
    while database.scalar(sa.text("SELECT count(*) FROM revocations WHERE copied_to = 0")):
        if time.monotonic() > deadline:
            raise BenchmarkError(f"The revocations did not reach Redis in {SYNC_SECONDS} seconds.")
        time.sleep(0.2)
    _settle(database)


def _run_script(database: sa.Connection, name: str, values: Mapping[str, object]) -> None:
    for statement in Path(__file__).with_name(name).read_text().split(";")[:-1]:
        database.execute(sa.text(statement), values)


def _settle(database: sa.Connection) -> None:
    # Otherwise PostgreSQL would do both in the middle of the rounds.
    database.exec_driver_sql("VACUUM ANALYZE")
    database.exec_driver_sql("CHECKPOINT")


def _chain(number: int, codec: RefreshTokenCodec) -> Chain:
    secret, device_id = (
        _derived(purpose, number).ljust(SECRET_LENGTH, "x") for purpose in ("secret", "device")
    )
    token = RefreshToken(_derived("session", number), 0, secret)
    return cookie_chain({"refresh_token": codec.encode(token), "device_id": device_id})


def _derived(purpose: str, number: int) -> str:
    return hashlib.md5(f"{purpose}{number}".encode(), usedforsecurity=False).hexdigest()


@contextmanager
def _indexes_built_afterwards(database: sa.Connection) -> Iterator[None]:
    indexes = database.exec_driver_sql(
        "SELECT indexname, indexdef FROM pg_indexes"
        " WHERE schemaname = 'public' AND indexname NOT IN (SELECT conname FROM pg_constraint)"
    ).all()
    for name, _ in indexes:
        database.exec_driver_sql(f'DROP INDEX "{name}"')
    yield
    for _, definition in indexes:
        database.exec_driver_sql(definition)
