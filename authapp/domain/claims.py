"""Claims: what an app keeps on a user, and finds again at the top level of their access tokens."""

import json
from collections.abc import Mapping
from typing import Any

from authapp.domain.text import is_unsafe
from authapp.errors import invalid

# As JSON in a token. With the most roles and a long email address, that still fits a cookie's 4,096 bytes.
MAX_BYTES = 1024
# Well inside what other languages' JSON readers take.
MAX_DEPTH = 8

_IN_OUR_TOKENS = ("iss", "aud", "sub", "sid", "client_id", "jti", "iat", "exp", "auth_time", "amr")
_OF_THE_USER = ("email", "email_verified", "name", "roles", "external_id")
# A service's JWT library may act on these.
_IN_STANDARDS = ("nbf", "typ", "acr", "azp", "act", "cnf", "nonce")
RESERVED = frozenset((*_IN_OUR_TOKENS, *_OF_THE_USER, *_IN_STANDARDS))


def clean_claims(claims: object) -> dict[str, Any]:
    """A copy, as it will come back from storage."""
    if claims is None:
        return {}
    if not isinstance(claims, Mapping):
        raise invalid("claims", 'Claims are a JSON object, such as {"tenant": "acme"}.')
    _check_nesting(claims, MAX_DEPTH)
    if reserved := sorted(RESERVED.intersection(claims)):
        raise invalid("claims", f"Reserved claim names cannot be used: {', '.join(reserved)}.")
    try:
        text = stored(claims)
    except (TypeError, ValueError):
        raise invalid(
            "claims", "A claim holds only text, finite numbers, true, false, null, lists and objects."
        ) from None
    if text and len(text) > MAX_BYTES:
        raise invalid("claims", f"Claims take at most {MAX_BYTES} bytes as JSON, and these take {len(text)}.")
    return loaded(text)


def stored(claims: Mapping[str, Any]) -> str | None:
    """ASCII, as in a token, so its length is the room that it takes there."""
    return (
        json.dumps(dict(claims), separators=(",", ":"), allow_nan=False, sort_keys=True) if claims else None
    )


def loaded(text: str | None) -> dict[str, Any]:
    return json.loads(text) if text else {}


def of_the_app(token_claims: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in token_claims.items() if name not in RESERVED}


def _check_nesting(value: object, depth_left: int) -> None:
    if isinstance(value, str) and any("\ud800" <= character <= "\udfff" for character in value[:MAX_BYTES]):
        raise invalid("claims", "A claim's text must be valid Unicode.")
    if not isinstance(value, Mapping | list | tuple):
        return
    if not depth_left or len(value) > MAX_BYTES:
        raise invalid("claims", f"Claims take at most {MAX_BYTES} bytes, nested at most {MAX_DEPTH} deep.")
    if isinstance(value, Mapping):
        if not all(isinstance(name, str) and name and not is_unsafe(name) for name in value):
            raise invalid("claims", "A claim's name is one line of text.")
        value = list(value.values())
    for item in value:
        _check_nesting(item, depth_left - 1)
