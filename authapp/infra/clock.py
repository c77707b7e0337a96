"""Time. Everywhere in authapp a moment is a float of seconds since the epoch, which has no time zone."""

import time
from datetime import UTC, datetime

# How far apart the clocks of two nodes may be, in seconds.
MAX_SKEW = 30


def now() -> float:
    return time.time()


def rfc3339(moment: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(moment))


def as_datetime(moment: float) -> datetime:
    return datetime.fromtimestamp(moment, UTC)
