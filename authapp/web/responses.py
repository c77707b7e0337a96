"""JSON responses."""

import json
from collections.abc import Iterable, Sequence
from typing import Any
from wsgiref.types import WSGIEnvironment

from flask import Response

from authapp.errors import Refusal
from authapp.infra import trace
from authapp.web.cookies import Header

_encode = json.JSONEncoder(separators=(",", ":")).encode


class _JsonResponse(Response):
    def get_wsgi_response(self, environ: WSGIEnvironment) -> tuple[Iterable[bytes], str, list[Header]]:
        """Werkzeug would copy and check the headers a second time, for redirects and streams, which this never is."""
        body: Any = () if environ["REQUEST_METHOD"] == "HEAD" else self.response
        return body, self.status, self.headers.to_wsgi_list()


def json_response(body: object, status: int = 200, headers: Sequence[Header] = ()) -> Response:
    return _JsonResponse(_encode(body) + "\n", status, headers, content_type="application/json")


def no_content(headers: Sequence[Header] = ()) -> Response:
    response = Response(status=204, headers=headers)
    del response.headers["Content-Type"]
    return response


def refusal_response(refusal: Refusal, headers: Sequence[Header] = ()) -> Response:
    body = {"error": refusal.code, "message": refusal.message, **refusal.details}
    if refusal.fields:
        body["fields"] = refusal.fields
    return json_response(body, refusal.status, [*headers, *refusal_headers(refusal)])


def refusal_headers(refusal: Refusal) -> list[Header]:
    trace.note_refusal(refusal.code)
    if refusal.status == 401:
        sent_no_token = refusal.code.endswith("_missing") or refusal.code in (
            "invalid_credentials",
            "invalid_code",
        )
        return [("WWW-Authenticate", "Bearer" if sent_no_token else 'Bearer error="invalid_token"')]
    return [("Retry-After", str(refusal.retry_after))] if refusal.retry_after else []
