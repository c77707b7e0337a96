"""Throwaway servers on loopback: PostgreSQL, Redis, authapp under gunicorn, and any WSGI app in a thread."""

import contextlib
import logging
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import psycopg
import pytest
import redis
import requests
from werkzeug.serving import make_server

from authapp.settings.load import is_setting

ROOT = Path(__file__).resolve().parents[2]
SERVE = (sys.executable, "-m", "authapp", "serve")
# What `authapp serve` turns into once it has migrated. It starts in half the time, as it loads the app only once.
GUNICORN = (sys.executable, "-m", "gunicorn", "-c", "python:authapp.gunicorn_config", "authapp:create_app()")


def find_program(name, *other_places):
    """Its path; the test is skipped where it is not installed."""
    places = [os.environ["PATH"], "/usr/sbin", *map(str, other_places)]
    return shutil.which(name, path=os.pathsep.join(places)) or pytest.skip(f"{name} is not installed")


def free_port():
    """Below the range of outgoing connections, one of which could take it while a server restarts."""
    while True:
        port = 10000 + secrets.randbelow(22000)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def wait_until(condition, seconds=60, ignoring=()):
    """Poll another process. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while True:
        with contextlib.suppress(*ignoring):
            if result := condition():
                return result
        assert time.monotonic() < deadline, f"gave up waiting after {seconds} s"
        time.sleep(0.05)


def environment(settings):
    """This process's environment, with `settings` as the only authapp settings."""
    inherited = {name: value for name, value in os.environ.items() if not is_setting(name)}
    return {**inherited, "PYTHONPATH": str(ROOT), **{name: str(value) for name, value in settings.items()}}


@contextlib.contextmanager
def serving(app, port=0, tls=None):
    """Serve a WSGI app from a thread of this process, which costs far less than a `Node`. Yields the server."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", port, app, threaded=True)
    if tls:
        # Each connection shakes hands in its own thread, or one that a browser opened in advance would stall the rest.
        server.socket = tls.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
        server.ssl_context = tls
    thread = threading.Thread(target=server.serve_forever, args=[0.01], daemon=True)
    thread.start()
    try:
        yield server
    finally:
        server.shutdown()
        thread.join()


class Server:
    """A process group, with its output in a file."""

    stop_signal = signal.SIGTERM
    process = None

    def launch(self, command, log_path, **options):
        self.log_path = log_path
        with log_path.open("ab") as log:
            self.process = subprocess.Popen(
                list(map(str, command)), stdout=log, stderr=log, start_new_session=True, **options
            )

    def wait_until_ready(self, is_ready, ignoring):
        def check():
            assert self.process.poll() is None, f"the server exited:\n{self.log}"
            return is_ready()

        wait_until(check, ignoring=ignoring)
        return self

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def signal_all(self, number):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def children(self):
        """Their process ids. Needs Linux."""
        found = set()
        for path in Path("/proc").glob("[0-9]*/stat"):
            with contextlib.suppress(OSError):
                state, parent = path.read_text().rpartition(")")[2].split()[:2]
                if int(parent) == self.process.pid and state != "Z":
                    found.add(int(path.parent.name))
        return found

    def kill(self):
        self.signal_all(signal.SIGKILL)
        self.process.wait()

    def stop(self):
        if self.process and self.process.poll() is None:
            self.signal_all(signal.SIGCONT)
            self.process.send_signal(self.stop_signal)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(20)
            self.kill()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_error):
        self.stop()


class Postgres(Server):
    stop_signal = signal.SIGINT

    def __init__(self, durable=False):
        versions = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
        self.programs = Path(find_program("initdb", *versions)).resolve().parent
        self.port, self._durable = free_port(), durable
        # PostgreSQL refuses to run as root, and pytest's own folders are closed to other users.
        self.as_user = {"user": "nobody"} if os.geteuid() == 0 else {}
        self.folder = Path(tempfile.mkdtemp(prefix="authapp-postgres-"))
        if self.as_user:
            shutil.chown(self.folder, "nobody")
        self.create_files()

    def create_files(self):
        options = ["-U", "authapp", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        command = [self.programs / "initdb", "-D", self.folder / "data", *options]
        subprocess.run(command, check=True, capture_output=True, cwd=self.folder, **self.as_user)

    def start(self):
        options = ["-p", self.port, "-h", "127.0.0.1", "-k", self.folder, *([] if self._durable else ["-F"])]
        command = [self.programs / "postgres", "-D", self.folder / "data", *options]
        self.launch(command, self.folder / "log", cwd=self.folder, **self.as_user)
        return self.wait_until_ready(lambda: self.run("SELECT 1"), [psycopg.OperationalError])

    def crash(self):
        self._stop_and_signal_children(signal.SIGKILL)
        wait_until(lambda: not self.children())
        self.kill()

    @contextlib.contextmanager
    def frozen(self):
        self._stop_and_signal_children(signal.SIGSTOP)
        try:
            yield
        finally:
            for pid in (*self.children(), self.process.pid):
                os.kill(pid, signal.SIGCONT)

    def _stop_and_signal_children(self, number):
        """They each lead a process group of their own, so `signal_all` would miss them."""
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED)
        for child in self.children():
            os.kill(child, number)

    def url(self, database):
        return f"postgresql://authapp@127.0.0.1:{self.port}/{database}"

    def run(self, statement):
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            return connection.execute(statement).statusmessage

    def new_database(self, copy_of="template1"):
        """Returns its URL. `copy_of` is a name or a URL."""
        name = f"test_{secrets.token_hex(6)}"
        self.run(f"CREATE DATABASE {name} TEMPLATE {copy_of.rpartition('/')[2]}")
        return self.url(name)

    def drop_database(self, url):
        self.run(f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")

    def __exit__(self, *_error):
        self.stop()
        shutil.rmtree(self.folder, ignore_errors=True)


class Redis(Server):
    def __init__(self, folder):
        self._program, self.folder, self.port = find_program("redis-server"), folder, free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"

    def start(self):
        command = [
            self._program,
            "--port",
            self.port,
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--dir",
            self.folder,
        ]
        self.launch(command, self.folder / "redis.log")
        return self.wait_until_ready(lambda: self.run("PING"), [redis.RedisError])

    def run(self, *command):
        with redis.Redis(port=self.port, host="127.0.0.1", retry=None) as client:
            return client.execute_command(*command)


class Node(Server):
    """`authapp serve`, or another command that listens on PORT, run in `folder`."""

    # An interrupt does not wait for idle connections, as a graceful stop does.
    stop_signal = signal.SIGINT

    def __init__(self, folder, settings, command=SERVE):
        self.folder, self.command = folder, command
        self.settings = {"PORT": free_port(), **settings}
        self.port = int(self.settings["PORT"])
        self.url = f"http://localhost:{self.port}"

    def spawn(self):
        log_path = self.folder / f"node-{self.port}.log"
        self.launch(self.command, log_path, cwd=self.folder, env=environment(self.settings))
        return self

    def wait(self):
        ready_url = f"http://127.0.0.1:{self.port}/readyz"
        return self.wait_until_ready(
            lambda: requests.get(ready_url, timeout=30).ok, [requests.ConnectionError]
        )

    def start(self):
        return self.spawn().wait()
