"""Page tokens, the JWTs of type `page+jwt` that the page cookie holds, and whether what one says is still true.

The cookie may reach every program on the host, so its token opens pages and nothing else. It is signed with a key
derived from that of access tokens: the two change together, and no verifier of access tokens accepts it.

A token names its user. So a change to a user is recorded as a revocation is, under a name that no session has, and
while that entry lasts the user's pages ask the database.
"""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jwt
import sqlalchemy as sa
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from pydantic_core import to_json

from authapp.domain import sessions, users
from authapp.domain.sessions import revocations
from authapp.domain.sessions.revocations import Blacklist
from authapp.domain.tokens.access import Identity, SigningKey
from authapp.domain.users import Profile
from authapp.infra import clock, vault
from authapp.infra.clock import MAX_SKEW
from authapp.infra.database.connections import upsert
from authapp.infra.database.hot_statement import HotStatement
from authapp.settings import Settings

_TYPE = "page+jwt"
# The longest cookie that browsers keep.
_MAX_LENGTH = 4096
_REMEMBERED_TOKENS = 1024
_USER_OF_LIVE_SESSION = (
    sa.select(users.table)
    .join_from(sessions.table, users.table)
    .where(sessions.table.c.id == sa.bindparam("session_id"), sessions.table.c.end_reason.is_(None))
    .where(users.table.c.is_active)
)
# Without Redis, every guarded page runs it.
_HOT_USER_OF_LIVE_SESSION = HotStatement(_USER_OF_LIVE_SESSION)


@dataclass(slots=True, eq=False)
class PageToken:
    """A page token whose signature is right."""

    # It has no roles: a page asks the database for those, so that a removed one holds at once.
    identity: Identity
    name: str | None
    issued_at: float
    expires_at: float
    # Its user's other fields, once they have been read. They are as true as `name`, for the same reason.
    profile: Profile | None = None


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
    """Issues and verifies page tokens. The first key signs; all of them verify."""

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
                if claims := vault.from_fields(_Claims, key.verified_claims(unverified)):
                    identity = Identity(
                        claims.sub, claims.sid, claims.email, (), claims.auth_time, claims.amr
                    )
                    return PageToken(identity, claims.name, claims.iat, claims.exp)
        raise ValueError("not one of our page tokens")


def _derive(key: SigningKey, purpose: str) -> SigningKey:
    secret = key.private
    if not isinstance(secret, bytes):
        secret = secret.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
    derived = HKDF(SHA256(), length=32, salt=None, info=purpose.encode()).derive(secret)
    return SigningKey("HS256", derived.hex().encode())


def user_of_live_session(connection: sa.Connection, session_id: str, at: float | None) -> users.User | None:
    """The active user of a session that has not ended. Pass no `at` if a good token shows that it has not expired."""
    wanted = {"session_id": session_id}
    rows = (
        _HOT_USER_OF_LIVE_SESSION.run(connection, wanted)
        if at is None
        else connection.execute(_USER_OF_LIVE_SESSION.where(sessions.is_live(at)), wanted).all()
    )
    return users.from_row(rows[0]) if rows else None


def is_vouched_for(blacklist: Blacklist, identity: Identity) -> bool:
    """Whether Redis is trusted and lists neither the session nor a change to its user. If not, ask the database."""
    return blacklist.lacks(identity.session_id, _change_of(identity.user_id))


def note_change(connection: sa.Connection, user_id: str, settings: Settings) -> revocations.Entries:
    """Record a change to a user, and return the blacklist's entry. Without Redis, pages ask the database anyway."""
    if not settings.redis_url:
        return {}
    name, until = _change_of(user_id), clock.now() + settings.access_token_ttl + 2 * MAX_SKEW
    connection.execute(
        upsert(connection, revocations.table)
        .values(session_id=name, expires_at=until)
        .on_conflict_do_update(index_elements=["session_id"], set_={"expires_at": until, "copied_to": 0})
    )
    return {name: until}


def forget_change(connection: sa.Connection, user_id: str) -> None:
    """Remove the entry of a deleted user, whose id must not stay. Their sessions' revocations refuse their tokens."""
    entry = revocations.table.c.session_id == _change_of(user_id)
    connection.execute(revocations.table.delete().where(entry))


def _change_of(user_id: str) -> str:
    return f"changed:{user_id}"
