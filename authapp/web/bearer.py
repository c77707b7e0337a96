"""The access token in the Authorization header. JSON routes take it from nowhere else."""

from flask import request

from authapp.domain.tokens.access import Identity
from authapp.errors import Refusal
from authapp.flows.authenticate import authenticate
from authapp.web.context import services


def unverified_bearer_token() -> str:
    scheme, _, token = request.environ.get("HTTP_AUTHORIZATION", "").partition(" ")
    if scheme.lower() != "bearer" or not (token := token.strip()):
        raise Refusal("access_token_missing")
    return str(token)


def bearer_identity() -> Identity:
    return authenticate(services(), unverified_bearer_token()).identity
