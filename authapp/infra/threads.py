"""Choose a thread's core and priority on Linux, and work under gevent and after a fork.

A worker's request threads can be kept on one core. Only one of them runs Python at a time, and handing that turn from
core to core makes requests about 15% slower. gevent and eventlet run all of a process's threads on one real thread, so
one that blocks stops all.
"""

import functools
import logging
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Generic, TypeVar

T = TypeVar("T")

logger = logging.getLogger(__name__)

_PATCHED_TOO_LATE = (
    "gevent patched this process after authapp was loaded, as happens with `gunicorn -k gevent --preload`. "
    "The database driver and the locks that were loaded before cannot yield, so one request that waits will stop "
    "the whole worker. Leave out --preload, or call gevent.monkey.patch_all() before anything else is imported."
)
_EVENTLET = (
    "eventlet has patched this process. Neither the database driver nor password hashing yields to it, "
    "so one request that waits will stop the whole worker. Use gevent or threads instead."
)


class PerProcess(Generic[T]):
    """Gives each process a value of its own, made at first use.

    It is for locks and connections. A forked child inherits its parent's sockets, and locks that are held by threads
    which it does not have.
    """

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._by_pid: dict[int, T] = {}

    def __call__(self) -> T:
        pid = os.getpid()
        return self._by_pid[pid] if pid in self._by_pid else self._by_pid.setdefault(pid, self._make())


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


def is_gevent_on() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return bool(monkey and monkey.is_module_patched("socket"))


def run_on_real_thread(work: Callable[[], T]) -> T:
    """Run work that never yields. Under gevent it goes to gevent's pool; any other thread does it itself."""
    if not is_gevent_on():
        return work()
    result: T = sys.modules["gevent"].get_hub().threadpool.apply(work)
    return result


@functools.cache
def report_if_waits_block(was_loaded_under_gevent: bool) -> None:
    """Log an error if one wait would stop the whole process. Nothing raises, since the process may be a host's."""
    eventlet = sys.modules.get("eventlet.patcher")
    if eventlet and eventlet.is_monkey_patched("socket"):
        logger.error(_EVENTLET)
    elif is_gevent_on():
        if not was_loaded_under_gevent:
            logger.error(_PATCHED_TOO_LATE)
    # gunicorn's master imports gevent before it preloads the app, and each worker patches after the fork.
    elif "gevent" in sys.modules:
        from gevent import events

        def report(event: object) -> None:
            if isinstance(event, events.GeventDidPatchAllEvent) and is_gevent_on():
                logger.error(_PATCHED_TOO_LATE)

        events.subscribers.append(report)
