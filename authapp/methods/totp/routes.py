"""Routes that set up and remove an authenticator app."""

from dataclasses import asdict

from flask import Response

from authapp.flows.account import credentials
from authapp.methods import recovery_codes
from authapp.methods.recovery_codes import routes
from authapp.methods.totp import authenticators as set_up
from authapp.web import openapi, schemas
from authapp.web.auth import bodies
from authapp.web.context import bearer_identity, client, services
from authapp.web.openapi import ACCESS_TOKEN, Answer, Topic, described
from authapp.web.responses import json_response, no_content


@routes.get("/totp")
@described(
    Topic.SECOND_FACTOR,
    "getSecondFactor",
    "See whether an authenticator app is set up",
    {200: Answer("Its state.", schemas.SecondFactor)},
    credentials=[ACCESS_TOKEN],
)
def status() -> Response:
    user_id = bearer_identity().user_id
    left = recovery_codes.count_left(services(), user_id)
    return json_response({"enabled": set_up.is_on(services(), user_id), "recovery_codes_left": left or 0})


@routes.post("/totp")
@described(
    Topic.SECOND_FACTOR,
    "enrollSecondFactor",
    "Begin to set up an authenticator app",
    {200: Answer("A secret, which counts once it is confirmed.", schemas.Enrollment)},
    credentials=[ACCESS_TOKEN],
    refusals=["reauthentication_required"],
)
def enroll() -> Response:
    return json_response(asdict(set_up.start(services(), client(), bearer_identity())))


@routes.post("/totp/confirm")
@described(
    Topic.SECOND_FACTOR,
    "confirmSecondFactor",
    "Turn the second factor on with a first code",
    {200: Answer("It is on.", schemas.RecoveryCodes)},
    body=bodies.CodeOnly,
    credentials=[ACCESS_TOKEN],
    refusals=["reauthentication_required", openapi.WRONG_CODE, "mfa_not_set_up", "rate_limited"],
)
def confirm() -> Response:
    identity, body = bearer_identity(), bodies.CodeOnly.parse()
    return json_response({"recovery_codes": set_up.confirm(services(), client(), identity, body.code)})


@routes.delete("/totp")
@described(
    Topic.SECOND_FACTOR,
    "removeSecondFactor",
    "Turn the second factor off",
    openapi.DONE,
    credentials=[ACCESS_TOKEN],
    refusals=["reauthentication_required", "forbidden", "last_way_in"],
)
def remove() -> Response:
    credentials.remove_second_factor(services(), client(), bearer_identity(), "totp")
    return no_content()
