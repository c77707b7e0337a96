"""No wait for PostgreSQL lasts for ever, and the watchdog that sees to it harms nothing else."""

import contextlib
import gc
import signal
import subprocess
import sys
import threading
from types import SimpleNamespace

import psycopg
import pytest

from authapp.infra.database import watchdog
from authapp.infra.database.postgres import PostgresConnection
from tests.support.postgres_cluster import PgBouncer, query
from tests.support.servers import Postgres, environment, wait_until

WAITS = {
    "execute": lambda connection: connection.execute("SELECT 1"),
    "executemany": lambda connection: connection.cursor().executemany("SELECT %s", [[1], [2]]),
    "a compiled statement": lambda connection: connection.run("SELECT $1", [1]),
    "commit": lambda connection: connection.commit(),
    "rollback": lambda connection: connection.rollback(),
}


@pytest.fixture(scope="module")
def server():
    with Postgres() as own:
        yield own


@pytest.fixture
def connection(server):
    with contextlib.closing(PostgresConnection.open(server.url("postgres"))) as opened:
        yield opened


def assert_gives_up(connection, wait=WAITS["execute"]):
    connection.patience = 0.1
    with pytest.raises(psycopg.OperationalError, match="did not answer in time"):
        wait(connection)
    assert connection.closed


@pytest.mark.parametrize("wait", WAITS)
def test_every_wait_for_a_frozen_server_ends(server, connection, wait):
    connection.execute("BEGIN")
    with server.frozen():
        assert_gives_up(connection, WAITS[wait])


@pytest.mark.long
@pytest.mark.parametrize("frozen", ["the server", "the pooler"])
def test_the_cancellation_behind_a_pooler_does_not_hang_either(server, frozen):
    with PgBouncer(server) as pooler, contextlib.ExitStack() as stack:
        connection = PostgresConnection.open(pooler.url_for(server.url("postgres")), connect_timeout=3)
        connection.is_pooled = True
        if frozen == "the server":
            stack.enter_context(server.frozen())
        else:
            pooler.signal_all(signal.SIGSTOP)
            stack.callback(pooler.signal_all, signal.SIGCONT)
        assert_gives_up(connection)


def test_where_a_shutdown_wakes_nobody_the_connection_is_closed(server, connection, monkeypatch):
    """As on Windows."""
    monkeypatch.setattr(watchdog, "sys", SimpleNamespace(platform="win32", modules=sys.modules))
    connection._socket = SimpleNamespace(shutdown=lambda _how: None)
    with server.frozen():
        assert_gives_up(connection)


def test_only_the_wait_for_an_answer_counts(connection, monkeypatch):
    """A transaction may be open for much longer than a statement may take."""
    connection.execute("BEGIN")
    looks = threading.Semaphore(0)
    monkeypatch.setattr(watchdog, "time", SimpleNamespace(monotonic=lambda: looks.release() or 1e12))
    assert looks.acquire(timeout=60) and looks.acquire(timeout=60)
    assert connection.execute("SELECT 1").fetchall() == [(1,)]


def test_a_connection_that_the_server_closed_is_noticed(server, connection):
    assert not connection.is_lost()
    query(server.url("postgres"), f"SELECT pg_terminate_backend({connection.info.backend_pid})")
    wait_until(connection.is_lost)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("is_closed", [True, False], ids=["closed", "dropped"])
def test_the_watchdog_and_its_socket_go_with_the_connection(server, is_closed):
    connection = PostgresConnection.open(server.url("postgres"))
    duplicate = connection._socket
    if is_closed:
        connection.close()
    else:
        del connection
    wait_until(lambda: gc.collect() >= 0 and duplicate.fileno() == -1)


IMPORT = "from authapp.infra.database.postgres import PostgresConnection\n"
GEVENT = "from gevent import monkey; monkey.patch_all()\n"
FORK = """
import os
parents = PostgresConnection.open(sys.argv[1])
if os.fork():
    status = os.wait()[1]
    parents.execute("SELECT 1")
    sys.exit(status != 0)
"""
GIVE_UP = """
left_open, connection = (PostgresConnection.open(sys.argv[1]) for _ in range(2))
assert not connection.is_lost()
connection.patience = 0.1
try:
    connection.execute("SELECT pg_sleep(600)")
except Exception as error:
    print(error)
"""


@pytest.mark.long
@pytest.mark.parametrize(
    "start",
    [GEVENT + IMPORT, IMPORT + GEVENT, "import eventlet; eventlet.monkey_patch()\n" + IMPORT, IMPORT + FORK],
    ids=["gevent", "gevent, patched too late", "eventlet", "after a fork"],
)
def test_it_works_in_any_process_and_lets_it_exit(server, start):
    command = [sys.executable, "-c", f"import sys\n{start}{GIVE_UP}", server.url("postgres")]
    done = subprocess.run(command, env=environment({}), capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (0, "the server did not answer in time\n"), done.stderr
    assert "Traceback" not in done.stderr
