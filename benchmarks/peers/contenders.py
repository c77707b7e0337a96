"""The peers and the floors, started and ready to be measured."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks.harness.bench import Bench
from benchmarks.harness.clients import (
    CONNECTIONS,
    BodyChain,
    Client,
    bearer_request,
    http_request,
    refreshers,
    repeaters,
)
from benchmarks.harness.postgres import DRIVER
from benchmarks.harness.processes import free_port, output_of
from benchmarks.harness.product import basic_settings
from benchmarks.harness.rounds import Contender
from benchmarks.harness.web_server import WebServer, serving

SYNC_WORKERS = ("--worker-class=sync", "--threads=1")


@dataclass(frozen=True)
class Site:
    bench: Bench
    module: str
    settings: dict[str, str]

    @classmethod
    def install(cls, bench: Bench, name: str) -> "Site":
        bench.postgres.create_database(name)
        settings = {
            **basic_settings(bench.folder / name),
            "DATABASE_URL": bench.postgres.url(name, DRIVER),
            "REDIS_URL": bench.unused_redis_database(),
        }
        return cls(bench, f"benchmarks.peers.{name}_site", settings)

    def seed(self, count: int, *more: str) -> list[str]:
        """Run as a program, a site fills its database and prints what clients are to present."""
        return output_of([sys.executable, "-m", self.module, str(count), *more], self.settings).split()

    def serve(self, worker_options: Sequence[str] = ()) -> WebServer:
        """With authapp's own gunicorn configuration, hooks included."""
        port = free_port()
        gunicorn = [sys.executable, "-m", "gunicorn", "-c", "python:benchmarks.peers.gunicorn_config"]
        command, settings = [*gunicorn, *worker_options, self.module], {**self.settings, "PORT": str(port)}
        return self.bench.cleanup.enter_context(serving(command, port, settings, self.bench.folder))


@dataclass(frozen=True)
class Peers:
    bench: Bench

    def allauth(self, sessions: int) -> list[Contender]:
        site = Site.install(self.bench, "allauth")
        path = "/_allauth/app/v1/tokens/refresh"
        chains = [BodyChain(path, "refresh_token", token) for token in site.seed(sessions)]
        return self._under_each_worker_class("django-allauth", site, refreshers(chains))

    def simplejwt(self, sessions: int) -> list[Contender]:
        site = Site.install(self.bench, "simplejwt")
        chains = [BodyChain("/api/token/refresh/", "refresh", token) for token in site.seed(sessions)]
        return self._under_each_worker_class("simplejwt", site, refreshers(chains))

    def flask_security(self, sessions: int) -> list[Contender]:
        site = Site.install(self.bench, "flask_security")
        chains = [BodyChain("/refresh-token", "refresh_token", token) for token in site.seed(sessions)]
        return self._under_each_worker_class("Flask-Security", site, refreshers(chains))

    def jwt_extended(self, tokens: int) -> list[Contender]:
        site = Site.install(self.bench, "jwt_extended")
        requests = [bearer_request("/verify", token) for token in site.seed(tokens)]
        return self._under_each_worker_class("Flask-JWT-Extended", site, repeaters(requests))

    def floors(self, rows: int) -> tuple[Contender, Contender]:
        site = Site.install(self.bench, "floor")
        updates = [http_request("POST", f"/update/{row}") for row in site.seed(rows)]
        server = site.serve()
        return (
            Contender("floor, one UPDATE", server, repeaters(updates)),
            Contender("floor, empty route", server, repeaters([http_request("GET", "/empty")] * CONNECTIONS)),
        )

    def _under_each_worker_class(self, name: str, site: Site, clients: Sequence[Client]) -> list[Contender]:
        return [
            Contender(f"{name}, threaded workers", site.serve(), clients),
            Contender(f"{name}, sync workers", site.serve(SYNC_WORKERS), clients, keep_alive=False),
        ]
