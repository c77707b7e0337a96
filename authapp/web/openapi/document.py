"""Build the OpenAPI document from the app's routes, and from the models that their descriptions name.

/openapi.json.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from importlib.metadata import version

from flask import Blueprint, Flask, Response, current_app
from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from authapp.errors import REFUSALS
from authapp.web.context import site
from authapp.web.openapi import replies
from authapp.web.openapi.description import (
    ACCESS_TOKEN,
    METRICS_TOKEN,
    REFRESH_COOKIE,
    SERVICE_TOKEN,
    Answer,
    Json,
    Operation,
    Topic,
    described,
    header,
    operation_of,
)
from authapp.web.openapi.replies import Error
from authapp.web.responses import json_response

_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")
_SCHEMAS = "#/components/schemas/{model}"
_DESCRIPTION = """\
Sign-in and device sessions.

Every error is JSON with a stable code in `error`. 401 means that the credential is no good. 429 and 503 never do: \
wait for `Retry-After` and try again. An unknown path is 404 `not_found`, and an unknown method 405 \
`method_not_allowed`. A body is at most 64 KiB, and its unknown members are ignored, except under /auth/admin."""
_RETRY_AFTER = {"Retry-After": header("Seconds to wait.", kind="integer")}
_REFUSAL_HEADERS = {
    401: {"WWW-Authenticate": header("The Bearer scheme.")},
    429: _RETRY_AFTER,
    503: _RETRY_AFTER,
}


def build_document(app: Flask, public_url: str, app_name: str, refresh_cookie: str) -> Json:
    paths: defaultdict[str, Json] = defaultdict(dict)
    routes = sorted(_described_routes(app), key=lambda route: list(Topic).index(route[2].topic))
    for path, methods, operation in routes:
        for method in methods:
            # An id names one method of one path.
            name = operation.name if method == methods[0] else f"{operation.name}By{method.title()}"
            paths[path][method.lower()] = _operation(operation, name, method)
    schemas = _schemas([operation for _, _, operation in routes])
    return {
        "openapi": "3.1.0",
        "info": {"title": app_name, "version": version("authapp"), "description": _DESCRIPTION},
        "servers": [{"url": public_url}],
        "tags": [{"name": topic} for topic in Topic],
        "paths": dict(paths),
        "components": {"schemas": schemas, "securitySchemes": _security_schemes(refresh_cookie)},
    }


def _described_routes(app: Flask) -> Iterator[tuple[str, list[str], Operation]]:
    for rule in app.url_map.iter_rules():
        if operation := operation_of(app.view_functions[rule.endpoint]):
            methods = [method for method in _METHODS if method in (rule.methods or ())]
            yield re.sub(r"<(?:\w+:)?(\w+)>", r"{\1}", rule.rule), methods, operation


def _operation(operation: Operation, name: str, method: str) -> Json:
    answers = {str(status): _answer(answer) for status, answer in operation.answers.items()}
    optional = {
        "description": operation.description,
        "parameters": list(operation.parameters),
        "requestBody": _request_body(operation.body) if operation.body else None,
    }
    return {
        "operationId": name,
        "summary": operation.summary,
        "tags": [operation.topic],
        **_filled(optional),
        "security": [{scheme: []} if scheme else {} for scheme in operation.credentials],
        "responses": answers | _refusals(operation, method),
    }


def _request_body(model: type[BaseModel]) -> Json:
    is_required = any(field.is_required() for field in model.model_fields.values())
    return {"required": is_required, "content": _content(model)}


def _answer(answer: Answer) -> Json:
    content = _content(answer.content) if answer.content else None
    return _filled({"description": answer.description, "headers": dict(answer.headers), "content": content})


def _content(content: type[BaseModel] | str) -> Json:
    if isinstance(content, str):
        return {content: {"schema": {"type": "string"}}}
    return {"application/json": {"schema": _reference(content)}}


def _refusals(operation: Operation, method: str) -> Json:
    codes: defaultdict[int, list[str]] = defaultdict(list)
    for refusal in (*operation.refusals, *_implied_refusals(operation, method)):
        code, status = (refusal, REFUSALS[refusal][0]) if isinstance(refusal, str) else refusal
        codes[status].append(code)
    return {str(status): _refusal(status, codes[status]) for status in sorted(codes)}


def _implied_refusals(operation: Operation, method: str) -> Iterator[str]:
    yield from ("invalid_request", "request_too_large", "internal_error")
    if operation.needs_database:
        yield "unavailable"
    if method != "GET" and operation.checks_origin:
        yield "origin_not_allowed"
    if operation.body:
        yield "unsupported_media_type"
    if list(operation.credentials) == [ACCESS_TOKEN]:
        yield from ("access_token_missing", "access_token_invalid", "access_token_expired", "session_revoked")
    if SERVICE_TOKEN in operation.credentials:
        yield from ("access_token_missing", "access_token_invalid", "not_found")


def _refusal(status: int, codes: list[str]) -> Json:
    schema = {"allOf": [_reference(Error), {"properties": {"error": {"enum": codes}}}]}
    return _filled(
        {
            "description": "\n".join(f"- `{code}`: {REFUSALS[code][1]}" for code in codes),
            "headers": _REFUSAL_HEADERS.get(status),
            "content": {"application/json": {"schema": schema}},
        }
    )


def _schemas(operations: list[Operation]) -> Json:
    models: set[type[BaseModel] | str | None] = {Error}
    for operation in operations:
        models.update((operation.body, *(answer.content for answer in operation.answers.values())))
    _, schema = models_json_schema(
        [(model, "validation") for model in models if isinstance(model, type)],
        ref_template=_SCHEMAS,
        schema_generator=_WithoutFieldTitles,
    )
    for definition in schema["$defs"].values():
        _put_defaults_in_words(definition)
    return dict(schema["$defs"])


class _WithoutFieldTitles(GenerateJsonSchema):
    """Client generators would make a type of each."""

    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def _put_defaults_in_words(model: Json) -> None:
    """openapi-typescript makes a field with the `default` keyword a required one."""
    for field in model.get("properties", {}).values():
        if (default := field.pop("default", None)) is not None:
            sentence = f"The default is `{json.dumps(default)}`."
            field["description"] = f"{field.get('description', '')} {sentence}".lstrip()


def _security_schemes(refresh_cookie: str) -> Json:
    return {
        ACCESS_TOKEN: {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"},
        REFRESH_COOKIE: {
            "type": "apiKey",
            "in": "cookie",
            "name": refresh_cookie,
            "description": "Set by a sign-in on cookie transport. On body transport, send `refresh_token` instead.",
        },
        SERVICE_TOKEN: {
            "type": "http",
            "scheme": "bearer",
            "description": "A value of SERVICE_TOKEN. Without that setting, these routes are not found.",
        },
        METRICS_TOKEN: {"type": "http", "scheme": "bearer", "description": "The value of METRICS_TOKEN."},
    }


def _reference(model: type[BaseModel]) -> Json:
    return {"$ref": _SCHEMAS.format(model=model.__name__)}


def _filled(members: Json) -> Json:
    return {name: value for name, value in members.items() if value}


blueprint = Blueprint("openapi", __name__)


@blueprint.get("/openapi.json")
@described(
    Topic.SERVICE,
    "getOpenApi",
    "This document",
    {200: Answer("OpenAPI 3.1.", replies.Document)},
    needs_database=False,
)
def show() -> Response:
    settings = site().services.settings
    if not (document := current_app.extensions.get("authapp.openapi")):
        document = build_document(
            current_app, settings.public_url, settings.app_name, site().cookies.refresh.name
        )
        current_app.extensions["authapp.openapi"] = document
    return json_response(document, headers=[("Cache-Control", "public, max-age=300")])
