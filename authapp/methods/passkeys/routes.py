"""The JSON routes for passkeys. Each use takes two: one for the browser's options, and one for its answer."""

from datetime import datetime
from functools import partial
from typing import Any

from flask import Blueprint, Response
from pydantic import ConfigDict, Field

from authapp.domain.tokens.access import Identity
from authapp.flows.sign_in import pipeline
from authapp.infra.clock import rfc3339
from authapp.methods.passkeys import flows, store
from authapp.methods.passkeys.webauthn import Assertion, NewCredential
from authapp.web import openapi
from authapp.web.auth.replies import token_response
from authapp.web.bodies import Body, LeadsBack, Name, StartsSession
from authapp.web.context import client, services
from authapp.web.openapi import Answer, Topic, described, parameter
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
_OPTIONS = {200: Answer("The options for `navigator.credentials`.", PasskeyOptions)}
_ID = [parameter("passkey_id", "path", "The passkey's id.")]


@routes.post("/login/passkey/options")
@_described("getPasskeyLoginOptions", _OPTIONS, refusals=["forbidden", "mfa_token_invalid", "mfa_not_set_up"])
def login_options(body: PasskeyStep) -> Response:
    """Begin to sign in with a passkey."""
    return json_response(flows.ask_to_sign_in(services(), body.mfa_token))


@routes.post("/login/passkey")
@_described(
    "loginWithPasskey",
    {200: openapi.TOKENS},
    refusals=[
        *("challenge_invalid", "passkey_invalid", "passkey_unknown", "forbidden", "email_not_verified"),
        *("mfa_token_invalid", "invalid_code", "rate_limited"),
    ],
)
def login(body: PasskeyLogin) -> Response:
    """Sign in with a passkey, or finish a sign-in with one."""
    fields = {"passkey": body.credential.as_text()}
    if body.mfa_token:
        return token_response(pipeline.finish(services(), client(), body.mfa_token, fields))
    return token_response(pipeline.sign_in(services(), client(), fields, body.session_options()))


@routes.post("/reauthenticate/passkey/options")
@_described("getPasskeyReauthenticationOptions", _OPTIONS, refusals=["forbidden", "mfa_not_set_up"])
def reauthenticate_options(identity: Identity) -> Response:
    """Begin to confirm with a passkey."""
    return json_response(flows.ask_to_confirm(services(), identity))


@routes.post("/reauthenticate/passkey")
@_described(
    "reauthenticateWithPasskey",
    {200: openapi.TOKENS},
    refusals=["challenge_invalid", ("passkey_invalid", 403), ("passkey_unknown", 403)],
)
def reauthenticate(identity: Identity, body: PasskeyAnswer) -> Response:
    """Confirm with a passkey before a sensitive action."""
    fields = {"passkey": body.credential.as_text()}
    return token_response(pipeline.reauthenticate(services(), client(), identity, fields))


@routes.get("/passkeys")
@_described("listPasskeys", {200: Answer("The passkeys.", Passkeys)})
def list_own(identity: Identity) -> Response:
    """List the account's passkeys."""
    held = flows.of_user(services(), identity.user_id)
    return json_response({"passkeys": [_as_json(passkey) for passkey in held]})


@routes.post("/passkey-options")
@_described(
    "getNewPasskeyOptions", _OPTIONS, refusals=["reauthentication_required", "forbidden", "too_many_passkeys"]
)
def add_options(identity: Identity, body: StartPasskey) -> Response:
    """Begin to add a passkey."""
    return json_response(flows.start_adding(services(), client(), identity, body.name))


@routes.post("/passkeys")
@_described(
    "addPasskey",
    {201: Answer("It is added.", AddedPasskey)},
    refusals=[
        *("reauthentication_required", "challenge_invalid", ("passkey_invalid", 403)),
        *("passkey_exists", "too_many_passkeys"),
    ],
)
def add(identity: Identity, body: AddPasskey) -> Response:
    """Add a passkey."""
    passkey, codes = flows.finish_adding(services(), client(), identity, body.credential.as_text(), body.name)
    return json_response(_as_json(passkey) | ({"recovery_codes": codes} if codes else {}), 201)


@routes.patch("/passkeys/<passkey_id>")
@_described("renamePasskey", {200: Answer("The passkey.", Passkey)}, refusals=["not_found"], parameters=_ID)
def rename(identity: Identity, body: RenamePasskey, passkey_id: str) -> Response:
    """Rename a passkey."""
    return json_response(_as_json(flows.rename(services(), client(), identity, passkey_id, body.name)))


@routes.delete("/passkeys/<passkey_id>")
@_described(
    "removePasskey",
    openapi.DONE,
    refusals=["reauthentication_required", "not_found", "last_way_in", "forbidden"],
    parameters=_ID,
)
def remove(identity: Identity, passkey_id: str) -> Response:
    """Remove a passkey."""
    flows.remove_own(services(), client(), identity, passkey_id)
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
