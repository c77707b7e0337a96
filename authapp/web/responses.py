"""JSON responses."""

import json
from collections.abc import Sequence

from flask import Response

from authapp.errors import Refusal
from authapp.infra import logs
from authapp.web.cookies import Header

# An encoded body, and its headers.
JsonReply = tuple[bytes, Sequence[Header]]

_encode = json.JSONEncoder(separators=(",", ":")).encode


def encode_json(body: object) -> bytes:
    return f"{_encode(body)}\n".encode()


def json_response(body: object, status: int = 200, headers: Sequence[Header] = ()) -> Response:
    return response_of((encode_json(body), headers), status)


def response_of(reply: JsonReply, status: int = 200) -> Response:
    content, headers = reply
    return Response(content, status, headers, content_type="application/json")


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
    """The headers of a refusal, which is also noted for the access log and the metrics."""
    logs.trace().refusal = refusal.code
    if refusal.status == 401:
        sent_no_token = refusal.code.endswith(("missing", "invalid_credentials", "invalid_code"))
        return [("WWW-Authenticate", "Bearer" if sent_no_token else 'Bearer error="invalid_token"')]
    return [("Retry-After", str(refusal.retry_after))] if refusal.retry_after else []
