"""Give each request an id, and report it to the access log and the metrics."""

import json
import logging
import os
import re
import secrets
import time
from collections.abc import Iterable
from time import perf_counter
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from authapp.infra import logs
from authapp.settings import Settings
from authapp.web.context import client_ip
from authapp.web.cookies import Header
from authapp.web.middleware.metrics import Metrics

logger = logging.getLogger("authapp.access")


# Nothing that JSON or a header would have to escape.
_is_sane_id = re.compile(r"[\w.:=+/-]{1,64}", re.ASCII).fullmatch
_METHODS = frozenset(("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"))


class Monitoring:
    def __init__(self, app: WSGIApplication, settings: Settings, metrics: Metrics | None) -> None:
        self._app, self._metrics, self._trusted_proxies = app, metrics, settings.trusted_proxies
        is_logged = settings.access_log and logger.isEnabledFor(logging.INFO)
        self._log = _AccessLog() if is_logged else None

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        began = perf_counter()
        request_id = environ.get("HTTP_X_REQUEST_ID")
        if not (request_id and _is_sane_id(request_id)):
            request_id = secrets.token_hex(16)
        notes = logs.Trace(request_id)

        def start(status: str, headers: list[Header], exc_info: Any = None) -> Any:
            if self._log or self._metrics:
                self._report(environ, notes, status[:3], perf_counter() - began)
            headers.append(("X-Request-Id", request_id))
            return start_response(status, headers, exc_info)

        previous = logs.current.set(notes)
        try:
            return self._app(environ, start)
        finally:
            logs.current.reset(previous)

    def _report(self, environ: WSGIEnvironment, notes: logs.Trace, status: str, seconds: float) -> None:
        method = environ["REQUEST_METHOD"] if environ["REQUEST_METHOD"] in _METHODS else "OTHER"
        rule = getattr(environ.get("werkzeug.request"), "url_rule", None)
        route = rule.rule if rule else notes.route
        if self._log:
            self._log.write(notes, method, route, status, seconds, client_ip(environ, self._trusted_proxies))
        if self._metrics:
            self._metrics.count(notes, method, route, status, seconds)


class _AccessLog:
    """Writes one line for each request.

    It names the route's pattern and not the path, query, headers or body, any of which may carry a token.
    """

    def __init__(self) -> None:
        self._writes_directly = logs.goes_only_to_standard_error()

    def write(
        self, trace: logs.Trace, method: str, route: str, status: str, seconds: float, ip: str | None
    ) -> None:
        # No value needs escaping: each is from a closed list, or was checked against a narrow form.
        fields = (
            f'"request_id":"{trace.request_id}","method":"{method}","route":"{route}",'
            f'"status":{status},"ms":{seconds * 1000:.2f},"ip":"{ip or ""}"'
        )
        if trace.refusal:
            fields += f',"error":"{trace.refusal}"'
        if not self._writes_directly:
            logger.info("%s %s %s", method, route, status, extra={"fields": json.loads(f"{{{fields}}}")})
            return
        # The line that JsonFormatter would make, written directly. The logging module adds 15% to a token check.
        line = (
            f'{{"time":"{logs.timestamp(time.time())}","level":"info","logger":"authapp.access",'
            f'"pid":{os.getpid()},"message":"{method} {route} {status}",{fields}}}\n'
        )
        try:  # noqa: SIM105 (contextlib.suppress is slower)
            os.write(2, line.encode())
        except OSError:
            # A full disk or a closed pipe must not fail a request whose work is committed.
            pass
