"""Offers, challenges and proofs. Each is a few fields and an HMAC, so any node can check one and none is stored.

What each process keeps for device binding.
"""

import hmac
from collections.abc import Sequence

from authapp.domain.sessions.model import Session
from authapp.infra import vault
from authapp.infra.clock import MAX_SKEW
from authapp.settings import Settings

# A browser drops its proof after the first time, and then gets a new one before it sends anything. We take it until
# the second, which allows for a slow request and another node's clock.
PROOF_COOKIE_SECONDS = 10
PROOF_SECONDS = 50
# Chrome signs six times in nine minutes at most, but resends its last signature for as long as the challenge stays.
CHALLENGE_SECONDS = 300

_MAX_LENGTH = 200


class Tickets:
    """The first secret signs; all of them verify."""

    def __init__(self, secrets: Sequence[str]) -> None:
        self._keys = [hmac.digest(secret.encode(), b"authapp device binding", "sha256") for secret in secrets]

    def offer(self, session_id: str, permit_digest: str) -> str:
        """It travels in a header of the sign-in's answer, so a copy of the cookies does not hold it."""
        return self._issue("offer", session_id, permit_digest)

    def read_offer(self, unverified: str) -> tuple[str, str] | None:
        return self._read("offer", tuple[str, str], unverified)

    def challenge(self, session_id: str, now: float, answered: str = "") -> str:
        """Never older than the one just `answered`, or two nodes' clocks could have a browser sign each in turn."""
        period, fields = int(now // CHALLENGE_SECONDS), self._read("challenge", tuple[str, int], answered)
        return answered if fields and fields[1] >= period else self._issue("challenge", session_id, period)

    def is_challenge(self, unverified: str, session_id: str, now: float) -> bool:
        fields = self._read("challenge", tuple[str, int], unverified)
        if not fields or fields[0] != session_id:
            return False
        return -MAX_SKEW <= now - fields[1] * CHALLENGE_SECONDS < CHALLENGE_SECONDS + MAX_SKEW

    def proof(self, session_id: str, generation: int, now: float) -> str:
        # In milliseconds, since a browser may take an unchanged cookie for a failure.
        return self._issue("proof", session_id, generation, round(now * 1000))

    def proven_generation(self, unverified: Sequence[str], session_id: str, now: float) -> int | None:
        """How often the session had rotated when the device proved itself. None without a good proof."""
        found = None
        for text in unverified:
            fields = self._read("proof", tuple[str, int, int], text)
            if fields and fields[0] == session_id and -MAX_SKEW <= now - fields[2] / 1000 < PROOF_SECONDS:
                found = max(found or 0, fields[1])
        return found

    def _issue(self, kind: str, *fields: object) -> str:
        body = ".".join(map(str, fields))
        return f"{body}.{_tag(self._keys[0], kind, body)}"

    def _read(self, kind: str, shape: type[vault.T], unverified: str) -> vault.T | None:
        body, _, tag = unverified.rpartition(".")
        for key in self._keys if len(unverified) <= _MAX_LENGTH and unverified.isascii() else ():
            if hmac.compare_digest(_tag(key, kind, body), tag):
                return vault.from_fields(shape, body.split("."))
        return None


def _tag(key: bytes, kind: str, body: str) -> str:
    return hmac.digest(key, f"{kind} {body}".encode(), "sha256").hex()


# How long after signing in a browser may register its key.
OFFER_SECONDS = 120
_REMEMBERED_SESSIONS = 8192


class Binding:
    def __init__(self, settings: Settings) -> None:
        self.is_on = settings.device_binding != "off"
        self.is_enforced = settings.device_binding == "enforce"
        self.tickets = Tickets(settings.jwt_refresh_secret)
        self._never_bound: set[str] = set()

    def is_known_unbound(self, session_id: str) -> bool:
        """It spares the pages of other browsers a query."""
        return session_id in self._never_bound

    def learn_from(self, session: Session, now: float) -> None:
        if not session.binding_key and offer_is_over(session, now - 2 * MAX_SKEW):
            if len(self._never_bound) >= _REMEMBERED_SESSIONS:
                self._never_bound.clear()
            self._never_bound.add(session.id)

    def shows_as_bound(self, session: Session) -> bool:
        return self.is_on and session.bound_at is not None


def offer_is_over(session: Session, now: float) -> bool:
    return now - session.created_at > OFFER_SECONDS
