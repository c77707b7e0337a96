"""A throwaway PostgreSQL whose commits are durable."""

import os
import pwd
import shutil
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, NullPool, create_engine
from sqlalchemy.exc import OperationalError

from benchmarks.harness.errors import BenchmarkError
from benchmarks.harness.processes import LOOPBACK, free_port, output_of, running

DRIVER = "postgresql+psycopg"
ROLE = "bench"
SERVER_SETTINGS = {
    "listen_addresses": LOOPBACK,
    "unix_socket_directories": "",
    "fsync": "on",
    "synchronous_commit": "on",
    # Every contender keeps its pool open while the others take their turn.
    "max_connections": "400",
    "shared_buffers": "1GB",
    # A checkpoint would slow whichever contender it happened to fall on.
    "max_wal_size": "8GB",
    "checkpoint_timeout": "30min",
}


@dataclass(frozen=True)
class Postgres:
    port: int

    def url(self, database: str, driver: str = "postgresql") -> str:
        return str(URL.create(driver, ROLE, host=LOOPBACK, port=self.port, database=database))

    def connect(self, database: str = "postgres") -> Connection:
        url = self.url(database, DRIVER)
        return create_engine(url, poolclass=NullPool, isolation_level="AUTOCOMMIT").connect()

    def create_database(self, database: str) -> str:
        with self.connect() as connection:
            connection.exec_driver_sql(f"CREATE DATABASE {database}")
        return self.url(database)

    def is_ready(self) -> bool:
        try:
            self.connect().close()
        except OperationalError:
            return False
        return True


def postgres_program(name: str) -> str:
    debian_folders = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
    folders = [*os.get_exec_path(), *map(str, debian_folders)]
    if pg_config := shutil.which("pg_config"):
        folders.append(output_of([pg_config, "--bindir"]).strip())
    program = shutil.which(name, path=os.pathsep.join(folders))
    if program is None:
        raise BenchmarkError(f"PostgreSQL's {name} was not found. Install the server, or put it on PATH.")
    return program


@contextmanager
def throwaway_postgres() -> Iterator[Postgres]:
    with tempfile.TemporaryDirectory(prefix="authapp-bench-postgres-") as folder:
        owner = _unprivileged_owner()
        if owner:
            os.chown(folder, owner["user"], owner["group"])
        data = f"{folder}/data"
        initdb = [postgres_program("initdb"), "-D", data, "-U", ROLE, "-A", "trust", "-E", "UTF8"]
        output_of([*initdb, "--no-sync"], cwd=folder, **owner)
        postgres = Postgres(free_port())
        options = [f"--{name}={value}" for name, value in SERVER_SETTINGS.items()]
        with running(
            [postgres_program("postgres"), "-D", data, "-p", str(postgres.port), *options],
            log=Path(folder, "postgres.log"),
            is_ready=lambda _: postgres.is_ready(),
            # The data is about to be deleted, so a closing checkpoint would only cost time.
            stop_signal=signal.SIGQUIT,
            **owner,
        ):
            yield postgres


def _unprivileged_owner() -> dict[str, Any]:
    # PostgreSQL refuses to run as root.
    if os.geteuid() != 0:
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
