"""authapp as an operator runs it: `authapp serve`, with settings from the environment."""

import secrets
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness.bench import Bench
from benchmarks.harness.processes import LOOPBACK, free_port, output_of
from benchmarks.harness.web_server import WORKERS, WebServer, serving

# Without a port, so that the servers of one installation accept each other's tokens.
PUBLIC_URL = "http://localhost"
AUTHAPP = (sys.executable, "-m", "authapp")


@dataclass(frozen=True)
class Installation:
    """A database and its secrets, which several servers may share."""

    bench: Bench
    settings: Mapping[str, str]

    @classmethod
    def on_sqlite(cls, bench: Bench, name: str) -> "Installation":
        return cls(bench, basic_settings(bench.folder / name))

    @classmethod
    def on_postgres(cls, bench: Bench, name: str) -> "Installation":
        servers = {
            "DATABASE_URL": bench.postgres.create_database(name),
            "REDIS_URL": bench.unused_redis_database(),
        }
        return cls(bench, basic_settings(bench.folder / name) | servers)

    def migrate(self) -> None:
        output_of([*AUTHAPP, "db", "upgrade"], self.settings, cwd=self.bench.folder)

    def serve(self, **overrides: str) -> WebServer:
        port = free_port()
        settings = {**self.settings, "PORT": str(port), **overrides}
        server = self.bench.cleanup.enter_context(
            serving([*AUTHAPP, "serve"], port, settings, self.bench.folder)
        )
        server.call("GET", "/readyz").accepted()
        return server


def basic_settings(data_dir: Path) -> dict[str, str]:
    return {
        **{name: secrets.token_hex(32) for name in ("SECRET_KEY", "JWT_ACCESS_SECRET", "JWT_REFRESH_SECRET")},
        "DATA_DIR": str(data_dir),
        "HOST": LOOPBACK,
        "PUBLIC_URL": PUBLIC_URL,
        "WEB_CONCURRENCY": str(WORKERS),
        # Set outright, since by default only authapp running alone would have it.
        "PIN_WORKERS": "on",
        # Signing in is only set-up, except in the flood, which asks for the real cost.
        "BCRYPT_ROUNDS": "4",
        "RATE_LIMITS": "off",
        "ACCESS_LOG": "off",
    }
