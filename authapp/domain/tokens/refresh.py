"""Refresh tokens: `session id . generation . secret . tag`.

The tag proves that we issued a token without a row for it. So the oldest token of a session is still
recognised, and someone who only knows a session's id cannot forge a "reuse" to end it.
"""

import base64
import hmac
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from authapp.domain import ids

_FORM = re.compile(r"(([0-9a-f]{32})\.(0|[1-9][0-9]{0,14})\.([\w-]{43}))\.([\w-]{43})", re.ASCII)


@dataclass(slots=True)
class RefreshToken:
    session_id: str
    generation: int
    secret: str = field(repr=False)

    @classmethod
    def first(cls) -> "RefreshToken":
        return cls(ids.new_id(), 0, ids.new_secret())

    @property
    def digest(self) -> str:
        return ids.digest(self.secret)

    def successor(self, salt: str) -> "RefreshToken":
        """The next token. It is derived from this one and the row's salt, so a retry needs no stored token."""
        return RefreshToken(self.session_id, self.generation + 1, _mac(self.secret.encode(), salt))


class RefreshTokenCodec:
    def __init__(self, secrets: Sequence[str]) -> None:
        self._keys = [secret.encode() for secret in secrets]

    def encode(self, token: RefreshToken) -> str:
        body = f"{token.session_id}.{token.generation}.{token.secret}"
        return f"{body}.{_mac(self._keys[0], body)}"

    def decode(self, unverified: str) -> RefreshToken | None:
        """The token's parts, or None unless we issued it."""
        if match := _FORM.fullmatch(unverified):
            body, session_id, generation, secret, tag = match.groups()
            for key in self._keys:
                if hmac.compare_digest(_mac(key, body), tag):
                    return RefreshToken(session_id, int(generation), secret)
        return None


def _mac(key: bytes, text: str) -> str:
    return base64.urlsafe_b64encode(hmac.new(key, text.encode(), "sha256").digest())[:43].decode()
