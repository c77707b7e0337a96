"""A route's description, which stands on its view.

Answers and refusals that many routes have in common.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any, TypeVar, cast

from flask import request
from pydantic import BaseModel

from authapp.errors import Refusal
from authapp.web.openapi import replies

# Importing that package imports its views, which import this.
if TYPE_CHECKING:
    from authapp.web.auth.bodies import Body

Json = dict[str, Any]
View = TypeVar("View", bound=Callable[..., Any])

# The names of the security schemes.
ACCESS_TOKEN, REFRESH_COOKIE, METRICS_TOKEN = "accessToken", "refreshCookie", "metricsToken"
SERVICE_TOKEN = "serviceToken"  # noqa: S105


class Topic(StrEnum):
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
    description: str
    # The model of a JSON body, or the media type of any other.
    content: type[BaseModel] | str | None = None
    headers: Mapping[str, Json] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Operation:
    topic: Topic
    name: str
    summary: str
    answers: Mapping[int, Answer]
    body: "type[Body] | None" = None
    # Any one will do. None stands for a credential in the body, for which OpenAPI has no scheme.
    credentials: Sequence[str | None] = ()
    # Beyond those that follow from the method, body and credentials. A code has its usual status unless one is given.
    refusals: Sequence[str | tuple[str, int]] = ()
    parameters: Sequence[Json] = ()
    description: str | None = None
    needs_database: bool = True
    # False for a route that reads no body or cookie and changes nothing, to which a proxy sends others' headers.
    checks_origin: bool = True
    # Refuse a query or body that the route does not take, where ignoring a slip would widen access or damage.
    is_strict: bool = False

    def __call__(self, view: View) -> View:
        @functools.wraps(view)
        def strict_view(**arguments: Any) -> Any:
            self._refuse_what_is_not_taken()
            return view(**arguments)

        view.operation = strict_view.operation = self  # type: ignore[attr-defined]
        return cast(View, strict_view) if self.is_strict else view

    def _refuse_what_is_not_taken(self) -> None:
        names = [each["name"] for each in self.parameters if each["in"] == "query"]
        if request.args.keys() - set(names):
            raise Refusal("invalid_request", f"The query takes {', '.join(names) or 'nothing'}.")
        if not self.body and self.checks_origin and request.get_data().strip() not in (b"", b"{}", b"null"):
            raise Refusal("invalid_request", "This route takes no body.")


# As a decorator, below the route's. The path and the methods come from the route.
described = Operation


def operation_of(view: object) -> Operation | None:
    return getattr(view, "operation", None)


def header(description: str, *, required: bool = True, kind: str = "string") -> Json:
    return {"description": description, "required": required, "schema": {"type": kind}}


def parameter(name: str, place: str, description: str, **limits: int) -> Json:
    schema = {"type": "string", **limits}
    return {
        "name": name,
        "in": place,
        "description": description,
        "required": place == "path",
        "schema": schema,
    }


TOKENS = Answer(
    "The session's tokens.",
    replies.Tokens,
    {"Set-Cookie": header("On cookie transport: the refresh token, then the other cookies.", required=False)},
)
DONE = {204: Answer("Done.")}
SIGNED_OUT = {
    204: Answer(
        "Signed out.",
        headers={
            "Set-Cookie": header("Clears the cookies if the caller's own session ended.", required=False)
        },
    )
}
MAIL = {202: Answer("Accepted. The answer does not tell whether a message was sent.", replies.Notice)}
# Not 401, which a client would take for a sign-out.
WRONG_PASSWORD, WRONG_CODE = ("invalid_credentials", 403), ("invalid_code", 403)
