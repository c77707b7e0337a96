"""Page tokens: what the page cookie holds. They are JWTs of type `page+jwt`.

The cookie may reach every program on the host, so its token opens pages and nothing else. It is signed with a key
derived from that of access tokens: the two change together, and no verifier of access tokens accepts it.
"""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jwt
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from pydantic_core import to_json

from authapp.domain.tokens.access import Identity
from authapp.domain.tokens.signing_keys import SigningKey
from authapp.domain.users import Profile
from authapp.infra import vault
from authapp.infra.clock import MAX_SKEW

_TYPE = "page+jwt"
# The longest cookie that browsers keep.
_MAX_LENGTH = 4096
_REMEMBERED_TOKENS = 1024


@dataclass(frozen=True, slots=True, eq=False)
class PageToken:
    """A page token whose signature is right."""

    # It has no roles: a page asks the database for those, so that a removed one holds at once.
    identity: Identity
    name: str | None
    issued_at: float
    expires_at: float


@dataclass(frozen=True, slots=True)
class _Claims:
    sub: str
    sid: str
    iat: int
    exp: int
    email: str
    name: str | None
    auth_time: int
    amr: tuple[str, ...]


class PageTokenCodec:
    """Issues and verifies page tokens."""

    def __init__(self, keys: Sequence[SigningKey], issuer: str, audience: str) -> None:
        self._keys = [_derive(key, f"authapp page tokens {issuer} {audience}") for key in keys]
        # A browser sends one token many times. Failures are not remembered.
        self._decode = functools.lru_cache(_REMEMBERED_TOKENS)(self._decode_afresh)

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
            "sub": user.id,
            "sid": session_id,
            "iat": int(now),
            "exp": int(now) + lifetime,
            "email": user.email,
            "name": user.name,
            "auth_time": int(auth_time),
            "amr": amr,
        }
        return self._keys[0].sign(to_json(claims), _TYPE)

    def verify(self, unverified: str, now: float) -> PageToken | None:
        """The token, if it is ours and has not expired. Whether its session has ended is not checked here."""
        try:
            token = self._decode(unverified)
        except ValueError:
            return None
        return token if token.issued_at - MAX_SKEW <= now < token.expires_at else None

    def _decode_afresh(self, unverified: str) -> PageToken:
        for key in self._keys if len(unverified) <= _MAX_LENGTH else ():
            with contextlib.suppress(jwt.InvalidTokenError):
                return _read(key.verified_claims(unverified))
        raise ValueError("not one of our page tokens")


def _read(fields: object) -> PageToken:
    if not (claims := vault.from_fields(_Claims, fields)):
        raise ValueError("not the claims of a page token")
    identity = Identity(claims.sub, claims.sid, claims.email, (), claims.auth_time, claims.amr)
    return PageToken(identity, claims.name, claims.iat, claims.exp)


def _derive(key: SigningKey, purpose: str) -> SigningKey:
    secret = key.private
    if not isinstance(secret, bytes):
        secret = secret.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
    derived = HKDF(SHA256(), length=32, salt=None, info=purpose.encode()).derive(secret)
    return SigningKey("HS256", derived.hex().encode())
