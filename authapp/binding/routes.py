"""Device binding over HTTP: the two routes that a browser calls by itself, and the redirect that has it get a proof.

The routes answer whatever DEVICE_BINDING is, since it may be turned on again. Chrome deletes its key for good if
proving gets anything but a 200, a 403 with a challenge, or a server's error. So that route has no limit and no check
of the origin; neither route reads a cookie or a body.
"""

from flask import Blueprint, Response, request
from pydantic import BaseModel, Field

from authapp.binding import keys
from authapp.binding.tickets import PROOF_COOKIE_SECONDS, REGISTER_PATH
from authapp.errors import Refusal
from authapp.web import navigation
from authapp.web.context import installation, services
from authapp.web.cookies import Header
from authapp.web.openapi import Answer, Topic, described, header, parameter
from authapp.web.responses import json_response, refusal_response

routes = Blueprint("binding", __name__)

_PROVE_PATH = "/auth/binding/prove"
_SIGNED, _SESSION_ID = "Secure-Session-Response", "Sec-Secure-Session-Id"

# For the description of a route that calls `ask_for_proof`.
ASKED_AGAIN = Answer(
    "The session is bound to a device, and the browser is to get a fresh proof first.",
    headers={"Location": header("This route again.")},
)
PROOF_REFUSALS = ("session_proof_missing", "session_proof_delayed")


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
    {200: Answer("The key is registered, and the proof cookie is set.", BindingInstructions)},
    refusals=["invalid_request"],
    parameters=[parameter(_SIGNED, "header", "The sign-in's offer, signed, with the public key.")],
    checks_origin=False,
)
def register() -> Response:
    """Bind a new session to its browser's key.

    Browsers call it by themselves, as Device Bound Session Credentials has it.
    """
    session_id, proof = keys.register(services(), _header(_SIGNED))
    # The permit stays: from a reply that is cut short, Chrome takes the cookies and keeps no key.
    return _proven(session_id, proof)


@routes.post(_PROVE_PATH)
@described(
    Topic.SESSIONS,
    "proveDevice",
    {200: Answer("The proof cookie is set, or the session is over.", BindingInstructions)},
    refusals=["signature_required"],
    parameters=[
        parameter(_SESSION_ID, "header", "The session's id."),
        parameter(_SIGNED, "header", "The challenge from `Secure-Session-Challenge`, signed."),
    ],
    checks_origin=False,
)
def prove() -> Response:
    """Exchange a signed challenge for a proof cookie.

    Browsers call it by themselves, as Device Bound Session Credentials has it.
    """
    session_id = _header(_SESSION_ID)
    if not (answer := keys.prove(services(), session_id, _header(_SIGNED))):
        return json_response({"session_identifier": session_id[:64], "continue": False})
    challenge = ("Secure-Session-Challenge", f'"{answer.challenge}";id="{session_id}"')
    if not answer.proof:
        return refusal_response(Refusal("signature_required"), [challenge])
    return _proven(session_id, answer.proof, challenge)


def ask_for_proof() -> Response:
    """Send this request round once more, for the browser to get a fresh proof on the way."""
    cookies = installation().cookies
    evidence = cookies.evidence(request.environ)
    url = navigation.url_with(proof_asked=evidence.times_asked + 1)
    response = Response(status=307, headers={"Location": url})
    del response.headers["Content-Type"]
    # Only if one came: a proof that another tab has fetched meanwhile is good.
    if evidence.proofs:
        response.headers.add(*cookies.proof.clear())
    return response


def _proven(session_id: str, proof: str, *more: Header) -> Response:
    """Set the proof cookie, and tell the browser which requests to hold back while it has none."""
    settings, cookie = services().settings, installation().cookies.proof
    # A later rule beats an earlier one.
    rules = [
        ("exclude", "/"),
        ("include", settings.page_cookie_path),
        ("include", f"{settings.mount_prefix}/auth"),
        ("exclude", f"{settings.mount_prefix}/auth/verify"),
        ("exclude", f"{settings.mount_prefix}/auth/binding"),
    ]
    scope = [{"type": kind, "domain": "*", "path": path} for kind, path in rules]
    instructions = {
        "session_identifier": session_id,
        "refresh_url": settings.mount_prefix + _PROVE_PATH,
        "scope": {"include_site": False, "scope_specification": scope},
        "credentials": [{"type": "cookie", "name": cookie.name, "attributes": cookie.attributes}],
        # Or a request from an app on another origin, or a link from another site, would come without a proof.
        "allowed_refresh_initiators": ["*"],
    }
    return json_response(instructions, headers=[cookie.set(proof, PROOF_COOKIE_SECONDS), *more])


def _header(name: str) -> str:
    """A header's value, without the quotes that the specification asks for and Chromium leaves out."""
    value = request.headers.get(name, "").strip()
    return value[1:].partition('"')[0] if value.startswith('"') else value
