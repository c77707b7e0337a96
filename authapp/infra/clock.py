"""Time. Everywhere in authapp a moment is a float of seconds since the epoch, which has no time zone."""

import time
from datetime import UTC, datetime, timedelta

# How far apart the clocks of two nodes may be, in seconds.
MAX_SKEW = 30
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def now() -> float:
    return time.time()


def rfc3339(moment: float) -> str:
    return as_datetime(moment // 1).isoformat().replace("+00:00", "Z")


def as_datetime(moment: float) -> datetime:
    # On Windows, `fromtimestamp` and `gmtime` fail before 1970, where an imported date may lie.
    return _EPOCH + timedelta(seconds=moment)
