"""The JSON routes for the signed-in user's profile and email address."""

from functools import partial

from flask import Blueprint, Response, request

from authapp.domain.public_user import user_json
from authapp.domain.tokens.access import Identity
from authapp.flows.account import links, own_account
from authapp.flows.sessions.grants import active_user
from authapp.web import bodies, openapi, schemas
from authapp.web.auth.replies import mail_on_its_way, signed_out
from authapp.web.context import client, services
from authapp.web.openapi import Answer, Topic, described
from authapp.web.responses import json_response, no_content

routes = Blueprint("account", __name__)

_described = partial(described, Topic.ACCOUNT)


@routes.get("/profile", endpoint="profile")
@_described("getProfile", {200: Answer("The user, as the database has them now.", schemas.User)})
def show(identity: Identity) -> Response:
    """Read the account."""
    return json_response(user_json(active_user(services(), identity)))


@routes.patch("/profile")
@_described(
    "updateProfile",
    {200: Answer("The user, as they are now.", schemas.User)},
    refusals=["reauthentication_required", "username_taken", "rate_limited"],
)
def update(identity: Identity, body: bodies.UpdateProfile) -> Response:
    """Change the name, the username or both. Changing the username needs a recent sign-in."""
    sent = body.model_dump(
        exclude_unset=True, exclude=None if services().settings.usernames else {"username"}
    )
    return json_response(user_json(own_account.change_names(services(), client(), identity, sent)))


@routes.delete("/profile")
@_described(
    "deleteAccount", openapi.SIGNED_OUT, refusals=["reauthentication_required", "last_admin", "user_in_use"]
)
def delete(identity: Identity) -> Response:
    """Delete the account and its data."""
    return signed_out(own_account.delete_own_account(services(), client(), identity))


@routes.post("/email")
@_described("changeEmail", openapi.MAIL, refusals=["reauthentication_required", "rate_limited"])
def request_email_change(identity: Identity, body: bodies.EmailOnly) -> Response:
    """Mail a link to a new email address."""
    links.request_email_change(services(), client(), identity, body.email)
    return mail_on_its_way("Open the link we sent to the new email address.")


@routes.post("/email/confirm")
@_described("confirmEmailChange", openapi.DONE, refusals=["link_invalid", "email_taken"])
def confirm_email_change(body: bodies.TokenOnly) -> Response:
    """Move the account to the new email address."""
    links.confirm_email_change(services(), client(), body.token)
    return no_content()


@routes.post("/email/verify")
@_described("verifyEmail", openapi.DONE, refusals=["link_invalid"])
def verify(body: bodies.TokenOnly) -> Response:
    """Confirm the account's email address."""
    links.verify_email(services(), client(), body.token)
    return no_content()


@routes.post("/email/resend")
@_described("resendVerification", openapi.MAIL, body=bodies.LeadsBack, refusals=["rate_limited"])
def resend_verification(identity: Identity) -> Response:
    """Mail another link that confirms the email address."""
    if request.is_json:
        bodies.LeadsBack.parse()
    links.resend_verification(services(), client(), identity)
    return mail_on_its_way("If your email address is not confirmed yet, a link is on its way.")
