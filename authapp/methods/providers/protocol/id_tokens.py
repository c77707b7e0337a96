"""Check an ID token: PyJWT its signature, and Authlib its claims."""

import contextlib
import json
import re
from collections.abc import Sequence

import jwt
from authlib.oidc.core import CodeIDToken

from authapp.infra import clock
from authapp.methods.providers.protocol.messages import BadAnswer, error_code
from authapp.methods.providers.protocol.oauth import Json, as_object

# How far a provider's clock may be from ours, in seconds.
LEEWAY = 60

# Never "none", and no HMAC, whose key would be a public one.
_ALGORITHMS = (*(f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)), "EdDSA")
# Authlib would also refuse a token for the shape of a claim that decides nothing here, such as `amr`.
_CHECKED_CLAIMS = ("iss", "aud", "azp", "exp", "iat", "nbf", "nonce")
_MALFORMED = (jwt.PyJWTError, ValueError, TypeError, LookupError, RecursionError)


def verify(token: str, keys: Sequence[Json], what: str) -> tuple[Json, Json] | None:
    """The claims and the key that signed them, if one of these did. Errors call the token `what`."""
    try:
        header = jwt.get_unverified_header(token)
    except _MALFORMED:
        raise BadAnswer(f"its {what} is missing or malformed") from None
    if (algorithm := header.get("alg")) not in _ALGORITHMS:
        raise BadAnswer(f"its {what} is not signed with a public-key algorithm")
    for key in keys:
        if header.get("kid") in (None, key.get("kid")) and key.get("use", "sig") == "sig":
            with contextlib.suppress(*_MALFORMED):
                payload = jwt.PyJWS().decode(token, jwt.PyJWK(key, algorithm).key, [algorithm])
                # NaN is no JSON, and as a time it would never have passed.
                return as_object(json.loads(payload, parse_constant=str)), key
    return None


def subject_in(claims: Json) -> str | None:
    """The `sub` claim, if it is up to 255 characters of ASCII. Some providers send a whole number."""
    subject = str(claims["sub"]) if type(claims.get("sub")) in (str, int) else ""
    return subject if re.fullmatch(r"[ -~]{1,255}", subject) else None


def check_claims(claims: Json, client_id: str, nonce: str) -> None:
    """Check whom the token names, whom it is for, and when. Providers spell the issuer in ways of their own."""
    if not (subject := subject_in(claims)):
        raise BadAnswer("the ID token's subject is not up to 255 characters of ASCII")
    checked = {"sub": subject} | {name: claims[name] for name in _CHECKED_CLAIMS if name in claims}
    options = {"aud": {"essential": True, "value": client_id}}
    try:
        token = CodeIDToken(checked, {}, options, {"client_id": client_id, "nonce": nonce})
        token.validate(int(clock.now()), LEEWAY)
    # Authlib's errors have no one root across its versions, and a claim of the wrong type raises Python's own.
    except Exception as error:
        reason = error_code(getattr(error, "error", None))
        claim = error_code(getattr(error, "claim", None) or getattr(error, "claim_name", "unnamed"))
        raise BadAnswer(f"its ID token was not accepted: {reason} ({claim})") from None
