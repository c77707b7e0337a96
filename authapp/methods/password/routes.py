"""The JSON routes that take a password."""

from functools import partial

from flask import Blueprint, Response

from authapp.domain.tokens.access import Identity
from authapp.domain.usernames.spelling import is_email
from authapp.flows.sign_in import pipeline
from authapp.methods.password import flows
from authapp.web import bodies, openapi, schemas
from authapp.web.app_fields import takes_app_fields
from authapp.web.auth.replies import mail_on_its_way, token_response
from authapp.web.auth.sessions import sign_in_routes
from authapp.web.context import client, services
from authapp.web.openapi import Answer, Topic, described
from authapp.web.responses import json_response, no_content

routes = Blueprint("passwords", __name__)

_described = partial(described, Topic.PASSWORDS)


@sign_in_routes.post("/register")
@described(
    Topic.SIGNING_IN,
    "register",
    {
        201: openapi.TOKENS,
        202: Answer("REQUIRE_EMAIL_VERIFICATION is on: open the link first.", schemas.Notice),
    },
    refusals=[
        "weak_password",
        "registration_closed",
        "mfa_required",
        "email_taken",
        "username_taken",
        "rate_limited",
    ],
)
@takes_app_fields
def register(body: bodies.Register) -> Response:
    """Create an account and sign in."""
    grant = flows.register(
        services(), client(), body.email, body.password, body.name, body.session_options(), body.username
    )
    if grant:
        return token_response(grant, 201)
    return mail_on_its_way("Open the link we sent to that email address.")


@sign_in_routes.post("/invitations/accept")
@described(
    Topic.SIGNING_IN,
    "acceptInvitation",
    {201: openapi.TOKENS},
    refusals=["link_invalid", "weak_password", "mfa_required", "email_taken", "username_taken"],
)
def accept_invitation(body: bodies.AcceptInvitation) -> Response:
    """Create an account through an invitation, and sign in."""
    grant = flows.accept_invitation(
        services(), client(), body.token, body.password, body.name, body.session_options(), body.username
    )
    return token_response(grant, 201)


@sign_in_routes.post("/login")
@described(
    Topic.SIGNING_IN,
    "login",
    {200: openapi.TOKENS},
    refusals=["invalid_credentials", "mfa_required", "email_not_verified", "rate_limited"],
)
def login(body: bodies.Login) -> Response:
    """Sign in with a password."""
    fields = {"email": body.email, "password": body.password}
    return token_response(pipeline.sign_in(services(), client(), fields, body.session_options()))


@sign_in_routes.post("/reauthenticate")
@described(
    Topic.SIGNING_IN,
    "reauthenticate",
    {200: openapi.TOKENS},
    refusals=[openapi.WRONG_PASSWORD, openapi.WRONG_CODE, "mfa_required", "rate_limited"],
)
def reauthenticate(identity: Identity, body: bodies.Reauthenticate) -> Response:
    """Confirm the password before a sensitive action.

    This access token counts as recent. One from a later refresh does too, but only in this browser.
    """
    fields = {"password": body.password, "code": body.code or ""}
    return token_response(pipeline.reauthenticate(services(), client(), identity, fields))


@routes.post("/password")
@_described(
    "changePassword", openapi.DONE, refusals=["weak_password", openapi.WRONG_PASSWORD, "rate_limited"]
)
def change(identity: Identity, body: bodies.ChangePassword) -> Response:
    """Change the password, and end the other sessions."""
    flows.change_password(services(), client(), identity, body.current_password, body.new_password)
    return no_content()


@routes.get("/password")
@_described("getPassword", {200: Answer("Its state.", schemas.PasswordStatus)})
def status(identity: Identity) -> Response:
    """See whether the account has a password."""
    return json_response({"is_set": flows.is_set(services(), identity.user_id)})


@routes.post("/password/add")
@_described(
    "addPassword",
    openapi.DONE,
    refusals=["weak_password", "reauthentication_required", "password_already_set"],
)
def add(identity: Identity, body: bodies.AddPassword) -> Response:
    """Give a password to an account that has none."""
    flows.add(services(), client(), identity, body.new_password)
    return no_content()


@routes.delete("/password")
@_described("removePassword", openapi.DONE, refusals=["reauthentication_required", "last_way_in"])
def remove(identity: Identity) -> Response:
    """Remove the password, if the account has another way in."""
    flows.remove(services(), client(), identity)
    return no_content()


@routes.post("/password/forgot")
@_described("forgotPassword", openapi.MAIL, refusals=["rate_limited"])
def forgot(body: bodies.ForgotPassword) -> Response:
    """Mail a link that resets the password."""
    flows.request_reset(services(), client(), body.email)
    typed = "email address" if is_email(body.email) else "username"
    return mail_on_its_way(f"If that {typed} has an account, a link is on its way.")


@routes.post("/password/reset")
@_described("resetPassword", openapi.DONE, refusals=["link_invalid", "weak_password"])
def reset(body: bodies.ResetPassword) -> Response:
    """Choose a new password through a link, and end every session."""
    flows.reset_password(services(), client(), body.token, body.new_password)
    return no_content()
