"""Verify an access token with PyJWT alone, and print its claims. This cannot see a sign-out.

pip install "pyjwt[crypto]"
echo "$ACCESS_TOKEN" | python verify.py http://localhost:8000
"""

import json
import sys
from typing import Any

import jwt


def verify(token: str, keys: jwt.PyJWKClient, public_url: str) -> dict[str, Any]:
    claims = jwt.decode(
        token,
        keys.get_signing_key_from_jwt(token).key,
        algorithms=["EdDSA", "ES256", "RS256"],
        issuer=public_url,
        audience=public_url,
        leeway=30,
        options={"require": ["exp", "sub"]},
    )
    if jwt.get_unverified_header(token).get("typ") != "at+jwt":
        raise jwt.InvalidTokenError("Not an access token")
    return claims


if __name__ == "__main__":
    public_url = sys.argv[1]
    # A service makes this once: it keeps the keys, and fetches them again when it meets a new one.
    keys = jwt.PyJWKClient(f"{public_url}/.well-known/jwks.json")
    try:
        print(json.dumps(verify(sys.stdin.read().strip(), keys, public_url)))
    except jwt.PyJWKClientConnectionError as error:
        sys.exit(f"Unavailable: {error}")  # A service answers 503, or its clients would sign out.
    except jwt.PyJWTError as error:
        sys.exit(f"Refused: {error}")  # A service answers 401.
