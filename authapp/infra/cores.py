"""Where and how eagerly a thread runs. The request threads of a worker are kept on one core.

Only one of them runs Python at a time, and handing that turn from core to core makes requests about 15% slower.
"""

import os
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress

from authapp.settings.cpu_quota import cpu_quota


def core_for_new_worker(workers: int, taken: Sequence[int | None]) -> int | None:
    """The core with the fewest workers, or None where two servers could crowd onto the same few.

    They could unless the workers cover every core evenly, and under a CPU quota, which means that the cores are shared.
    """
    cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" and not cpu_quota() else []
    return min(cores, key=taken.count) if cores and workers % len(cores) == 0 else None


def keep_thread_on(core: int | None) -> None:
    if sys.platform == "linux" and core is not None:
        # A sandbox may forbid it, or the core may have been taken away since.
        with suppress(OSError):
            os.sched_setaffinity(0, {core})


def let_thread_use_any_core() -> None:
    """A new thread inherits its parent's core, and the process's main thread is never kept to one."""
    if _is_scheduled_by_itself():
        with suppress(OSError):
            os.sched_setaffinity(0, os.sched_getaffinity(os.getpid()))


def lower_thread_priority(niceness: int) -> None:
    if _is_scheduled_by_itself():
        with suppress(OSError):
            os.nice(niceness)


def _is_scheduled_by_itself() -> bool:
    """Elsewhere than on Linux, and under gevent, a change to this thread would affect the whole process."""
    return sys.platform == "linux" and threading.get_native_id() != os.getpid()
