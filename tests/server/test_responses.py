"""The worker's shortcuts change nothing that a client can see."""

import re
import socket

import pytest
from gunicorn.config import Config
from gunicorn.http import RequestParser, wsgi
from gunicorn.http.errors import InvalidResponseHeader, InvalidResponseHeaderName

from authapp.infra.gunicorn_response import Response

GET = "GET / HTTP/1.1\r\nHost: localhost\r\n"
LENGTH = ("Content-Length", "2")
ANSWERS = {
    "usual": ("200 OK", [("Set-Cookie", "a=1"), ("Set-Cookie", "b=2"), ("X-Empty", ""), LENGTH], [b"{}"]),
    "no headers": ("200 OK", [], [b"{}"]),
    "no length": ("200 OK", [("X-A", "1")], [b"{", b"}"]),
    "empty": ("200 OK", [("content-length", "0")], [b""]),
    "in parts": ("200 OK", [LENGTH], [b"", b"{", b"}"]),
    "too long": ("200 OK", [LENGTH], [b"{}", b"{}"]),
    "large": ("200 OK", [("Content-Length", "70000")], [b"x" * 70_000]),
    "two lengths": ("200 OK", [("Content-Length", "1"), LENGTH], [b"{}"]),
    "no content": ("204 NO CONTENT", [LENGTH], [b"{}"]),
    "not modified": ("304 NOT MODIFIED", [LENGTH], [b"{}"]),
    "the server's own": ("200 OK", [("Date", "never"), ("Connection", "close"), LENGTH], [b"{}"]),
    "upgrade": ("200 OK", [("Connection", "upgrade"), ("Upgrade", "websocket"), LENGTH], [b"{}"]),
    "spaces": ("200 OK", [("X-A", " a b "), LENGTH], [b"{}"]),
    "tab and Latin-1": ("200 OK", [("X-A", "\tzoë"), LENGTH], [b"{}"]),
}


class Recorder(list):
    sendall = list.append


def writes_of(kind, request, status, headers, parts):
    config, written = Config(), Recorder()
    response = kind(
        next(RequestParser(config, [f"{request}\r\n".encode()], ("127.0.0.1", 1))), written, config
    )
    response.start_response(status, iter(headers))
    for part in parts:
        response.write(part)
    response.close()
    return written, (response.sent, response.should_close())


@pytest.mark.parametrize("answer", ANSWERS)
def test_the_bytes_are_gunicorns_own(answer, monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1_800_000_000.5)
    for request in (
        GET,
        f"{GET}Connection: close\r\n",
        GET.replace("GET", "HEAD"),
        GET.replace("1.1", "1.0"),
    ):
        (ours, our_state), (theirs, their_state) = (
            writes_of(kind, request, *ANSWERS[answer]) for kind in (Response, wsgi.Response)
        )
        assert (b"".join(ours), our_state) == (b"".join(theirs), their_state)


def test_the_usual_answer_is_one_write():
    written, _ = writes_of(Response, GET, *ANSWERS["usual"])
    assert len(written) == 1


@pytest.mark.parametrize(
    ("header", "error"),
    [
        *(
            (("X-A", f"a{odd}Set-Cookie: b=2"), InvalidResponseHeader)
            for odd in ("\r\n", "\n", "\r", "\0", "\x7f")
        ),
        (("X-A", "€"), InvalidResponseHeader),
        (("X-A: 1\r\nX-B", "2"), InvalidResponseHeaderName),
        (("X-A", 1), TypeError),
        ((b"X-A", "1"), TypeError),
    ],
)
def test_a_header_that_is_not_allowed_is_refused(header, error):
    with pytest.raises(error):
        writes_of(Response, GET, "200 OK", [header, LENGTH], [b"{}"])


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
