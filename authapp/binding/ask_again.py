"""Send a request round once more, for the browser to get a fresh proof on the way."""

from urllib.parse import urlencode

from flask import request
from werkzeug import Response

from authapp.binding.headers import ASKED
from authapp.web.context import site
from authapp.web.openapi import Answer, header

ASKED_AGAIN = Answer(
    "The session is bound to a device, and the browser is to get a fresh proof first.",
    headers={"Location": header("This route again.")},
)
PROOF_REFUSALS = ("session_proof_missing", "session_proof_delayed")


def ask_for_proof() -> Response:
    headers = site().cookies.binding
    evidence = headers.evidence(request.environ)
    query = urlencode({**request.args.to_dict(), ASKED: evidence.times_asked + 1}, safe="/?:@,")
    response = Response(status=307, headers={"Location": f"{request.script_root}{request.path}?{query}"})
    del response.headers["Content-Type"]
    # Only if one came: a proof that another tab has fetched meanwhile is good.
    if evidence.proofs:
        response.headers.add(*headers.proof.clear())
    return response
