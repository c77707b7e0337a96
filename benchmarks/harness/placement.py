"""Connections shared evenly among a server's workers.

A keep-alive connection stays with the worker that accepted it. Left to chance, eight connections often split
7 to 1 or 8 to 0, and the round then measures the split instead of the server.
"""

import socket
import struct
import time

import psutil

from benchmarks.harness.errors import BenchmarkError
from benchmarks.harness.processes import LOOPBACK
from benchmarks.harness.web_server import WebServer

PLACEMENT_SECONDS = 30
ACCEPT_SECONDS = 0.001
NO_LINGER = struct.pack("ii", 1, 0)


def connect(port: int) -> socket.socket:
    link = socket.socket()
    # Sync workers need a connection for each request; lingering ones would soon use up the ports.
    link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, NO_LINGER)
    link.connect((LOOPBACK, port))
    return link


def evenly_placed(server: WebServer, count: int) -> list[socket.socket]:
    """Open connections until each worker holds its share; neighbours in the list have different workers."""
    shares: dict[psutil.Process, list[socket.socket]] = {worker: [] for worker in server.workers()}
    share = count // len(shares)
    deadline = time.monotonic() + PLACEMENT_SECONDS
    # One at a time: a crowd of spare connections would make the workers start threads for them.
    while any(len(links) < share for links in shares.values()):
        link = connect(server.port)
        links = shares[_acceptor(link, list(shares), deadline)]
        if len(links) < share:
            links.append(link)
        else:
            link.close()
    return [link for one_of_each in zip(*shares.values(), strict=True) for link in one_of_each]


def _acceptor(link: socket.socket, workers: list[psutil.Process], deadline: float) -> psutil.Process:
    while time.monotonic() < deadline:
        time.sleep(ACCEPT_SECONDS)
        for worker in workers:
            if any(held.raddr == link.getsockname() for held in worker.net_connections("tcp4")):
                return worker
    raise BenchmarkError(f"The workers did not share the connections within {PLACEMENT_SECONDS} seconds.")
