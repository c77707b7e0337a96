"""A running gunicorn, whoever's application it serves."""

import http.client
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from benchmarks.harness.errors import BenchmarkError
from benchmarks.harness.processes import LOOPBACK, is_listening, running

WORKERS = 2
REPLY_SECONDS = 30


@dataclass(frozen=True)
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self) -> Any:
        return json.loads(self.body)

    def cookies(self) -> dict[str, str]:
        pairs = (line.partition(";")[0].partition("=") for line in self.headers.get_all("Set-Cookie", []))
        return {name: value for name, _, value in pairs}

    def accepted(self) -> "Reply":
        if self.status >= 300:
            raise BenchmarkError(f"A request was refused with {self.status}: {self.body[:500]!r}")
        return self


@dataclass(frozen=True)
class WebServer:
    port: int
    master: psutil.Process

    def workers(self) -> list[psutil.Process]:
        return sorted(self.master.children(), key=lambda worker: worker.pid)

    def call(
        self, method: str, path: str, body: object = None, headers: Mapping[str, str] | None = None
    ) -> Reply:
        """Make one request on a connection of its own: too dear for a load, right for setting one up."""
        content = None if body is None else json.dumps(body)
        content_type = {} if body is None else {"Content-Type": "application/json"}
        try:
            with closing(http.client.HTTPConnection(LOOPBACK, self.port, timeout=REPLY_SECONDS)) as link:
                link.request(method, path, content, {**content_type, **(headers or {})})
                response = link.getresponse()
                return Reply(response.status, response.headers, response.read())
        except (OSError, http.client.HTTPException) as error:
            raise BenchmarkError(f"{method} {path} got no answer: {error!r}") from error


@contextmanager
def serving(
    command: Sequence[str], port: int, settings: Mapping[str, str], folder: Path
) -> Iterator[WebServer]:
    log = folder / f"server-{port}.log"
    with running(
        command,
        log=log,
        settings=settings,
        is_ready=lambda master: is_listening(port) and len(master.children()) == WORKERS,
    ) as master:
        try:
            yield WebServer(port, master)
        except BenchmarkError as error:
            # The log is about to be deleted with its folder.
            _, marker, latest = log.read_text().rpartition("Traceback")
            if marker:
                raise BenchmarkError(f"{error}\n\nA server logged:\n{marker}{latest[:6000]}") from error
            raise
