"""A real receiver of webhooks on loopback. It verifies each one with the specification's own library."""

import contextlib
import json
import ssl
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import trustme
from standardwebhooks import Webhook, WebhookVerificationError

from authapp.settings.servers import new_webhook_secret


@dataclass
class Request:
    path: str
    headers: dict
    body: bytes

    @property
    def id(self):
        return self.headers["webhook-id"]

    @property
    def json(self):
        return json.loads(self.body)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        receiver = self.server.receiver
        request = Request(
            self.path, dict(self.headers), self.rfile.read(int(self.headers["Content-Length"] or 0))
        )
        receiver.requests.append(request)
        receiver.answering.wait()
        try:
            Webhook(receiver.secret).verify(request.body, request.headers)
            answer = receiver.answer(request)
        except WebhookVerificationError:
            answer = 401
        if answer == 204:
            receiver.accepted.append(request)
        with contextlib.suppress(OSError):
            for piece in [reply(answer)] if isinstance(answer, int) else answer:
                self.wfile.write(piece)

    do_GET = do_POST


class _Server(ThreadingHTTPServer):
    request_queue_size = 64


def reply(status, *headers):
    return "\r\n".join([f"HTTP/1.1 {status} Whatever", *headers, "", ""]).encode()


class Receiver:
    """`answer` takes a Request, and gives a status or the pieces of a raw reply. 204 counts as accepted."""

    def __init__(self, tls=False):
        self.secret, self.port, self.authority = new_webhook_secret(), 0, trustme.CA() if tls else None
        self.requests, self.accepted, self.answer = [], [], lambda request: 204
        # While this is cleared, every sender is kept waiting.
        self.answering = threading.Event()

    @property
    def url(self):
        return f"{'https' if self.authority else 'http'}://127.0.0.1:{self.port}/hooks"

    @property
    def settings(self):
        return {"WEBHOOK_URL": self.url, "WEBHOOK_SECRET": self.secret}

    def types(self, email=None):
        events = [request.json for request in self.accepted]
        return [each["type"] for each in events if email in (None, each["data"]["user"]["email"])]

    def start(self):
        self._server = _Server(("127.0.0.1", self.port), _Handler)
        self._server.receiver, self.port = self, self._server.server_port
        if self.authority:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            self.authority.issue_cert("127.0.0.1").configure_cert(context)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.answering.set()
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def stop(self):
        self.answering.set()
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_error):
        self.stop()
