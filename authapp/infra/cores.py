"""Choose the core and the priority of a thread, on Linux.

A worker's request threads can be kept on one core. Only one of them runs Python at a time, and handing that turn from
core to core makes requests about 15% slower.
"""

import os
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress


def core_for_new_worker(workers: int, taken: Sequence[int | None]) -> int | None:
    """The core with the fewest workers. None unless they cover all evenly, or two servers could crowd onto a few."""
    cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
    return min(cores, key=taken.count) if cores and workers % len(cores) == 0 else None


def keep_thread_on(core: int) -> None:
    if _is_scheduled_by_itself():
        # A sandbox may forbid it, or the core may have been taken away since.
        with suppress(OSError):
            os.sched_setaffinity(0, {core})


def let_thread_use_any_core() -> None:
    """Undo the core that a new thread inherits from its parent. The main thread is never kept to one."""
    if _is_scheduled_by_itself():
        with suppress(OSError):
            os.sched_setaffinity(0, os.sched_getaffinity(os.getpid()))


def lower_thread_priority(niceness: int) -> None:
    if _is_scheduled_by_itself():
        with suppress(OSError):
            os.nice(niceness)


def _is_scheduled_by_itself() -> bool:
    """Whether a change would affect this thread alone: on Linux, and off the main thread, where gevent runs all."""
    return sys.platform == "linux" and threading.get_native_id() != os.getpid()
