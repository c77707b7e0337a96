"""The JSON routes that take a password."""

from functools import partial

from flask import Blueprint, Response

from authapp.flows.sign_in import pipeline
from authapp.methods.password import flows
from authapp.web import bodies, openapi, schemas
from authapp.web.auth.replies import mail_on_its_way, token_response
from authapp.web.auth.sessions import sign_in_routes
from authapp.web.context import adopt_next, bearer_identity, client, services
from authapp.web.openapi import ACCESS_TOKEN, Answer, Topic, described
from authapp.web.responses import json_response, no_content

routes = Blueprint("passwords", __name__)

_described = partial(described, Topic.PASSWORDS)
_described_with_token = partial(_described, credentials=[ACCESS_TOKEN])


@sign_in_routes.post("/register")
@described(
    Topic.SIGNING_IN,
    "register",
    "Create an account and sign in",
    {
        201: openapi.TOKENS,
        202: Answer("REQUIRE_EMAIL_VERIFICATION is on: open the link first.", schemas.Notice),
    },
    body=bodies.Register,
    refusals=["weak_password", "registration_closed", "mfa_required", "email_taken", "rate_limited"],
)
def register() -> Response:
    body = bodies.Register.parse()
    adopt_next(body.next)
    grant = flows.register(services(), client(), body.email, body.password, body.name, body.session_options())
    if grant:
        return token_response(grant, 201)
    return mail_on_its_way("Open the link we sent to that email address.")


@sign_in_routes.post("/invitations/accept")
@described(
    Topic.SIGNING_IN,
    "acceptInvitation",
    "Create an account through an invitation, and sign in",
    {201: openapi.TOKENS},
    body=bodies.AcceptInvitation,
    refusals=["link_invalid", "weak_password", "mfa_required", "email_taken"],
)
def accept_invitation() -> Response:
    body = bodies.AcceptInvitation.parse()
    grant = flows.accept_invitation(
        services(), client(), body.token, body.password, body.name, body.session_options()
    )
    return token_response(grant, 201)


@sign_in_routes.post("/login")
@described(
    Topic.SIGNING_IN,
    "login",
    "Sign in with a password",
    {200: openapi.TOKENS},
    body=bodies.Login,
    refusals=["invalid_credentials", "mfa_required", "email_not_verified", "rate_limited"],
)
def login() -> Response:
    body = bodies.Login.parse()
    adopt_next(body.next)
    fields = {"email": body.email, "password": body.password}
    return token_response(pipeline.sign_in(services(), client(), fields, body.session_options()))


@sign_in_routes.post("/reauthenticate")
@described(
    Topic.SIGNING_IN,
    "reauthenticate",
    "Confirm the password before a sensitive action",
    {200: openapi.TOKENS},
    body=bodies.Reauthenticate,
    credentials=[ACCESS_TOKEN],
    refusals=[openapi.WRONG_PASSWORD, openapi.WRONG_CODE, "mfa_required", "rate_limited"],
    description="This access token counts as recent. One from a later refresh does too, but only in this browser.",
)
def reauthenticate() -> Response:
    identity, body = bearer_identity(), bodies.Reauthenticate.parse()
    fields = {"password": body.password, "code": body.code or ""}
    return token_response(pipeline.reauthenticate(services(), client(), identity, fields))


@routes.post("/password")
@_described_with_token(
    "changePassword",
    "Change the password, and end the other sessions",
    openapi.DONE,
    body=bodies.ChangePassword,
    refusals=["weak_password", openapi.WRONG_PASSWORD, "rate_limited"],
)
def change() -> Response:
    identity, body = bearer_identity(), bodies.ChangePassword.parse()
    flows.change_password(services(), client(), identity, body.current_password, body.new_password)
    return no_content()


@routes.get("/password")
@_described_with_token(
    "getPassword",
    "See whether the account has a password",
    {200: Answer("Its state.", schemas.PasswordStatus)},
)
def status() -> Response:
    return json_response({"is_set": flows.is_set(services(), bearer_identity().user_id)})


@routes.post("/password/add")
@_described_with_token(
    "addPassword",
    "Give a password to an account that has none",
    openapi.DONE,
    body=bodies.AddPassword,
    refusals=["weak_password", "reauthentication_required", "password_already_set"],
)
def add() -> Response:
    identity, body = bearer_identity(), bodies.AddPassword.parse()
    flows.add(services(), client(), identity, body.new_password)
    return no_content()


@routes.delete("/password")
@_described_with_token(
    "removePassword",
    "Remove the password, if the account has another way in",
    openapi.DONE,
    refusals=["reauthentication_required", "last_way_in"],
)
def remove() -> Response:
    flows.remove(services(), client(), bearer_identity())
    return no_content()


@routes.post("/password/forgot")
@_described(
    "forgotPassword",
    "Mail a link that resets the password",
    openapi.MAIL,
    body=bodies.EmailOnly,
    refusals=["rate_limited"],
)
def forgot() -> Response:
    body = bodies.EmailOnly.parse()
    adopt_next(body.next)
    flows.request_reset(services(), client(), body.email)
    return mail_on_its_way("If that email address has an account, a link is on its way.")


@routes.post("/password/reset")
@_described(
    "resetPassword",
    "Choose a new password through a link, and end every session",
    openapi.DONE,
    body=bodies.ResetPassword,
    refusals=["link_invalid", "weak_password"],
)
def reset() -> Response:
    body = bodies.ResetPassword.parse()
    flows.reset_password(services(), client(), body.token, body.new_password)
    return no_content()
