"""The place a scenario runs in: a folder, PostgreSQL, Redis, and whatever it starts on them."""

import itertools
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.harness.postgres import Postgres, throwaway_postgres
from benchmarks.harness.redis_server import throwaway_redis


@dataclass(frozen=True)
class Bench:
    folder: Path
    postgres: Postgres
    redis_url: str
    cleanup: ExitStack
    redis_databases: Iterator[int] = field(default_factory=itertools.count)

    def unused_redis_database(self) -> str:
        return f"{self.redis_url}/{next(self.redis_databases)}"


@contextmanager
def fresh_bench() -> Iterator[Bench]:
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="authapp-bench-")))
        postgres = cleanup.enter_context(throwaway_postgres())
        redis_url = cleanup.enter_context(throwaway_redis(folder))
        yield Bench(folder, postgres, redis_url, cleanup)
