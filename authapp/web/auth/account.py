"""The JSON routes for the signed-in user's profile and email address."""

from functools import partial

from flask import Blueprint, Response, request

from authapp.domain.public_user import user_json
from authapp.flows.account import links, own_account
from authapp.flows.sessions.grants import current_user
from authapp.web import bodies, openapi, schemas
from authapp.web.auth.replies import mail_on_its_way, signed_out
from authapp.web.context import adopt_next, bearer_identity, client, services
from authapp.web.openapi import ACCESS_TOKEN, Answer, Topic, described
from authapp.web.responses import json_response, no_content

routes = Blueprint("account", __name__)

_described = partial(described, Topic.ACCOUNT)
_described_with_token = partial(_described, credentials=[ACCESS_TOKEN])


@routes.get("/profile", endpoint="profile")
@_described_with_token(
    "getProfile", "Read the account", {200: Answer("The user, as the database has them now.", schemas.User)}
)
def show() -> Response:
    return json_response(user_json(current_user(services(), bearer_identity())))


@routes.patch("/profile")
@_described_with_token(
    "updateProfile",
    "Change the name",
    {200: Answer("The user, as they are now.", schemas.User)},
    body=bodies.UpdateProfile,
    refusals=["rate_limited"],
)
def update() -> Response:
    identity, body = bearer_identity(), bodies.UpdateProfile.parse()
    if "name" not in body.model_fields_set:
        return json_response(user_json(current_user(services(), identity)))
    return json_response(user_json(own_account.change_name(services(), client(), identity, body.name)))


@routes.delete("/profile")
@_described_with_token(
    "deleteAccount",
    "Delete the account and its data",
    openapi.SIGNED_OUT,
    refusals=["reauthentication_required", "last_admin", "user_in_use"],
)
def delete() -> Response:
    return signed_out(own_account.delete_own_account(services(), client(), bearer_identity()))


@routes.post("/email")
@_described_with_token(
    "changeEmail",
    "Mail a link to a new email address",
    openapi.MAIL,
    body=bodies.EmailOnly,
    refusals=["reauthentication_required", "rate_limited"],
)
def request_email_change() -> Response:
    identity, body = bearer_identity(), bodies.EmailOnly.parse()
    adopt_next(body.next)
    links.request_email_change(services(), client(), identity, body.email)
    return mail_on_its_way("Open the link we sent to the new email address.")


@routes.post("/email/confirm")
@_described(
    "confirmEmailChange",
    "Move the account to the new email address",
    openapi.DONE,
    body=bodies.TokenOnly,
    refusals=["link_invalid", "email_taken"],
)
def confirm_email_change() -> Response:
    links.confirm_email_change(services(), client(), bodies.TokenOnly.parse().token)
    return no_content()


@routes.post("/email/verify")
@_described(
    "verifyEmail",
    "Confirm the account's email address",
    openapi.DONE,
    body=bodies.TokenOnly,
    refusals=["link_invalid"],
)
def verify() -> Response:
    links.verify_email(services(), client(), bodies.TokenOnly.parse().token)
    return no_content()


@routes.post("/email/resend")
@_described_with_token(
    "resendVerification",
    "Mail another link that confirms the email address",
    openapi.MAIL,
    body=bodies.LeadsBack,
    refusals=["rate_limited"],
)
def resend_verification() -> Response:
    identity = bearer_identity()
    adopt_next(bodies.LeadsBack.parse().next if request.is_json else None)
    links.resend_verification(services(), client(), identity)
    return mail_on_its_way("If your email address is not confirmed yet, a link is on its way.")
