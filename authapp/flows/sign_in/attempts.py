"""Judge a guess at a password or a code, within the limits.

A guess is counted after it is hashed, not before, so honest sign-ins in parallel never fill a bucket. Once
a bucket is full the answer is 429 whether the guess was right or wrong, so parallel guesses learn no more.
"""

from collections.abc import Sequence

from authapp.domain import devices, limits
from authapp.domain.audit import EventKind
from authapp.domain.limits import Bucket
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.transaction import Transaction


def failed(tx: Transaction, buckets: Sequence[Bucket], kind: EventKind, user: User | None, what: str) -> None:
    """`what` is the noun by which the account's history names the thing that was tried, such as "password"."""
    tx.services.limiter.count(tx.connection, buckets, tx.now)
    tx.record(kind, user.id if user else None, detail=what)


def wrong_code(*, status: int | None = None) -> Refusal:
    refusal = Refusal("invalid_code", status=status)
    refusal.fields["code"] = refusal.message
    return refusal


def admit_code(tx: Transaction, user: User) -> list[Bucket]:
    """Refuse if too many wrong codes were tried. Returns the buckets in which this one counts if it is wrong."""
    buckets = [limits.CODES_PER_ACCOUNT.of(user.id), limits.CODES_PER_ACCOUNT_DAILY.of(user.id)]
    if devices.is_known(tx.connection, user.id, tx.client):
        # One daily count for all of them: whoever once had the password can have made many browsers known.
        buckets = [
            limits.CODES_PER_KNOWN_BROWSER.of(user.id, tx.client.device_digest or ""),
            limits.CODES_PER_KNOWN_BROWSERS_DAILY.of(user.id),
        ]
    tx.services.limiter.lock_and_check(tx.connection, buckets, tx.now)
    return buckets
