"""The worker's handling of connections: one client's is no concern of another's."""

import contextlib
import functools
import http.client
import re
import select
import socket
import sys

import pytest
from gunicorn.workers.gthread import ThreadWorker

from authapp.server.gunicorn_worker import Worker
from tests.support.backends import sqlite_only
from tests.support.devices import RemoteDevice, outcome
from tests.support.servers import GUNICORN, Node, wait_until
from tests.support.site import at_once


def test_others_are_served_while_a_client_is_slow_to_hang_up(serve):
    node = serve()

    def is_served_during_the_wait():
        with socket.create_connection(("127.0.0.1", node.port), 60) as slow, slow.makefile() as reply:
            slow.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
            assert reply.read().endswith('{"status":"ok"}\n')

            assert outcome(RemoteDevice(node.url).call("GET", "/healthz")) == 200

            # A server that has stopped waiting answers this with a reset.
            slow.sendall(b"x")
            reset = select.poll()
            reset.register(slow, select.POLLERR)
            return not reset.poll(200)

    # Once is proof. On a busy machine the wait may run out before the other request is sent.
    assert wait_until(is_served_during_the_wait, seconds=30)


@pytest.mark.long
@sqlite_only
def test_busy_connections_take_turns_when_they_outnumber_the_threads(settings, tmp_path):
    served = [0] * 3

    def ask_until_all_are_served(number):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", node.port, timeout=60)) as connection:
            while min(served) < 50 and served[number] < 5000:
                connection.request("GET", "/healthz")
                assert connection.getresponse().read()
                served[number] += 1

    command = (sys.executable, "-m", "authapp", "serve", "--threads=1")
    with Node(tmp_path, {**settings, "WEB_CONCURRENCY": 1}, command) as node:
        at_once([functools.partial(ask_until_all_are_served, number) for number in range(3)])
    assert max(served) < 5000


def test_a_body_that_nobody_read_is_never_taken_for_a_request(serve):
    inside = b"GET /inside HTTP/1.1\r\nHost: localhost\r\n\r\n"
    health, unread = (
        b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n",
        b"POST /healthz HTTP/1.1\r\nHost: localhost\r\n",
    )
    requests = [
        health + b"\r\n",
        unread + b"Content-Length: %d\r\n\r\n%s" % (len(inside), inside),
        health + b"Content-Length: 0\r\n\r\n",
        unread + b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n" % (len(inside), inside),
        health + b"Connection: close\r\n\r\n",
    ]
    with socket.create_connection(("127.0.0.1", serve().port), 60) as link, link.makefile("rb") as replies:
        link.sendall(b"".join(requests))
        assert re.findall(rb"HTTP/1.1 (\d+)", replies.read()) == [b"200", b"405", b"200", b"405", b"200"]


def test_our_worker_serves_on_the_pinned_gunicorn():
    assert Worker is not ThreadWorker, "Run the server's tests with this version in TESTED_VERSIONS."


@pytest.mark.long
@sqlite_only
@pytest.mark.parametrize(
    "options", [(), ("-k", "authapp.infra.gunicorn_worker.Worker")], ids=["config", "-k"]
)
def test_the_stock_worker_serves_on_any_other_gunicorn(settings, tmp_path, options):
    (tmp_path / "other.py").write_text(
        "import gunicorn\n"
        "gunicorn.__version__ = '99.0.0'\n"
        "from authapp.gunicorn_config import *\n"
        "def post_fork(server, worker):\n"
        "    server.log.info('Served by %s', type(worker).__module__)\n"
    )
    command = [*GUNICORN[:4], "other.py", *options, GUNICORN[-1]]
    with Node(tmp_path, {**settings, "WEB_CONCURRENCY": 1}, command) as node:
        assert outcome(RemoteDevice(node.url).register()) == 201
        assert "Served by gunicorn.workers.gthread" in node.log
