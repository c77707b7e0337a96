"""The queue in which password hashes wait for a core.

It keeps a flood of sign-ins from crowding out refresh and verify, and from locking the owners of accounts out.
An owner has shown something that a guesser lacks: a known browser, a session or a reset link. Owners hash in a
line of their own. Everyone else is a stranger, whether or not the account that they name exists.
"""

import bisect
import math
import os
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import TypeVar

from authapp.errors import Refusal
from authapp.infra import clock, threads

T = TypeVar("T")

MAX_OWNERS, MAX_STRANGERS, MAX_HELD_REFUSALS = 8, 24, 96
# Per worker. The server runs more threads than this, so that some are always free for other requests.
MAX_ADMITTED = MAX_OWNERS + MAX_STRANGERS + MAX_HELD_REFUSALS
# How many strangers are admitted for each hash that can run at once. It is also the longest wait, in hash times.
BURST = 20
# Anyone can own accounts, so each gets only so many turns in the owners' line.
TURNS_PER_OWNER, TURNS_SECONDS = 10, 900
_MOST_OWNERS_REMEMBERED = 10_000
# Half of BURST, because a flood also slows the hash that follows the wait.
_PATIENCE_IN_HASHES = 10
_LEAST_PATIENCE_SECONDS = 1
# For each hash that can run at once. This many refusals cost about a tenth of a core.
_REFUSALS_PER_SECOND = 25
# A third of another thread's share of a busy core: enough to give way, and too little to starve.
_NICENESS = 5
_LONGEST_WAIT_SECONDS = 20
# How many may wait for each place while a line overflows. More would only be refused later instead of at once.
_ROOM_IN_A_FLOOD = 3


@dataclass(eq=False, slots=True)
class _Waiter:
    rank: int
    woken: threading.Event = field(default_factory=threading.Event)
    has_place: bool = False


class WaitingLine:
    """A short line of threads that wait for one of a few places.

    It serves the lowest rank first, and equals in order of arrival. When it is full, the last in line leaves.
    """

    def __init__(self, places: int, capacity: int) -> None:
        self._free, self._room = min(places, capacity), max(0, capacity - places)
        self._room_in_a_flood = min(self._room, _ROOM_IN_A_FLOOD * places)
        self._lock = threading.Lock()
        self._waiting: list[_Waiter] = []
        self._overflowed_at = -math.inf

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def enter(self, patience: float, rank: int = 0) -> bool:
        """Wait for a place, and say whether the caller got one, which it then has to `leave`.

        `patience`, in seconds, holds only while the line overflows. A burst that fits is served however slowly.
        """
        waiter, arrived_at = _Waiter(rank), time.monotonic()
        self._join(waiter, patience)
        while not waiter.woken.wait(min(patience, _LONGEST_WAIT_SECONDS)):
            if self._overflowed_at >= arrived_at or time.monotonic() - arrived_at >= _LONGEST_WAIT_SECONDS:
                break
        with self._lock:
            if waiter in self._waiting:
                self._waiting.remove(waiter)
            return waiter.has_place

    def leave(self) -> None:
        with self._lock:
            self._free += 1
            self._serve_first()

    def _join(self, waiter: _Waiter, patience: float) -> None:
        with self._lock:
            bisect.insort(self._waiting, waiter, key=lambda each: each.rank)
            self._serve_first()
            is_flooded = time.monotonic() - self._overflowed_at < patience
            if len(self._waiting) > (self._room_in_a_flood if is_flooded else self._room):
                self._overflowed_at = time.monotonic()
                self._waiting.pop().woken.set()

    def _serve_first(self) -> None:
        if self._free and self._waiting:
            self._free -= 1
            first = self._waiting.pop(0)
            first.has_place = True
            first.woken.set()


class Throttle:
    """Slows down refusals. A guesser who asks again as soon as it is refused would otherwise keep every core busy.

    `per_second` callers pass each second, and a second's worth at once. The rest wait, while there is `room`.
    """

    def __init__(self, per_second: int, room: int) -> None:
        self._interval = 1 / per_second
        self._room = threading.Semaphore(room)
        self._lock = threading.Lock()
        self._last_turn_at = 0.0

    def hold(self, longest: float) -> None:
        # Each one held takes a thread, and other requests need some.
        if not self._room.acquire(blocking=False):
            return
        try:
            if (seconds := self._next_turn_in(longest)) > 0:
                time.sleep(seconds)
        finally:
            self._room.release()

    def _next_turn_in(self, longest: float) -> float:
        with self._lock:
            now = time.monotonic()
            turn_at = max(self._last_turn_at + self._interval, now - 1)
            if turn_at - now > longest:
                return longest
            self._last_turn_at = turn_at
            return turn_at - now


class HashQueue:
    """Lets a few hashes run at once and a burst wait its turn, and refuses the rest."""

    def __init__(self, running: int) -> None:
        self._running = running
        self._start_empty()

    def _start_empty(self) -> None:
        running = self._running
        self.owners = WaitingLine(running, MAX_OWNERS)
        self.strangers = WaitingLine(running, min(BURST * running, MAX_STRANGERS))
        self._throttle = Throttle(_REFUSALS_PER_SECOND * running, MAX_HELD_REFUSALS)
        self._turns = _Turns()
        self._hash_seconds, self._pid = 0.0, os.getpid()

    def run(self, hashing: Callable[[], T], owner: str | None = None) -> T:
        """Call `hashing` in its turn. `owner` is the id of the account that the caller has shown to be theirs."""
        if self._pid != os.getpid():
            # The places are held by threads that a forked child does not have.
            self._start_empty()
        line = self._enter(owner)
        try:
            # A thread of its own, because one that has lowered its priority may not raise it again.
            # Not an executor's, which refuses work once a host's main thread has returned.
            outcome: Future[T] = Future()
            threading.Thread(target=self._hash, args=(hashing, line, outcome), daemon=True).start()
            return outcome.result()
        finally:
            line.leave()

    def _enter(self, owner: str | None) -> WaitingLine:
        patience = max(_LEAST_PATIENCE_SECONDS, _PATIENCE_IN_HASHES * self._hash_seconds)
        answer_by = time.monotonic() + patience
        turn = self._turns.take(owner) if owner else None
        # Whoever has had the fewest turns goes first, so a flood from many accounts sinks behind real owners.
        if turn and turn <= TURNS_PER_OWNER and self.owners.enter(patience, rank=turn):
            return self.owners
        if self.strangers.enter(patience):
            return self.strangers
        self._throttle.hold(answer_by - time.monotonic())
        raise Refusal(
            "unavailable", "Too many people are signing in at once. Try again shortly.", retry_after=3
        )

    def _hash(self, hashing: Callable[[], T], line: WaitingLine, outcome: Future[T]) -> None:
        try:
            threads.let_thread_use_any_core()
            if line is self.strangers:
                threads.lower_thread_priority(_NICENESS)
            result, seconds = threads.run_on_real_thread(lambda: _timed(hashing))
            self._hash_seconds = 0.8 * (self._hash_seconds or seconds) + 0.2 * seconds
            outcome.set_result(result)
        except BaseException as error:
            outcome.set_exception(error)


def _timed(hashing: Callable[[], T]) -> tuple[T, float]:
    """The result, and the processor time that it took, which a flood does not stretch."""
    started = time.thread_time()
    return hashing(), time.thread_time() - started


class _Turns:
    """How often each account has asked for the owners' line lately."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._taken = Counter[str]()
        self._until = 0.0

    def take(self, owner: str) -> int:
        with self._lock:
            if clock.now() >= self._until or len(self._taken) > _MOST_OWNERS_REMEMBERED:
                self._taken.clear()
                self._until = clock.now() + TURNS_SECONDS
            self._taken[owner] += 1
            return self._taken[owner]
