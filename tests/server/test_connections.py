"""One client's connection is no concern of another's."""

import contextlib
import functools
import http.client
import select
import socket
import sys

import pytest

from tests.support.backends import sqlite_only
from tests.support.devices import RemoteDevice, outcome
from tests.support.servers import Node, wait_until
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
