"""The terms in which the catalogue describes a route."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel

from authapp.web.auth.bodies import Body

Json = dict[str, Any]

# The names of the security schemes.
ACCESS_TOKEN, REFRESH_COOKIE, METRICS_TOKEN = "accessToken", "refreshCookie", "metricsToken"


@dataclass(frozen=True, slots=True)
class Answer:
    description: str
    # The model of a JSON body, or the media type of any other.
    content: type[BaseModel] | str | None = None
    headers: Mapping[str, Json] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Operation:
    route: str
    name: str
    summary: str
    answers: Mapping[int, Answer]
    body: type[Body] | None = None
    # Any one will do. None stands for a credential in the body, for which OpenAPI has no scheme.
    credentials: Sequence[str | None] = ()
    # Beyond those that follow from the method, body and credentials. A code has its usual status unless one is given.
    refusals: Sequence[str | tuple[str, int]] = ()
    parameters: Sequence[Json] = ()
    description: str | None = None
    needs_database: bool = True

    @property
    def method(self) -> str:
        return self.route.partition(" ")[0]

    @property
    def path(self) -> str:
        return self.route.partition(" ")[2]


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
