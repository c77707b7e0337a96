"""Keep a flood of sign-ins from taking every core and thread away from refresh and verify."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import TypeVar

from authapp.errors import Refusal

T = TypeVar("T")

# Per worker. The server runs more threads than this, so that some are always free for other requests.
MAX_ADMITTED = 32
_LONGEST_WAIT_SECONDS = 20
# A third of another thread's share of a busy core: enough to give way, and too little to starve.
_NICENESS = 5


class Gate:
    """Lets a few hashes run at once and a burst wait its turn, and refuses the rest at once."""

    def __init__(self, running: int) -> None:
        self._admitted = threading.Semaphore(MAX_ADMITTED)
        self._running = threading.Semaphore(running)

    def run(self, hashing: Callable[[], T]) -> T:
        with _holding(self._admitted, 0), _holding(self._running, _LONGEST_WAIT_SECONDS):
            # A thread of its own, because one that has lowered its priority may not raise it again.
            # Not an executor's, which refuses work once a host's main thread has returned.
            outcome: Future[T] = Future()
            threading.Thread(target=_run_at_low_priority, args=(hashing, outcome), daemon=True).start()
            return outcome.result()


def _run_at_low_priority(hashing: Callable[[], T], outcome: Future[T]) -> None:
    try:
        _give_way()
        outcome.set_result(hashing())
    except BaseException as error:
        outcome.set_exception(error)


def _give_way() -> None:
    # Elsewhere, and under gevent, this would slow the whole process.
    if sys.platform == "linux" and threading.get_native_id() != os.getpid():
        with suppress(OSError):
            os.nice(_NICENESS)


@contextmanager
def _holding(semaphore: threading.Semaphore, timeout: float) -> Iterator[None]:
    if not semaphore.acquire(timeout=timeout):
        raise Refusal(
            "unavailable", "Too many people are signing in at once. Try again shortly.", retry_after=3
        )
    try:
        yield
    finally:
        semaphore.release()
