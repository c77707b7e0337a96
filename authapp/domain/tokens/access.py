"""Access tokens: JWTs of type `at+jwt`."""

import base64
import contextlib
import functools
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jwt

from authapp.domain import ids
from authapp.domain.tokens.signing_keys import SigningKey
from authapp.domain.users import Profile, app_claims_in
from authapp.errors import Refusal
from authapp.infra import vault
from authapp.infra.clock import MAX_SKEW

_TYPE = "at+jwt"
# RFC 9068 requires this claim. Every token goes to the installation's own apps, so there is one client.
_CLIENT_ID = "authapp"
_MAX_LENGTH = 8192
_REMEMBERED_TOKENS = 1024
_compact_json = json.JSONEncoder(separators=(",", ":")).encode


@dataclass(frozen=True, slots=True, eq=False)
class Identity:
    """Who a request is from, according to its access token."""

    user_id: str
    session_id: str
    email: str
    roles: tuple[str, ...]
    auth_time: int
    amr: tuple[str, ...]
    # The app's own claims. Every request with this token shares them, so copy them before handing them out.
    claims: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, slots=True, eq=False)
class AccessToken:
    """A token whose signature, type, issuer and audience are right."""

    identity: Identity
    # Every claim, as JSON. Thousands of tokens are remembered, and as a dict each would take twice the memory.
    claims_json: str
    not_before: float
    expires_at: float


class AccessTokenCodec:
    """Issues and verifies access tokens."""

    def __init__(self, keys: Sequence[SigningKey], issuer: str, audience: str) -> None:
        self._signing_key = keys[0]
        self._headers_and_keys = [(key.sign(b"{}", _TYPE).partition(".")[0] + ".", key) for key in keys]
        self._issuer, self._audience = issuer, audience
        self.jwks = {"keys": [key.jwk for key in keys if key.jwk]}
        # A client sends one token many times, and its signature cannot change. Failures are not remembered.
        self.decode_ignoring_time = functools.lru_cache(_REMEMBERED_TOKENS)(self._decode)

    def issue(
        self,
        user: Profile,
        session_id: str,
        *,
        auth_time: float,
        amr: Sequence[str],
        now: float,
        lifetime: int,
    ) -> str:
        claims = {
            **user.claims,
            "iss": self._issuer,
            "aud": self._audience,
            "sub": user.id,
            "sid": session_id,
            "client_id": _CLIENT_ID,
            "jti": ids.new_id(),
            "iat": int(now),
            "exp": int(now) + lifetime,
            "email": user.email,
            "roles": user.roles,
            "auth_time": int(auth_time),
            "amr": amr,
        }
        return self._signing_key.sign(_compact_json(claims).encode(), _TYPE)

    def verify(self, unverified: str, now: float) -> AccessToken:
        """Check everything about a token but whether its session has ended. Raises Refusal."""
        token = self.decode_ignoring_time(unverified)
        if now >= token.expires_at:
            raise Refusal("access_token_expired")
        if token.not_before > now + MAX_SKEW:
            raise Refusal(
                "access_token_invalid", "The access token is dated in the future. Check the clocks."
            )
        return token

    def _decode(self, unverified: str) -> AccessToken:
        for header, key in self._headers_and_keys if len(unverified) <= _MAX_LENGTH else ():
            # The header must be ours to the byte, so a token has no say in its algorithm, key or type.
            if unverified.startswith(header):
                with contextlib.suppress(jwt.InvalidTokenError, KeyError, TypeError, ValueError):
                    _require_canonical(unverified.rpartition(".")[2])
                    return self._read(key.verified_claims(unverified))
        raise Refusal("access_token_invalid")

    def _read(self, claims: dict[str, Any]) -> AccessToken:
        is_for_us = claims["iss"] == self._issuer and claims["aud"] == self._audience
        texts = (claims["email"], claims["roles"], claims["amr"])
        is_well_formed = vault.from_fields(tuple[str, list[str], list[str]], texts)
        if not (is_for_us and is_well_formed and ids.is_id(claims["sub"]) and ids.is_id(claims["sid"])):
            raise ValueError("not one of our access tokens")
        identity = Identity(
            user_id=claims["sub"],
            session_id=claims["sid"],
            email=claims["email"],
            roles=tuple(claims["roles"]),
            auth_time=int(claims["auth_time"]),
            amr=tuple(claims["amr"]),
            claims=app_claims_in(claims),
        )
        not_before = max(float(claims["iat"]), float(claims.get("nbf", 0)))
        return AccessToken(identity, _compact_json(claims), not_before, float(claims["exp"]))


def _require_canonical(signature: str) -> None:
    """PyJWT forgives padding, and some versions stray characters, which would give one token many spellings."""
    if base64.urlsafe_b64encode(base64.urlsafe_b64decode(f"{signature}==")).decode().rstrip("=") != signature:
        raise ValueError("not the signature's one spelling")
