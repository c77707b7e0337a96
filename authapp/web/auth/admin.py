"""The admin API, for the backend of an app in any language. Only SERVICE_TOKEN opens it."""

import hmac
import re
from functools import partial
from typing import Annotated, Any

from flask import Blueprint, Response, request
from pydantic import Field

from authapp.domain.audit import APPLICATION
from authapp.domain.public_user import user_json
from authapp.domain.users import MAX_CLAIMS_BYTES
from authapp.errors import Refusal, full_names, invalid
from authapp.flows.account import invitations, own_account
from authapp.flows.operator import administer, lookup
from authapp.flows.operator.administer import Operator
from authapp.flows.operator.lookup import UserFilter
from authapp.infra.clock import rfc3339
from authapp.web import openapi, schemas
from authapp.web.auth.replies import session_json
from authapp.web.bodies import Email, Name, NewPassword, StrictBody, Username
from authapp.web.context import client, services, unverified_bearer_token
from authapp.web.next_urls import checked_next
from authapp.web.openapi import SERVICE_TOKEN, Answer, Topic, described, parameter
from authapp.web.responses import json_response, no_content

_Claims = Annotated[
    dict[str, Any],
    Field(description=f"Up to {MAX_CLAIMS_BYTES} bytes, which go into the user's access tokens."),
]


class NewUser(StrictBody):
    email: Email
    name: Name | None = None
    roles: list[str] = Field(default_factory=list)
    claims: _Claims | None = None


class CreateUser(NewUser):
    password: NewPassword | None = None
    email_verified: bool = False
    external_id: str | None = None
    username: Username | None = None


class InviteUser(NewUser):
    next: str | None = Field(None, description="Where they go once they have accepted.")


class UpdateUser(StrictBody):
    """`roles` and `claims` are replaced whole. A new `password` ends the user's sessions."""

    email: Email = schemas.optional()
    name: Name | None = None
    roles: list[str] = schemas.optional()
    is_active: bool = schemas.optional()
    email_verified: bool = schemas.optional()
    claims: _Claims | None = None
    external_id: str | None = None
    username: Username | None = None
    password: NewPassword = schemas.optional()


routes = Blueprint("admin", __name__, url_prefix="/admin")

_USUAL_LIMIT, _MAX_LIMIT = 100, 1000
_USER = Answer("The user.", schemas.User)
_LIMIT = {"type": "integer", "minimum": 1, "maximum": _MAX_LIMIT}

_described = partial(described, Topic.ADMINISTRATION, credentials=[SERVICE_TOKEN], is_strict=True)
_described_for_user = partial(_described, parameters=[parameter("user_id", "path", "The user's id.")])


@routes.before_request
def _require_service_token() -> None:
    if not (tokens := services().settings.service_token):
        raise Refusal("not_found", full_names("The admin API is off. Set SERVICE_TOKEN to turn it on."))
    sent = unverified_bearer_token().encode("latin-1", "replace")
    if not any(hmac.compare_digest(sent, token.encode()) for token in tokens):
        raise Refusal("access_token_invalid", full_names("The bearer token is not SERVICE_TOKEN."))


@routes.get("/users")
@_described(
    "listUsers",
    {200: Answer("One page.", schemas.Users)},
    parameters=[
        parameter(
            "search", "query", "An id or external id, or part of an email address, a username or a name."
        ),
        parameter("email", "query", "A whole email address."),
        parameter("external_id", "query", "A whole external id."),
        parameter("username", "query", "A whole username, in any case."),
        parameter("role", "query", "A role that they have."),
        parameter("is_active", "query", "Whether they are enabled.") | {"schema": {"type": "boolean"}},
        parameter("limit", "query", f"The page's size. The default is {_USUAL_LIMIT}.") | {"schema": _LIMIT},
        parameter("after", "query", "The `next` of the page before."),
    ],
)
def list_users() -> Response:
    """List users, in order of email address."""
    limit = _limit()
    found = lookup.find_users(services(), _filter(), limit=limit + 1)
    following = found[limit - 1].email if len(found) > limit else None
    return json_response({"users": [user_json(user) for user in found[:limit]], "next": following})


@routes.post("/users")
@_described(
    "createUser",
    {201: _USER},
    refusals=["weak_password", "email_taken", "username_taken", "external_id_taken"],
)
def create(body: CreateUser) -> Response:
    """Create a user."""
    fields = body.model_dump()
    return json_response(user_json(administer.create_user(services(), _the_app(), **fields)), 201)


@routes.get("/users/<user_id>")
@_described_for_user("getUser", {200: _USER})
def show(user_id: str) -> Response:
    """Read a user."""
    return json_response(user_json(lookup.user_with_id(services(), user_id)))


@routes.patch("/users/<user_id>")
@_described_for_user(
    "updateUser",
    {200: _USER},
    refusals=["weak_password", "email_taken", "username_taken", "external_id_taken", "last_admin"],
)
def update(body: UpdateUser, user_id: str) -> Response:
    """Change the fields that are sent: all of them, or none."""
    fields = body.model_dump(exclude_unset=True)
    return json_response(user_json(administer.update_user(services(), _the_app(), user_id, fields)))


@routes.delete("/users/<user_id>")
@_described_for_user("deleteUser", openapi.DONE, refusals=["last_admin", "user_in_use"])
def delete(user_id: str) -> Response:
    """Delete a user."""
    administer.delete_user(services(), _the_app(), user_id)
    return no_content()


@routes.get("/users/<user_id>/sessions")
@_described_for_user("listUserSessions", {200: Answer("By last use.", schemas.Sessions)})
def sessions(user_id: str) -> Response:
    """List a user's live sessions."""
    live = own_account.live_sessions(services(), lookup.user_with_id(services(), user_id).id)
    return json_response({"sessions": [session_json(session, None) for session in live]})


@routes.delete("/users/<user_id>/sessions")
@_described_for_user("endUserSessions", openapi.DONE)
def sign_out(user_id: str) -> Response:
    """Sign a user out everywhere."""
    administer.sign_out_user(services(), _the_app(), user_id)
    return no_content()


@routes.post("/invitations")
@_described(
    "inviteUser",
    {201: Answer("The invitation. Its link is in the mail alone.", schemas.Invitation)},
    refusals=["email_taken", "rate_limited"],
)
def invite_user(body: InviteUser) -> Response:
    """Mail an invitation, in place of any earlier one."""
    fields = body.model_dump()
    next_url = checked_next(fields.pop("next"), services().settings)
    sent = invitations.invite(services(), _the_app(), **fields, next_url=next_url)
    reply = {"email": sent.email, "name": sent.name, "roles": sent.roles, "claims": sent.claims}
    return json_response({**reply, "expires_at": rfc3339(sent.expires_at)}, 201)


def _the_app() -> Operator:
    return Operator(APPLICATION, client())


def _limit() -> int:
    text = request.args.get("limit", str(_USUAL_LIMIT))
    if not (re.fullmatch("[1-9][0-9]{0,3}", text) and int(text) <= _MAX_LIMIT):
        raise invalid("limit", f"limit is a whole number from 1 to {_MAX_LIMIT}.")
    return int(text)


def _filter() -> UserFilter:
    asked = request.args
    # A filter that was ignored would let through users whom the caller may then act on.
    for name, values in asked.lists():
        if len(values) > 1:
            raise invalid(name, f"Give {name} only once.")
    if "role" in asked and not asked["role"].strip():
        raise invalid("role", "Name a role, or leave it out.")
    if asked.get("is_active") not in (None, "true", "false"):
        raise invalid("is_active", "is_active is true or false.")
    return UserFilter(
        text=asked.get("search", ""),
        role=asked.get("role", ""),
        is_active=asked["is_active"] == "true" if "is_active" in asked else None,
        email=asked.get("email"),
        external_id=asked.get("external_id"),
        username=asked.get("username"),
        after=asked.get("after", ""),
    )
