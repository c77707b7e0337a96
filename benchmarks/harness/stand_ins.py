"""The servers that the product calls: a receiver of webhooks, and a provider that only describes itself."""

import base64
import json
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from benchmarks.harness.processes import LOOPBACK

PROVIDER = "acme"


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(204)
        self.end_headers()

    def do_GET(self) -> None:
        url = f"http://{self.headers['Host']}"
        discovery = dict.fromkeys(("issuer", "authorization_endpoint", "token_endpoint", "jwks_uri"), url)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(discovery).encode())

    def log_message(self, *_arguments: object) -> None:
        pass


@contextmanager
def receiving_webhooks() -> Iterator[dict[str, str]]:
    """Yield the settings that send webhooks to it."""
    with _serving() as url:
        yield {
            "WEBHOOK_URL": f"{url}/",
            "WEBHOOK_SECRET": f"whsec_{base64.b64encode(secrets.token_bytes(32)).decode()}",
        }


@contextmanager
def offering_a_provider() -> Iterator[dict[str, str]]:
    """Yield the settings that add it."""
    with _serving() as url:
        values = {"ISSUER": url, "CLIENT_ID": "benchmark", "CLIENT_SECRET": secrets.token_hex(16)}
        settings = {f"PROVIDER_{PROVIDER.upper()}_{name}": value for name, value in values.items()}
        yield {"PROVIDERS": PROVIDER, **settings}


@contextmanager
def _serving() -> Iterator[str]:
    with ThreadingHTTPServer((LOOPBACK, 0), _Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{LOOPBACK}:{server.server_port}"
        finally:
            server.shutdown()
