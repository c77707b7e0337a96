"""Work under gevent, and report when gevent or eventlet would stall the process.

Both run all of a process's threads on one real thread, so one that blocks stops all.
"""

import functools
import logging
import sys
from collections.abc import Callable
from typing import TypeVar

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
