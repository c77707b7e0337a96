"""Keep a flood of sign-ins from taking every core and thread away from refresh and verify."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from authapp.errors import Refusal

# Per worker. The server runs more threads than this, so that some are always free for other requests.
MAX_ADMITTED = 32
_LONGEST_WAIT_SECONDS = 20


class Gate:
    """Lets a few hashes run at once and a burst wait its turn, and refuses the rest at once."""

    def __init__(self, running: int) -> None:
        self._admitted = threading.Semaphore(MAX_ADMITTED)
        self._running = threading.Semaphore(running)

    @contextmanager
    def turn(self) -> Iterator[None]:
        with _holding(self._admitted, 0), _holding(self._running, _LONGEST_WAIT_SECONDS):
            yield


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
