"""The log: one JSON object a line, and the notes on a request that go into its line and into the metrics.

JSON's escaping keeps users' text from forging a line or steering a terminal.
"""

import functools
import json
import logging
import sys
import time
from contextvars import ContextVar
from dataclasses import dataclass

from authapp.errors import full_names


@dataclass(slots=True)
class Trace:
    """What the access log and the metrics say of one request, besides its status and its duration."""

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


def trace() -> Trace:
    """The notes on the present request. Outside a request, they are thrown away."""
    return current.get() or Trace("")


class JsonFormatter(logging.Formatter):
    """Formats a record as JSON, with the keys of `extra={"fields": {...}}` added."""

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
    # A logger's filter does not see its children's records, and the handlers may be the host's.
    for name in list(logger.manager.loggerDict):
        if name.partition(".")[0] == "authapp":
            logging.getLogger(name).addFilter(_give_full_names)


def _give_full_names(record: logging.LogRecord) -> bool:
    """Name settings as their user writes them. Of the arguments, which may be users' text, only errors change."""
    record.msg = full_names(record.msg)
    if isinstance(record.args, tuple):
        record.args = tuple(
            _error_with_full_names(each) if isinstance(each, Exception) else each for each in record.args
        )
    return True


def _error_with_full_names(error: Exception) -> object:
    return error if (text := full_names(str(error))) == str(error) else text


def goes_only_to_standard_error() -> bool:
    """True if nothing but `configure_logging` has a say in where lines go."""
    formatters = [type(handler.formatter) for handler in logging.getLogger("authapp").handlers]
    return formatters == [JsonFormatter] and not logging.getLogger().handlers


def timestamp(moment: float) -> str:
    return f"{_whole_second(int(moment))}.{int(moment % 1 * 1000):03}Z"


@functools.lru_cache(2)
def _whole_second(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))
