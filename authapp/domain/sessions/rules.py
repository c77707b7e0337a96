"""What a presented refresh token gets: a pure function of the row, the token, the client and the time.

The numbers are the rows of the table in docs/sessions.md.
"""

from dataclasses import dataclass
from enum import Enum, auto

from authapp.domain.sessions import Session, Transport
from authapp.domain.tokens.refresh import RefreshToken
from authapp.infra.database.connections import Downtime

# `spent_times` holds one stamp for each recent rotation, newest first. With each token's own time on
# record, later rotations can neither extend its grace (as a thief would like) nor cut it short.
STAMP_WIDTH = 11
MAX_STAMPS = 128


class Outcome(Enum):
    """What a token gets: a successor, an access token alone, the same successor again, or a refusal."""

    ROTATE = auto()
    # The token is current, but stays so while a repeated reply may be on its way.
    HOLD = auto()
    REPEAT_SUCCESSOR = auto()
    # The browser's other tabs have rotated more than once since.
    OVERTAKEN = auto()
    REUSE = auto()
    UNKNOWN = auto()


@dataclass(slots=True)
class PresentedToken:
    token: RefreshToken
    transport: Transport
    idempotency_digest: str | None
    ip: str | None
    now: float
    # Whether device binding has let it through. That matters only for a session that has a key.
    is_admitted: bool = False


def decide(
    session: Session, presented: PresentedToken, device_digest: str | None, grace: float, downtime: Downtime
) -> Outcome:
    token, now = presented.token, presented.now
    behind = session.generation - token.generation
    if behind == 0 and token.digest == session.token_digest:
        # While a repeated reply may still be on its way, a rotation would let it put a spent token in the jar.
        return Outcome.HOLD if now < session.paused_until else Outcome.ROTATE  # 2, 1
    if behind <= 0:
        return Outcome.UNKNOWN  # 7

    same_browser = device_digest is not None and device_digest == session.device_digest
    in_grace = _grace_used(session, behind, now, downtime) < grace
    if behind == 1 and token.successor(session.salt or "").digest == session.token_digest:
        same_key = presented.idempotency_digest is not None and (
            presented.idempotency_digest == session.idempotency_digest
        )
        if same_key or (in_grace and (same_browser or session.transport == Transport.BODY)):
            return Outcome.REPEAT_SUCCESSOR  # 4, 3
    elif behind > 1 and in_grace and same_browser:
        return Outcome.OVERTAKEN  # 5
    return Outcome.REUSE  # 6


def stamp(now: float) -> str:
    """A rotation's time as `spent_times` holds it: milliseconds, in hexadecimal."""
    return f"{round(now * 1000):0{STAMP_WIDTH}x}"


def _grace_used(session: Session, behind: int, now: float, downtime: Downtime) -> float:
    """The seconds since the token that is `behind` rotations old was spent, less any outage."""
    if not (spent := session.spent_times[(behind - 1) * STAMP_WIDTH : behind * STAMP_WIDTH]):
        return float("inf")
    spent_at = int(spent, 16)
    # Nobody can retry during an outage, and a rotation may have committed unanswered as it began.
    used = (round(now * 1000) - spent_at) / 1000 - downtime.seconds_since(spent_at / 1000)
    # Never negative: another node's fast clock must not open a window that is set to zero.
    return max(0, used)
