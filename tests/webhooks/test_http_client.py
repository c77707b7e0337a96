"""The HTTP client that webhooks and providers share, against servers on loopback."""

import base64
import contextlib
import select
import socket
import socketserver
import threading
from http.client import parse_headers

import pytest

from authapp.infra.http import HttpClient, HttpError, Unusable
from tests.support.receiver import Receiver, reply
from tests.support.servers import wait_until


class Server(socketserver.ThreadingTCPServer):
    """It gives each request's first line and headers to `answer`, with the connection."""

    daemon_threads = True

    def finish_request(self, connection, _address):
        with connection.makefile("rb") as file, contextlib.suppress(OSError):
            if line := file.readline().decode().strip():
                self.requests.append((line, parse_headers(file)))
                self.answer(connection)


@pytest.fixture
def server():
    with Server(("127.0.0.1", 0), None) as server:
        server.requests, server.over = [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.over.set()
        server.shutdown()


@pytest.fixture
def secure(server, monkeypatch, tmp_path):
    """A trusted https server, with `server` as HTTPS_PROXY."""
    with Receiver(tls=True) as receiver:
        receiver.authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        monkeypatch.setenv("https_proxy", server.url.replace("//", "//app:hunter%402@"))
        monkeypatch.setenv("no_proxy", "")
        yield receiver


def fetch(client, url, seconds=30):
    with client.call(seconds) as call:
        return call.fetch(url, max_bytes=1024)


def no_thread_is_left():
    return "authapp-http" not in [thread.name for thread in threading.enumerate()]


def dripping(server, start):
    def answer(connection):
        connection.sendall(start)
        while not server.over.wait(0.02):
            connection.sendall(b"x")

    return answer


@pytest.mark.parametrize("start", [b"HTTP/1.1 200 OK\r\nX-Slow: ", reply(200)])
def test_a_server_that_drips_is_hung_up_on(server, start):
    server.answer = dripping(server, start)
    with pytest.raises(HttpError, match="No answer in time"):
        fetch(HttpClient(1), server.url, 0.3)
    wait_until(no_thread_is_left)


def test_a_proxy_that_drips_is_hung_up_on(server, secure):
    server.answer = dripping(server, b"HTTP/1.1 200 OK\r\nX-Slow: ")
    with pytest.raises(HttpError, match="No answer in time"):
        fetch(HttpClient(1, uses_proxy=True), secure.url, 0.3)
    wait_until(no_thread_is_left)


def test_slow_dns_holds_a_place_but_not_the_caller_and_nothing_is_sent_late(server, monkeypatch):
    look_up, answered, client = socket.getaddrinfo, threading.Event(), HttpClient(1)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *given: answered.wait() and look_up(*given))
    server.answer = lambda connection: connection.sendall(reply(204))

    with client.call(0.1) as call:
        for _ in range(2):
            with pytest.raises(HttpError, match="No answer in time"):
                call.fetch(server.url, max_bytes=0)
    with pytest.raises(HttpError, match="Too many requests"):
        fetch(client, server.url)
    answered.set()
    wait_until(no_thread_is_left)

    assert fetch(client, f"{server.url}/later").status == 204
    assert [line for line, _ in server.requests] == ["GET /later HTTP/1.1"]


def test_a_call_keeps_its_place_between_its_requests(server):
    server.answer, client = lambda connection: connection.sendall(reply(204)), HttpClient(1)
    with client.call(30) as call:
        call.fetch(server.url, max_bytes=1024)
        with pytest.raises(HttpError, match="Too many requests"):
            fetch(client, server.url)
        assert call.fetch(server.url, max_bytes=1024).status == 204


def test_a_body_may_reach_the_limit_but_not_pass_it(server):
    server.answer = lambda connection: connection.sendall(reply(200) + body)
    with HttpClient(1).call(30) as call:
        body = b"x" * 1024
        assert call.fetch(server.url, max_bytes=1024).body == body
        body += b"x"
        with pytest.raises(Unusable, match="over 1 KiB"):
            call.fetch(server.url, max_bytes=1024)


def test_a_header_that_cannot_be_sent_is_not_quoted(server):
    with HttpClient(1).call(30) as call, pytest.raises(Unusable) as error:
        call.fetch(server.url, {"Authorization": "Bearer hunter2\r\nX: y"}, max_bytes=0)
    assert "hunter" not in str(error.value) and server.requests == []


def test_the_proxy_is_used_only_by_a_client_that_asks_and_unless_no_proxy_says_otherwise(
    server, secure, monkeypatch
):
    def tunnel(near):
        with socket.create_connection(("127.0.0.1", secure.port)) as far:
            near.sendall(reply(200))
            while data := (ready := select.select([near, far], [], [])[0][0]).recv(65536):
                (far if ready is near else near).sendall(data)

    server.answer = tunnel
    fetch(HttpClient(1, uses_proxy=True), secure.url)
    fetch(HttpClient(1), secure.url)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    fetch(HttpClient(1, uses_proxy=True), secure.url)

    [(line, headers)] = server.requests
    assert line.startswith(f"CONNECT 127.0.0.1:{secure.port} ")
    assert headers["Proxy-Authorization"] == "Basic " + base64.b64encode(b"app:hunter@2").decode()
    assert [request.headers["Host"] for request in secure.requests] == [f"127.0.0.1:{secure.port}"] * 3
    assert "proxy" not in str([request.headers for request in secure.requests]).lower()
