"""Limits on guessing and on sending mail: sliding windows, counted in the database that all nodes share.

A guess is counted after it is hashed, not before, so honest sign-ins in parallel never fill a bucket. Once a bucket
is full the answer is 429 whether the guess was right or wrong, so parallel guesses learn no more.
"""

import ipaddress
import math
from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from authapp.errors import Refusal
from authapp.infra.database.connections import Moment, RowNumber, lock, metadata
from authapp.infra.vault import Vault

_MINUTE, _HOUR, _DAY = 60, 3600, 86400


@dataclass(frozen=True, slots=True)
class Limit:
    """At most `count` attempts in any `seconds`. The name is part of what is stored."""

    name: str
    count: int
    seconds: int

    def of(self, *subject: str) -> "Bucket":
        return Bucket(self, "\n".join((self.name, *subject)))


@dataclass(frozen=True, slots=True)
class Bucket:
    """The count of one limit for one subject, such as an account or an IP address."""

    limit: Limit
    subject: str


PASSWORDS_PER_ACCOUNT_AND_IP = Limit("passwords per account and address", 10, 15 * _MINUTE)
PASSWORDS_PER_ACCOUNT = Limit("passwords per account", 50, _HOUR)
PASSWORDS_PER_IP = Limit("passwords per address", 300, 15 * _MINUTE)
PASSWORDS_PER_KNOWN_BROWSER = Limit("passwords per known browser", 10, 15 * _MINUTE)
CODES_PER_ACCOUNT = Limit("codes per account", 10, 15 * _MINUTE)
CODES_PER_ACCOUNT_DAILY = Limit("codes per account, daily", 30, _DAY)
CODES_PER_KNOWN_BROWSER = Limit("codes per known browser", 10, 15 * _MINUTE)
CODES_PER_KNOWN_BROWSERS_DAILY = Limit("codes from all known browsers, daily", 30, _DAY)
CONFIRMATIONS_PER_SESSION = Limit("confirmations per session", 10, 15 * _MINUTE)
REFUSED_PASSKEYS_PER_ACCOUNT = Limit("refused passkeys per account", 10, 15 * _MINUTE)
BAD_CALLBACKS_PER_IP = Limit("bad callbacks per IP address", 50, 15 * _MINUTE)
REGISTRATIONS_PER_IP = Limit("registrations per address", 200, _HOUR)
NAME_CHANGES_PER_ACCOUNT = Limit("name changes per account", 60, _HOUR)
MAIL_PER_RECIPIENT = Limit("mail per recipient", 5, 15 * _MINUTE)
MAIL_PER_ACCOUNT = Limit("mail per account", 10, _HOUR)
MAIL_PER_IP = Limit("mail per address", 200, _HOUR)
ALERTS_PER_UNCONFIRMED_RECIPIENT = Limit("alerts per unconfirmed recipient", 30, _HOUR)

table = sa.Table(
    "attempts",
    metadata,
    sa.Column("number", RowNumber, primary_key=True),
    # A keyed hash, because people do type their password into the email address field.
    sa.Column("bucket", sa.Text, nullable=False),
    sa.Column("expires_at", Moment, nullable=False),
    sa.Index(None, "bucket", "expires_at"),
)


def network_of(ip: str | None) -> str:
    """What an IP address is counted under: for IPv6 its /64, since one subscriber has all of that to pick from."""
    if ip and ":" in ip:
        return str(ipaddress.ip_network((ip, 64), strict=False))
    return ip or "unknown"


class Limiter:
    def __init__(self, vault: Vault, *, enabled: bool) -> None:
        self._vault, self._enabled = vault, enabled

    def check(self, connection: sa.Connection, buckets: Sequence[Bucket], now: float) -> None:
        """Refuse if a bucket is full."""
        waits = [self._wait(connection, key, limit, now) for key, limit in self._keyed(buckets)]
        if wait := max(waits, default=0):
            raise rate_limited(wait)

    def lock_and_check(self, connection: sa.Connection, buckets: Sequence[Bucket], now: float) -> None:
        """Refuse if a bucket is full. Parallel attempts wait for this transaction, so none slips past the count."""
        for key, _ in self._keyed(buckets):
            lock(connection, key)
        self.check(connection, buckets, now)

    def count(self, connection: sa.Connection, buckets: Sequence[Bucket], now: float) -> None:
        rows = [{"bucket": key, "expires_at": now + limit.seconds} for key, limit in self._keyed(buckets)]
        if rows:
            connection.execute(table.insert(), rows)

    def use(self, connection: sa.Connection, buckets: Sequence[Bucket], now: float) -> None:
        self.lock_and_check(connection, buckets, now)
        self.count(connection, buckets, now)

    def use_if_free(self, connection: sa.Connection, buckets: Sequence[Bucket], now: float) -> bool:
        """Count an attempt and return True, unless a bucket is full. For a step that a request can do without."""
        try:
            self.use(connection, buckets, now)
        except Refusal:
            return False
        return True

    def empty(self, connection: sa.Connection, buckets: Sequence[Bucket]) -> None:
        connection.execute(table.delete().where(table.c.bucket.in_([key for key, _ in self._keyed(buckets)])))

    def _keyed(self, buckets: Sequence[Bucket]) -> list[tuple[str, Limit]]:
        """Each bucket's stored key with its limit, sorted so that locks are always taken in one order."""
        keyed = {self._vault.fingerprint(bucket.subject): bucket.limit for bucket in buckets if self._enabled}
        return sorted(keyed.items())

    def _wait(self, connection: sa.Connection, key: str, limit: Limit, now: float) -> float:
        """The seconds until the bucket has room."""
        counted = sa.select(table.c.expires_at).where(table.c.bucket == key, table.c.expires_at > now)
        last_that_fits = counted.order_by(table.c.expires_at.desc()).offset(limit.count - 1).limit(1)
        return float(connection.scalar(last_that_fits) or now) - now


def rate_limited(wait: float) -> Refusal:
    return Refusal("rate_limited", f"Too many attempts. Try again in {_in_words(wait)}.", retry_after=wait)


def _in_words(seconds: float) -> str:
    if seconds > 2 * _HOUR:
        return f"{math.ceil(seconds / _HOUR)} hours"
    return f"{math.ceil(seconds / _MINUTE)} minutes" if seconds > _MINUTE else "a minute"
