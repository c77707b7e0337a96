"""Routes for the profile and its email address."""

from flask import Blueprint, Response, request

from authapp.domain.public_user import user_json
from authapp.flows.account import links, own_account
from authapp.flows.sessions.grants import current_user
from authapp.web import openapi, schemas
from authapp.web.auth import bodies
from authapp.web.auth.replies import mail_on_its_way, signed_out
from authapp.web.context import adopt_next, bearer_identity, client, services
from authapp.web.openapi import ACCESS_TOKEN, Answer, Topic, described
from authapp.web.responses import json_response, no_content

routes = Blueprint("account", __name__)


@routes.get("/profile")
@described(
    Topic.ACCOUNT,
    "getProfile",
    "Read the account",
    {200: Answer("The user, as the database has them now.", schemas.User)},
    credentials=[ACCESS_TOKEN],
)
def profile() -> Response:
    return json_response(user_json(current_user(services(), bearer_identity())))


@routes.patch("/profile")
@described(
    Topic.ACCOUNT,
    "updateProfile",
    "Change the name",
    {200: Answer("The user, as they are now.", schemas.User)},
    body=bodies.UpdateProfile,
    credentials=[ACCESS_TOKEN],
    refusals=["rate_limited"],
)
def update() -> Response:
    identity, body = bearer_identity(), bodies.UpdateProfile.parse()
    if "name" not in body.model_fields_set:
        return json_response(user_json(current_user(services(), identity)))
    return json_response(user_json(own_account.change_name(services(), client(), identity, body.name)))


@routes.delete("/profile")
@described(
    Topic.ACCOUNT,
    "deleteAccount",
    "Delete the account and its data",
    openapi.SIGNED_OUT,
    credentials=[ACCESS_TOKEN],
    refusals=["reauthentication_required", "last_admin", "user_in_use"],
)
def delete() -> Response:
    return signed_out(own_account.delete_own_account(services(), client(), bearer_identity()))


@routes.post("/email")
@described(
    Topic.ACCOUNT,
    "changeEmail",
    "Mail a link to a new email address",
    openapi.MAIL,
    body=bodies.EmailOnly,
    credentials=[ACCESS_TOKEN],
    refusals=["reauthentication_required", "rate_limited"],
)
def request_email_change() -> Response:
    identity, body = bearer_identity(), bodies.EmailOnly.parse()
    adopt_next(body.next)
    links.request_email_change(services(), client(), identity, body.email)
    return mail_on_its_way("Open the link we sent to the new email address.")


@routes.post("/email/confirm")
@described(
    Topic.ACCOUNT,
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
@described(
    Topic.ACCOUNT,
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
@described(
    Topic.ACCOUNT,
    "resendVerification",
    "Mail another link that confirms the email address",
    openapi.MAIL,
    body=bodies.LeadsBack,
    credentials=[ACCESS_TOKEN],
    refusals=["rate_limited"],
)
def resend_verification() -> Response:
    identity = bearer_identity()
    adopt_next(bodies.LeadsBack.parse().next if request.is_json else None)
    links.resend_verification(services(), client(), identity)
    return mail_on_its_way("If your email address is not confirmed yet, a link is on its way.")
