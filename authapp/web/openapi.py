"""Describe the JSON routes, and build the OpenAPI document from their descriptions.

A route is in the document once its view is `@described`. The request checks read the same description.
"""

import functools
import inspect
import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from importlib.metadata import version
from typing import Any, TypeVar

from flask import Flask, request
from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from authapp.errors import REFUSALS, Refusal
from authapp.settings import Settings
from authapp.web import schemas
from authapp.web.bodies import Body
from authapp.web.context import bearer_identity

Json = dict[str, Any]
T = TypeVar("T")

# The names of the security schemes.
ACCESS_TOKEN, REFRESH_COOKIE, METRICS_TOKEN = "accessToken", "refreshCookie", "metricsToken"
SERVICE_TOKEN = "serviceToken"  # noqa: S105


class Topic(StrEnum):
    """The document's sections, in order."""

    SIGNING_IN = "Signing in"
    SESSIONS = "Sessions"
    PASSWORDS = "Passwords"
    PASSKEYS = "Passkeys"
    SECOND_FACTOR = "Second factor"
    ACCOUNT = "Account"
    ADMINISTRATION = "Administration"
    SERVICE = "Service"


@dataclass(frozen=True, slots=True)
class Answer:
    """One answer of a route that is not a refusal."""

    description: str
    # The model of a JSON body, or the media type of any other.
    content: type[BaseModel] | str | None = None
    headers: Mapping[str, Json] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Operation:
    """A route's description, used as a decorator below the route's own, which gives the path and methods.

    The view says the rest itself. Its docstring is the summary, and then any description. An argument `identity` is
    given the bearer token's, which is then required. An argument `body` is given the JSON, read as its annotated type.
    """

    topic: Topic
    name: str
    answers: Mapping[int, Answer]
    # For a view that reads the body itself.
    body: type[Body] | None = None
    # The security schemes, of which any one will do. None stands for a credential in the body.
    credentials: Sequence[str | None] = ()
    # Error codes besides those that follow from the method, body and credentials, with the status if it is unusual.
    refusals: Sequence[str | tuple[str, int]] = ()
    parameters: Sequence[Json] = ()
    needs_database: bool = True
    # False for a route that reads no body or cookie and changes nothing, to which a proxy sends others' headers.
    checks_origin: bool = True
    # Refuse a query or body that the route does not take, where ignoring a slip would widen access or damage.
    is_strict: bool = False
    docstring: str = ""

    def __call__(self, view: Callable[..., T]) -> Callable[..., T]:
        takes_identity, body = "identity" in view.__annotations__, view.__annotations__.get("body")
        credentials = [ACCESS_TOKEN] if takes_identity else self.credentials
        docstring = inspect.getdoc(view) or ""
        whole = replace(self, credentials=credentials, body=body or self.body, docstring=docstring)

        @functools.wraps(view)
        def described_view(**arguments: Any) -> T:
            if whole.is_strict:
                _refuse_what_is_not_taken(whole)
            if takes_identity:
                arguments["identity"] = bearer_identity()
            if body:
                arguments["body"] = body.parse()
            return view(**arguments)

        described_view.operation = whole  # type: ignore[attr-defined]
        return described_view


described = Operation


def _refuse_what_is_not_taken(operation: Operation) -> None:
    names = [each["name"] for each in operation.parameters if each["in"] == "query"]
    if request.args.keys() - set(names):
        raise Refusal("invalid_request", f"The query takes {', '.join(names) or 'nothing'}.")
    if (
        not operation.body
        and operation.checks_origin
        and request.get_data().strip() not in (b"", b"{}", b"null")
    ):
        raise Refusal("invalid_request", "This route takes no body.")


def operation_of(view: object) -> Operation | None:
    return getattr(view, "operation", None)


def header(description: str, *, required: bool = True, kind: str = "string") -> Json:
    return {"description": description, "required": required, "schema": {"type": kind}}


def parameter(name: str, place: str, description: str, **limits: int) -> Json:
    facts = {"name": name, "in": place, "description": description, "required": place == "path"}
    return facts | {"schema": {"type": "string", **limits}}


# Answers and refusals that many routes have in common.
TOKENS = Answer(
    "The session's tokens.",
    schemas.Tokens,
    {"Set-Cookie": header("On cookie transport: the refresh token, then the other cookies.", required=False)},
)
DONE = {204: Answer("Done.")}
_CLEARS_COOKIES = header("Clears the cookies if the caller's own session ended.", required=False)
SIGNED_OUT = {204: Answer("Signed out.", headers={"Set-Cookie": _CLEARS_COOKIES})}
MAIL = {202: Answer("Accepted. The answer does not tell whether a message was sent.", schemas.Notice)}
BAD_ACCESS_TOKEN = ("access_token_missing", "access_token_invalid")
# Not 401, which a client would take for a sign-out.
WRONG_PASSWORD, WRONG_CODE = ("invalid_credentials", 403), ("invalid_code", 403)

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


def build_document(app: Flask, settings: Settings, refresh_cookie: str) -> Json:
    found = ((rule, operation_of(app.view_functions[rule.endpoint])) for rule in app.url_map.iter_rules())
    routes = [(rule, operation) for rule, operation in found if operation]
    paths: Json = {}
    for rule, operation in sorted(routes, key=lambda route: list(Topic).index(route[1].topic)):
        path = re.sub(r"<(?:\w+:)?(\w+)>", r"{\1}", rule.rule)
        methods = [method for method in _METHODS if method in (rule.methods or ())]
        for method in methods:
            # An id names one method of one path.
            name = operation.name if method == methods[0] else f"{operation.name}By{method.title()}"
            paths.setdefault(path, {})[method.lower()] = _operation(operation, name, method)
    return {
        "openapi": "3.1.0",
        "info": {"title": settings.app_name, "version": version("authapp"), "description": _DESCRIPTION},
        "servers": [{"url": settings.public_url}],
        "tags": [{"name": topic} for topic in Topic],
        "paths": paths,
        "components": {
            "schemas": _schemas([operation for _, operation in routes]),
            "securitySchemes": _security_schemes(refresh_cookie),
        },
    }


def _operation(operation: Operation, name: str, method: str) -> Json:
    summary, _, description = operation.docstring.partition("\n\n")
    optional: Json = {"description": description.replace("\n", " "), "parameters": list(operation.parameters)}
    if body := operation.body:
        is_required = any(each.is_required() for each in body.model_fields.values())
        optional["requestBody"] = {"required": is_required, "content": _content(body)}
    answers = {
        str(status): _response(each.description, each.headers, each.content and _content(each.content))
        for status, each in operation.answers.items()
    }
    return {
        "operationId": name,
        "summary": summary.removesuffix("."),
        "tags": [operation.topic],
        **_without_empty(optional),
        "security": [{scheme: []} if scheme else {} for scheme in operation.credentials],
        "responses": answers | _refusals(operation, method),
    }


def _response(description: str, headers: Mapping[str, Json], content: object) -> Json:
    return _without_empty({"description": description, "headers": dict(headers), "content": content})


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
        yield from (*BAD_ACCESS_TOKEN, "access_token_expired", "session_revoked")
    if SERVICE_TOKEN in operation.credentials:
        yield from (*BAD_ACCESS_TOKEN, "not_found")


def _refusal(status: int, codes: list[str]) -> Json:
    schema = {"allOf": [_reference(schemas.Error), {"properties": {"error": {"enum": codes}}}]}
    description = "\n".join(f"- `{code}`: {REFUSALS[code][1]}" for code in codes)
    return _response(description, _REFUSAL_HEADERS.get(status, {}), {"application/json": {"schema": schema}})


def _schemas(operations: list[Operation]) -> Json:
    models: set[type[BaseModel] | str | None] = {schemas.Error}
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
    """Leaves out the fields' titles, since client generators would make a type of each."""

    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def _put_defaults_in_words(model: Json) -> None:
    """Move each default into its description, since openapi-typescript makes a field with one required."""
    for member in model.get("properties", {}).values():
        if (default := member.pop("default", None)) is not None:
            sentence = f"The default is `{json.dumps(default)}`."
            member["description"] = f"{member.get('description', '')} {sentence}".lstrip()


def _security_schemes(refresh_cookie: str) -> Json:
    bearer = {"type": "http", "scheme": "bearer"}
    cookie = {"type": "apiKey", "in": "cookie", "name": refresh_cookie}
    about_cookie = "Set by a sign-in on cookie transport. On body transport, send `refresh_token` instead."
    about_service = "A value of SERVICE_TOKEN. Without that setting, these routes are not found."
    return {
        ACCESS_TOKEN: {**bearer, "bearerFormat": "JWT"},
        REFRESH_COOKIE: {**cookie, "description": about_cookie},
        SERVICE_TOKEN: {**bearer, "description": about_service},
        METRICS_TOKEN: {**bearer, "description": "The value of METRICS_TOKEN."},
    }


def _reference(model: type[BaseModel]) -> Json:
    return {"$ref": _SCHEMAS.format(model=model.__name__)}


def _without_empty(members: Json) -> Json:
    return {name: value for name, value in members.items() if value}
