"""The two routes that a browser calls by itself. They answer whatever DEVICE_BINDING is.

Chrome deletes its key for good if proving gets anything but a 200, a 403 with a challenge, or a server's error. So
that route has no limit and no check of the origin; neither route reads a cookie or a body.
"""

from flask import Blueprint, Response, request
from pydantic import BaseModel, Field

from authapp.binding import keys
from authapp.binding.headers import PROVE_PATH, REGISTER_PATH
from authapp.errors import Refusal
from authapp.web.context import services, site
from authapp.web.openapi import Answer, Topic, described, parameter
from authapp.web.responses import json_response, refusal_response

routes = Blueprint("binding", __name__)

_SIGNED, _SESSION_ID = "Secure-Session-Response", "Sec-Secure-Session-Id"
_FOR_BROWSERS = "Browsers call it by themselves, as Device Bound Session Credentials has it."


class BindingInstructions(BaseModel):
    session_identifier: str
    refresh_url: str = ""
    scope: dict[str, object] = Field(default_factory=dict)
    credentials: list[dict[str, str]] = Field(default_factory=list)
    allowed_refresh_initiators: list[str] = Field(default_factory=list)
    goes_on: bool = Field(True, alias="continue", description="False once the session is over.")


@routes.post(REGISTER_PATH)
@described(
    Topic.SESSIONS,
    "registerDeviceKey",
    "Bind a new session to its browser's key",
    {200: Answer("The key is registered, and the proof cookie is set.", BindingInstructions)},
    refusals=["invalid_request"],
    parameters=[parameter(_SIGNED, "header", "The sign-in's offer, signed, with the public key.")],
    description=_FOR_BROWSERS,
    checks_origin=False,
)
def register() -> Response:
    headers = site().cookies.binding
    session_id, proof = keys.register(services(), _header(_SIGNED))
    # The permit stays: from a reply that is cut short, Chrome takes the cookies and keeps no key.
    return json_response(headers.instructions(session_id), headers=[headers.proving(proof)])


@routes.post(PROVE_PATH)
@described(
    Topic.SESSIONS,
    "proveDevice",
    "Exchange a signed challenge for a proof cookie",
    {200: Answer("The proof cookie is set, or the session is over.", BindingInstructions)},
    refusals=["signature_required"],
    parameters=[
        parameter(_SESSION_ID, "header", "The session's id."),
        parameter(_SIGNED, "header", "The challenge from `Secure-Session-Challenge`, signed."),
    ],
    description=_FOR_BROWSERS,
    checks_origin=False,
)
def prove() -> Response:
    headers, session_id = site().cookies.binding, _header(_SESSION_ID)
    if not (answer := keys.prove(services(), session_id, _header(_SIGNED))):
        return json_response({"session_identifier": session_id[:64], "continue": False})
    challenge = ("Secure-Session-Challenge", f'"{answer.challenge}";id="{session_id}"')
    if not answer.proof:
        return refusal_response(Refusal("signature_required"), [challenge])
    return json_response(headers.instructions(session_id), headers=[headers.proving(answer.proof), challenge])


def _header(name: str) -> str:
    """The specification quotes these values, and Chromium does not."""
    value = request.headers.get(name, "").strip()
    return value[1:].partition('"')[0] if value.startswith('"') else value
