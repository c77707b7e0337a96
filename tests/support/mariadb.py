"""A throwaway MariaDB on loopback, for an app that keeps its users there."""

import getpass
import secrets
import subprocess

import pymysql

from tests.support.servers import Server, find_program, free_port


class MariaDb(Server):
    def __init__(self, folder):
        self._program, self.folder, self.port = find_program("mariadbd"), folder, free_port()
        self._options = ["--no-defaults", f"--datadir={folder / 'data'}", f"--user={getpass.getuser()}"]
        self._options += ["--innodb-log-file-size=4M", "--innodb-flush-log-at-trx-commit=0"]
        install = [find_program("mariadb-install-db"), *self._options, "--skip-test-db"]
        subprocess.run(
            [*install, "--auth-root-authentication-method=normal"], check=True, capture_output=True
        )

    def start(self):
        # A socket's path has to be short, so it is relative to the data folder.
        network = [
            f"--port={self.port}",
            "--bind-address=127.0.0.1",
            "--socket=socket",
            "--skip-name-resolve",
        ]
        # Not UTC, as on many servers.
        command = [self._program, *self._options, *network, "--default-time-zone=+02:00"]
        self.launch(command, self.folder / "log")
        return self.wait_until_ready(lambda: self.run("SELECT 1"), [pymysql.OperationalError])

    def run(self, statement):
        with pymysql.connect(host="127.0.0.1", port=self.port, user="root") as connection:
            return connection.cursor().execute(statement)

    def new_database(self):
        """Returns its URL."""
        name = f"test_{secrets.token_hex(6)}"
        self.run(f"CREATE DATABASE {name} CHARACTER SET utf8mb4")
        return f"mysql+pymysql://root@127.0.0.1:{self.port}/{name}"
