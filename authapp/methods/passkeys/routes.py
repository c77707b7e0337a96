"""The JSON routes for passkeys. Each use takes two: one for the browser's options, and one for its answer."""

from datetime import datetime
from functools import partial
from typing import Any

from flask import Blueprint, Response
from pydantic import ConfigDict, Field

from authapp.flows.sign_in import pipeline
from authapp.infra.clock import rfc3339
from authapp.methods.passkeys import flows, store
from authapp.methods.passkeys.webauthn import Assertion, NewCredential
from authapp.web import openapi
from authapp.web.auth.replies import token_response
from authapp.web.bodies import Body, LeadsBack, Name, StartsSession
from authapp.web.context import adopt_next, bearer_identity, client, services
from authapp.web.openapi import ACCESS_TOKEN, Answer, Topic, described, parameter
from authapp.web.responses import json_response, no_content
from authapp.web.schemas import Id, Reply


class PasskeyStep(Body):
    mfa_token: str | None = Field(
        None, description="From `mfa_required`, to use a passkey as the second step."
    )


class PasskeyAnswer(Body):
    credential: Assertion


class PasskeyLogin(PasskeyAnswer, PasskeyStep, StartsSession, LeadsBack):
    """With `mfa_token`, the session's options are those of the first step."""


class StartPasskey(Body):
    name: Name | None = Field(None, description="By default, the name of this device.")


class AddPasskey(StartPasskey):
    credential: NewCredential


class RenamePasskey(Body):
    name: Name


class PasskeyOptions(Reply):
    """WebAuthn's JSON form of the `publicKey` options, in which bytes are base64url."""

    model_config = ConfigDict(extra="allow")

    challenge: str
    timeout: int = Field(description="In milliseconds. Ask for new options after it.")


class Passkey(Reply):
    id: Id
    name: str
    rp_id: str = Field(description="The domain that it was made for.")
    synced: bool = Field(description="Whether it is backed up, as by a password manager, as of its last use.")
    created_at: datetime
    last_used_at: datetime | None


class AddedPasskey(Passkey):
    recovery_codes: list[str] = Field(
        default_factory=list, description="If the account had no second factor. They are shown only now."
    )


class Passkeys(Reply):
    passkeys: list[Passkey] = Field(description="Oldest first.")


routes = Blueprint("passkeys", __name__)

_described = partial(described, Topic.PASSKEYS)
_described_with_token = partial(_described, credentials=[ACCESS_TOKEN])
_OPTIONS = {200: Answer("The options for `navigator.credentials`.", PasskeyOptions)}
_ID = [parameter("passkey_id", "path", "The passkey's id.")]


@routes.post("/login/passkey/options")
@_described(
    "getPasskeyLoginOptions",
    "Begin to sign in with a passkey",
    _OPTIONS,
    body=PasskeyStep,
    refusals=["forbidden", "mfa_token_invalid", "mfa_not_set_up"],
)
def login_options() -> Response:
    return json_response(flows.ask_to_sign_in(services(), PasskeyStep.parse().mfa_token))


@routes.post("/login/passkey")
@_described(
    "loginWithPasskey",
    "Sign in with a passkey, or finish a sign-in with one",
    {200: openapi.TOKENS},
    body=PasskeyLogin,
    refusals=[
        *("challenge_invalid", "passkey_invalid", "passkey_unknown", "forbidden", "email_not_verified"),
        *("mfa_token_invalid", "invalid_code", "rate_limited"),
    ],
)
def login() -> Response:
    body = PasskeyLogin.parse()
    adopt_next(body.next)
    fields = {"passkey": body.credential.as_text()}
    if body.mfa_token:
        return token_response(pipeline.finish(services(), client(), body.mfa_token, fields))
    return token_response(pipeline.sign_in(services(), client(), fields, body.session_options()))


@routes.post("/reauthenticate/passkey/options")
@_described_with_token(
    "getPasskeyReauthenticationOptions",
    "Begin to confirm with a passkey",
    _OPTIONS,
    refusals=["forbidden", "mfa_not_set_up"],
)
def reauthenticate_options() -> Response:
    return json_response(flows.ask_to_confirm(services(), bearer_identity()))


@routes.post("/reauthenticate/passkey")
@_described_with_token(
    "reauthenticateWithPasskey",
    "Confirm with a passkey before a sensitive action",
    {200: openapi.TOKENS},
    body=PasskeyAnswer,
    refusals=["challenge_invalid", ("passkey_invalid", 403), ("passkey_unknown", 403)],
)
def reauthenticate() -> Response:
    identity, body = bearer_identity(), PasskeyAnswer.parse()
    fields = {"passkey": body.credential.as_text()}
    return token_response(pipeline.reauthenticate(services(), client(), identity, fields))


@routes.get("/passkeys")
@_described_with_token(
    "listPasskeys", "List the account's passkeys", {200: Answer("The passkeys.", Passkeys)}
)
def list_own() -> Response:
    held = flows.of_user(services(), bearer_identity().user_id)
    return json_response({"passkeys": [_as_json(passkey) for passkey in held]})


@routes.post("/passkey-options")
@_described_with_token(
    "getNewPasskeyOptions",
    "Begin to add a passkey",
    _OPTIONS,
    body=StartPasskey,
    refusals=["reauthentication_required", "forbidden", "too_many_passkeys"],
)
def add_options() -> Response:
    identity, body = bearer_identity(), StartPasskey.parse()
    return json_response(flows.start_adding(services(), client(), identity, body.name))


@routes.post("/passkeys")
@_described_with_token(
    "addPasskey",
    "Add a passkey",
    {201: Answer("It is added.", AddedPasskey)},
    body=AddPasskey,
    refusals=[
        *("reauthentication_required", "challenge_invalid", ("passkey_invalid", 403)),
        *("passkey_exists", "too_many_passkeys"),
    ],
)
def add() -> Response:
    identity, body = bearer_identity(), AddPasskey.parse()
    passkey, codes = flows.finish_adding(services(), client(), identity, body.credential.as_text(), body.name)
    return json_response(_as_json(passkey) | ({"recovery_codes": codes} if codes else {}), 201)


@routes.patch("/passkeys/<passkey_id>")
@_described_with_token(
    "renamePasskey",
    "Rename a passkey",
    {200: Answer("The passkey.", Passkey)},
    body=RenamePasskey,
    refusals=["not_found"],
    parameters=_ID,
)
def rename(passkey_id: str) -> Response:
    identity, body = bearer_identity(), RenamePasskey.parse()
    return json_response(_as_json(flows.rename(services(), client(), identity, passkey_id, body.name)))


@routes.delete("/passkeys/<passkey_id>")
@_described_with_token(
    "removePasskey",
    "Remove a passkey",
    openapi.DONE,
    refusals=["reauthentication_required", "not_found", "last_way_in", "forbidden"],
    parameters=_ID,
)
def remove(passkey_id: str) -> Response:
    flows.remove_own(services(), client(), bearer_identity(), passkey_id)
    return no_content()


def _as_json(passkey: store.Passkey) -> dict[str, Any]:
    return {
        "id": passkey.id,
        "name": passkey.name,
        "rp_id": passkey.rp_id,
        "synced": passkey.synced,
        "created_at": rfc3339(passkey.created_at),
        "last_used_at": rfc3339(passkey.last_used_at) if passkey.last_used_at else None,
    }
