"""What the log and the metrics learn about the request in hand. Outside a request, notes go nowhere.

Logs as one JSON object a line. JSON's escaping keeps users' text from forging a line or steering a terminal.
"""

import functools
import json
import logging
import sys
import time
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(slots=True)
class Trace:
    request_id: str
    # For a request that Flask does not route.
    route: str = "unmatched"
    refusal: str | None = None
    refresh_outcome: str | None = None
    # What the request had to do without Redis: "read" or "write".
    redis_missed: str | None = None
    # What device binding made of the request.
    binding: str | None = None


current: ContextVar[Trace | None] = ContextVar("trace", default=None)


def note_route(route: str) -> None:
    if trace := current.get():
        trace.route = route


def note_refusal(code: str) -> None:
    if trace := current.get():
        trace.refusal = code


def note_refresh(outcome: str) -> None:
    if trace := current.get():
        trace.refresh_outcome = outcome


def note_binding(outcome: str) -> None:
    if trace := current.get():
        trace.binding = outcome


def note_redis_missed(operation: str) -> None:
    if trace := current.get():
        trace.redis_missed = operation


class JsonFormatter(logging.Formatter):
    """Adds the keys of `extra={"fields": {...}}` to the line."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": timestamp(record.created),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if request := current.get():
            line["request_id"] = request.request_id
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, separators=(",", ":"))


def configure_logging(level: str) -> None:
    """Log to standard error, unless the surrounding program has set logging up."""
    logger = logging.getLogger("authapp")
    logger.setLevel(level.upper())
    if not logger.hasHandlers():
        handler = logging.StreamHandler(sys.stderr)
        handler.setFormatter(JsonFormatter())
        logger.addHandler(handler)


def goes_only_to_standard_error() -> bool:
    """True if nothing but `configure_logging` has a say in where lines go."""
    formatters = [type(handler.formatter) for handler in logging.getLogger("authapp").handlers]
    return formatters == [JsonFormatter] and not logging.getLogger().handlers


def timestamp(moment: float) -> str:
    return f"{_whole_second(int(moment))}.{int(moment % 1 * 1000):03}Z"


@functools.lru_cache(2)
def _whole_second(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))
