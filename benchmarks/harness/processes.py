"""Child processes that are always stopped again."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from benchmarks.harness.errors import BenchmarkError

LOOPBACK = "127.0.0.1"
REPOSITORY = Path(__file__).resolve().parents[2]
START_SECONDS = 60
STOP_SECONDS = 20


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def environment(settings: Mapping[str, str]) -> dict[str, str]:
    # Almost nothing is inherited, so that a DATABASE_URL in the caller's shell can never receive the load.
    inherited = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH") if name in os.environ}
    return {**inherited, "LANG": "C.UTF-8", "PYTHONPATH": str(REPOSITORY), **settings}


def output_of(command: Sequence[str], settings: Mapping[str, str] | None = None, **options: Any) -> str:
    result = subprocess.run(
        command, env=environment(settings or {}), capture_output=True, text=True, check=False, **options
    )
    if result.returncode:
        raise BenchmarkError(f"{' '.join(command)} failed:\n{result.stdout}{result.stderr}")
    return str(result.stdout)


@contextmanager
def running(
    command: Sequence[str],
    *,
    log: Path,
    is_ready: Callable[[psutil.Process], bool],
    settings: Mapping[str, str] | None = None,
    stop_signal: signal.Signals = signal.SIGTERM,
    **options: Any,
) -> Iterator[psutil.Process]:
    with log.open("wb") as output:
        child = subprocess.Popen(
            command,
            # Gunicorn puts a control socket in HOME, where servers would displace each other's.
            env=environment({"HOME": str(log.parent), **(settings or {})}),
            # Away from the checkout, whose .env file must not reach the product.
            cwd=log.parent,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
            **options,
        )
    try:
        process = psutil.Process(child.pid)
        deadline = time.monotonic() + START_SECONDS
        while not is_ready(process):
            if child.poll() is not None or time.monotonic() > deadline:
                raise BenchmarkError(f"{' '.join(command)} did not start:\n{log.read_text()[-3000:]}")
            time.sleep(0.05)
        yield process
    finally:
        _stop(child, stop_signal)


def _stop(child: subprocess.Popen[bytes], stop_signal: signal.Signals) -> None:
    child.send_signal(stop_signal)
    with suppress(subprocess.TimeoutExpired):
        child.wait(STOP_SECONDS)
    with suppress(ProcessLookupError):
        os.killpg(child.pid, signal.SIGKILL)
    child.wait()
