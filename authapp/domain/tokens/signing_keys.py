"""HMAC secrets that PyJWT checks once, at start-up.

Before each signature PyJWT makes sure that the secret is not a public key, by trying to parse it in several ways.
That was 8% of a refresh. Every other key in the process, a host app's included, is still checked each time.

The keys of access tokens. Each has one algorithm, so a token cannot choose how it is checked.
"""

import base64
import hashlib
import json
from dataclasses import dataclass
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


class CheckedSecret(bytes):
    def __new__(cls, secret: bytes) -> "CheckedSecret":
        """Raises jwt.InvalidKeyError for a secret that PyJWT refuses."""
        return super().__new__(cls, HMACAlgorithm(HMACAlgorithm.SHA256).prepare_key(secret))


class Hs256(HMACAlgorithm):
    def __init__(self) -> None:
        super().__init__(self.SHA256)

    def prepare_key(self, key: str | bytes) -> bytes:
        return key if isinstance(key, CheckedSecret) else super().prepare_key(key)


def register_with_pyjwt() -> None:
    """Unless the program has registered an HS256 of its own."""
    if type(jwt.get_algorithm_by_name("HS256")) is HMACAlgorithm:
        jwt.unregister_algorithm("HS256")
        jwt.register_algorithm("HS256", Hs256())


_THUMBPRINT_MEMBERS = ("crv", "e", "kty", "n", "x", "y")


@dataclass(frozen=True, slots=True, repr=False)
class SigningKey:
    algorithm: str
    private: Any
    public: Any
    jwk: dict[str, str] | None = None


def signing_keys(settings: Settings) -> list[SigningKey]:
    """The first signs; all verify."""
    if settings.jwt_private_key_file:
        # A key that is listed twice is published once: verifiers refuse an ambiguous `kid`.
        keys = map(_from_pem, settings.jwt_private_key_file)
        return list({str(key.jwk): key for key in keys}.values())
    return [_from_secret(secret.encode()) for secret in settings.jwt_access_secret]


def _from_secret(secret: bytes) -> SigningKey:
    register_with_pyjwt()
    try:
        secret = CheckedSecret(secret)
    except jwt.InvalidKeyError:
        # PyJWT refuses a secret that looks like a key file. HMAC hashes a secret that is longer than a block
        # before it uses it (RFC 2104), so the hash gives the same signatures.
        if len(secret) <= hashlib.sha256().block_size:
            raise SettingsError(f"JWT_ACCESS_SECRET looks like a public key. {HOW_TO_MAKE_ONE}.") from None
        secret = hashlib.sha256(secret).digest()
    return SigningKey("HS256", secret, secret)


def _from_pem(path: Path) -> SigningKey:
    private = _read_private_key(path)
    if not (algorithm := _algorithm_for(private)):
        raise _unusable(path, "is not Ed25519, P-256, or RSA of 2048 bits or more")
    exported = jwt.get_algorithm_by_name(algorithm).to_jwk(private.public_key(), as_dict=True)
    members = {name: exported[name] for name in _THUMBPRINT_MEMBERS if name in exported}
    jwk = {**members, "kid": _thumbprint(members), "alg": algorithm, "use": "sig"}
    return SigningKey(algorithm, private, private.public_key(), jwk)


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
    """RFC 7638, so that every node gives a key the same id."""
    canonical = json.dumps(members, separators=(",", ":"), sort_keys=True).encode()
    return base64.urlsafe_b64encode(hashlib.sha256(canonical).digest()).rstrip(b"=").decode()
