"""Device binding's offers, challenges and proofs, and what each process keeps for it.

Each of these tickets is a few fields and an HMAC, so any node can check one and none is stored.
"""

import hmac
from collections.abc import Sequence

from authapp.domain import ids
from authapp.domain.sessions import Session
from authapp.infra import vault
from authapp.infra.clock import MAX_SKEW
from authapp.settings import Settings

REGISTER_PATH = "/auth/binding/register"
# The algorithms that an offer names, each with the public members of its key.
KEY_MEMBERS = {"ES256": ("kty", "crv", "x", "y"), "RS256": ("kty", "n", "e")}

# How long after signing in a browser may register its key.
OFFER_SECONDS = 120
# How long a browser keeps its proof. After that it gets a new one before it sends anything.
PROOF_COOKIE_SECONDS = 10
# How long a proof is accepted, which allows for a slow request and another node's clock.
PROOF_SECONDS = 50
# Chrome signs six times in nine minutes at most, but resends its last signature for as long as the challenge stays.
CHALLENGE_SECONDS = 300

_MAX_LENGTH = 200
_REMEMBERED_SESSIONS = 8192


class Binding:
    """The mode of device binding, its tickets, and the sessions that this process knows can never be bound."""

    def __init__(self, settings: Settings) -> None:
        self.is_on = settings.device_binding != "off"
        self.is_enforced = settings.device_binding == "enforce"
        self.tickets = Tickets(settings.jwt_refresh_secret)
        # It spares a query on each page of a browser that has no key.
        self.never_bound: set[str] = set()
        self._register_url = settings.mount_prefix + REGISTER_PATH

    def offer(self, session_id: str) -> tuple[str, tuple[str, str]]:
        """A new session's permit, and the header that invites its browser to register a key."""
        permit = ids.new_secret()
        challenge = self.tickets.offer(session_id, ids.digest(permit))
        offer = f'({" ".join(KEY_MEMBERS)});path="{self._register_url}";challenge="{challenge}"'
        return permit, ("Secure-Session-Registration", offer)

    def note_if_never_bound(self, session: Session, now: float) -> None:
        if not session.binding_key and now - session.created_at > OFFER_SECONDS + 2 * MAX_SKEW:
            if len(self.never_bound) >= _REMEMBERED_SESSIONS:
                self.never_bound.clear()
            self.never_bound.add(session.id)

    def shows_as_bound(self, session: Session) -> bool:
        return self.is_on and session.bound_at is not None


class Tickets:
    """Issues and reads tickets. The first secret signs; all of them verify."""

    def __init__(self, secrets: Sequence[str]) -> None:
        self._keys = [hmac.digest(secret.encode(), b"authapp device binding", "sha256") for secret in secrets]

    def offer(self, session_id: str, permit_digest: str) -> str:
        """What a browser signs to register its key. It travels in a header, so a copy of the cookies lacks it."""
        return self._issue("offer", session_id, permit_digest)

    def read_offer(self, unverified: str) -> tuple[str, str] | None:
        return self._read("offer", tuple[str, str], unverified)

    def challenge(self, session_id: str, now: float, answered: str = "") -> str:
        """What a browser signs to get a proof."""
        period, fields = int(now // CHALLENGE_SECONDS), self._read("challenge", tuple[str, int], answered)
        # Never older than the one just answered, or two nodes' clocks could have a browser sign each in turn.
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
