"""One client's connection is no concern of another's."""

import select
import socket

from tests.support.devices import RemoteDevice, outcome
from tests.support.servers import wait_until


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
