"""gunicorn's own lines, in the same JSON as ours and without the requests that it would quote."""

import logging
import sys
from typing import Any

from gunicorn import glogging

from authapp.infra.logs import JsonFormatter


class JsonLogger(glogging.Logger):  # type: ignore[misc]
    def setup(self, cfg: Any) -> None:
        super().setup(cfg)
        self.error_log.addFilter(_leave_out_the_request)
        if not (cfg.logconfig or cfg.logconfig_dict or cfg.logconfig_json):
            for handler in self.error_log.handlers:
                handler.setFormatter(JsonFormatter())


def _leave_out_the_request(record: logging.LogRecord) -> bool:
    """Cut the request out of gunicorn's message, since its line or a malformed header may hold a token."""
    message = str(record.msg)
    if message.startswith("Invalid request from"):
        record.msg, record.args = f"{message.partition(': ')[0]}: {type(sys.exception()).__name__}", ()
    elif message.startswith("Error handling request"):
        record.msg, record.args = "Error handling request", ()
    elif message.startswith("Ignored premature client disconnection"):
        record.msg, record.args = "Ignored premature client disconnection", ()
    return True
