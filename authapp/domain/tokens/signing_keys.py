"""The keys that sign and verify JWTs. Each has one algorithm, so a token cannot choose how it is checked."""

import base64
import hashlib
import json
from pathlib import Path
from typing import Any

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from jwt.algorithms import HMACAlgorithm

from authapp.errors import SettingsError
from authapp.settings import Settings
from authapp.settings.parsers import HOW_TO_MAKE_ONE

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
