"""A throwaway Redis."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.harness.errors import BenchmarkError
from benchmarks.harness.processes import LOOPBACK, free_port, is_listening, running


def redis_program() -> str:
    program = shutil.which("redis-server")
    if program is None:
        raise BenchmarkError("redis-server was not found. Install it, or put it on PATH.")
    return program


@contextmanager
def throwaway_redis(folder: Path) -> Iterator[str]:
    """Yield the server's URL, without a database number."""
    port = free_port()
    command = [redis_program(), "--bind", LOOPBACK, "--port", str(port), "--save", ""]
    with running(command, log=folder / "redis.log", is_ready=lambda _: is_listening(port)):
        yield f"redis://{LOOPBACK}:{port}"
