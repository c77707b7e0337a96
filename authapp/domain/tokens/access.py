"""Access tokens, which are JWTs of type `at+jwt`, and the keys that sign them.

Each key has one algorithm, so a token cannot choose how it is checked.
"""

import base64
import contextlib
import functools
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from jwt.algorithms import HMACAlgorithm

from authapp.domain import ids
from authapp.domain.users import Profile, app_claims_in
from authapp.errors import Refusal, SettingsError
from authapp.infra import vault
from authapp.infra.clock import MAX_SKEW
from authapp.settings import Settings
from authapp.settings.parsers import HOW_TO_MAKE_ONE

_TYPE = "at+jwt"
# RFC 9068 requires this claim. Every token goes to the installation's own apps, so there is one client.
_CLIENT_ID = "authapp"
_MAX_LENGTH = 8192
_REMEMBERED_TOKENS = 1024
_compact_json = json.JSONEncoder(separators=(",", ":")).encode
_THUMBPRINT_MEMBERS = ("crv", "e", "kty", "n", "x", "y")


class SigningKey:
    """A secret or a key pair. It has a `PyJWS` to itself, so it and a host app's use of PyJWT never meet."""

    def __init__(self, algorithm: str, private: Any, jwk: dict[str, str] | None = None) -> None:
        self.algorithm, self.private, self.jwk = algorithm, private, jwk
        self._key_id = {"kid": jwk["kid"]} if jwk else {}
        if isinstance(private, bytes):
            self._public, self._jws = private, jwt.PyJWS([])
            self._jws.register_algorithm(algorithm, _Hs256(private))
        else:
            self._public, self._jws = private.public_key(), jwt.PyJWS([algorithm])

    def sign(self, payload: bytes, token_type: str) -> str:
        """Make a JWT. Its header must never change: during an upgrade, older nodes compare it byte for byte."""
        return self._jws.encode(payload, self.private, self.algorithm, {**self._key_id, "typ": token_type})

    def verified_claims(self, unverified: str) -> Any:
        """A JWT's claims, of which none has been checked. Raises jwt.InvalidTokenError unless this key signed it."""
        return json.loads(self._jws.decode(unverified, self._public, [self.algorithm]))


class _Hs256(HMACAlgorithm):
    """PyJWT's HS256, which here checks its one secret once and not before each signature.

    The check tries to parse the secret as a public key in several ways, which would add 20% to a refresh's CPU time.
    """

    def __init__(self, secret: bytes) -> None:
        super().__init__(self.SHA256)
        self._checked = super().prepare_key(secret)

    def prepare_key(self, key: str | bytes) -> bytes:
        return self._checked if key is self._checked else super().prepare_key(key)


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
    """Refuse a signature with padding or stray characters. PyJWT forgives those, so one token would have many forms."""
    if base64.urlsafe_b64encode(base64.urlsafe_b64decode(f"{signature}==")).decode().rstrip("=") != signature:
        raise ValueError("not the signature's one spelling")


def signing_keys(settings: Settings) -> list[SigningKey]:
    """The keys of access tokens. The first signs, and all verify."""
    if settings.jwt_private_key_file:
        # A key that is listed twice is published once: verifiers refuse an ambiguous `kid`.
        keys = map(_from_pem, settings.jwt_private_key_file)
        return list({str(key.jwk): key for key in keys}.values())
    return [_from_secret(secret.encode()) for secret in settings.jwt_access_secret]


def _from_secret(secret: bytes) -> SigningKey:
    try:
        return SigningKey("HS256", secret)
    except jwt.InvalidKeyError:
        # PyJWT refuses a secret that looks like a key file. HMAC hashes a secret that is longer than a block
        # before it uses it (RFC 2104), so the hash gives the same signatures.
        if len(secret) <= hashlib.sha256().block_size:
            raise SettingsError(f"JWT_ACCESS_SECRET looks like a public key. {HOW_TO_MAKE_ONE}.") from None
        return SigningKey("HS256", hashlib.sha256(secret).digest())


def _from_pem(path: Path) -> SigningKey:
    private = _read_private_key(path)
    if not (algorithm := _algorithm_for(private)):
        raise _unusable(path, "is not Ed25519, P-256, or RSA of 2048 bits or more")
    exported = jwt.get_algorithm_by_name(algorithm).to_jwk(private.public_key(), as_dict=True)
    members = {name: exported[name] for name in _THUMBPRINT_MEMBERS if name in exported}
    jwk = {**members, "kid": _thumbprint(members), "alg": algorithm, "use": "sig"}
    return SigningKey(algorithm, private, jwk)


def _read_private_key(path: Path) -> Any:
    try:
        return load_pem_private_key(path.read_bytes(), password=None)
    except OSError as error:
        raise _unusable(path, f"cannot be read ({error.strerror})") from None
    except TypeError:
        raise _unusable(path, "is encrypted with a passphrase") from None
    except (ValueError, UnsupportedAlgorithm):
        raise _unusable(path, "is not a private key in PEM form") from None


def _unusable(path: Path, reason: str) -> SettingsError:
    return SettingsError(
        f"JWT_PRIVATE_KEY_FILE names {path.name}, which {reason}. "
        "Make a key with `openssl genpkey -algorithm ed25519 -out key.pem`."
    )


def _algorithm_for(key: object) -> str | None:
    if isinstance(key, ed25519.Ed25519PrivateKey):
        return "EdDSA"
    if isinstance(key, ec.EllipticCurvePrivateKey) and isinstance(key.curve, ec.SECP256R1):
        return "ES256"
    if isinstance(key, rsa.RSAPrivateKey) and key.key_size >= 2048:
        return "RS256"
    return None


def _thumbprint(members: dict[str, str]) -> str:
    """A key's id by RFC 7638, which is the same on every node."""
    canonical = json.dumps(members, separators=(",", ":"), sort_keys=True).encode()
    return base64.urlsafe_b64encode(hashlib.sha256(canonical).digest()).rstrip(b"=").decode()
