"""Move what is encrypted at rest to the first SECRET_KEY, so that the older ones can be dropped."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice

import sqlalchemy as sa

from authapp.domain import outbox, users
from authapp.flows.services import Services
from authapp.infra.database.batches import key_ranges
from authapp.infra.vault import SealedColumn, Vault


class SealedUnder(Enum):
    FIRST_KEY = auto()
    OLDER_KEY = auto()
    NO_LISTED_KEY = auto()


_SAMPLE_BATCHES = 5
# Mail and webhooks alike.
_OUTBOX = SealedColumn(outbox.table.c.number, outbox.table.c.sealed_letter, "mail")


@dataclass(frozen=True, slots=True, repr=False)
class _Value:
    key: object
    sealed: str
    under: SealedUnder
    resealed: str | None = None


def survey(services: Services) -> Counter[SealedUnder]:
    return Counter(value.under for _, batch in _batches(services) for value in batch)


def sample(services: Services) -> Counter[SealedUnder]:
    """A survey of the first rows of each table, which is quick enough for a process that is starting."""
    return Counter(value.under for _, batch in _batches(services, _SAMPLE_BATCHES) for value in batch)


def reseal(services: Services) -> Iterator[SealedUnder]:
    """Yields how each value was found. One that no listed key opens is left, in case its key turns up."""
    for store, batch in _batches(services):
        if stale := [value for value in batch if value.resealed]:
            _replace(services, store, stale)
            services.database.let_others_write()
        yield from (value.under for value in batch)


def lost_key_advice(count: int) -> str:
    return (
        f"TOTP secrets, imported passwords or queued messages sealed under a key that is not listed: {count:,}. "
        "Put the old key back at the end of SECRET_KEY. If it is lost, those users need a recovery code or "
        "`authapp users reset-mfa`, or a new password."
    )


def _batches(services: Services, at_most: int | None = None) -> Iterator[tuple[SealedColumn, list[_Value]]]:
    secrets = services.settings.secret_key
    for store in (*(each for method in services.methods for each in method.sealed_columns), _OUTBOX):
        first, listed = Vault(secrets[:1], store.purpose), Vault(secrets, store.purpose)
        query = sa.select(store.key, store.column).where(store.column.contains(store.after))
        for in_range in islice(key_ranges(services.database, store.key), at_most):
            with services.database.read() as connection:
                rows = connection.execute(query.where(in_range)).all()
            yield store, [_examine(key, sealed, store.after, first, listed) for key, sealed in rows]


def _examine(key: object, sealed: str, after: str, first: Vault, listed: Vault) -> _Value:
    start = sealed.index(after) + len(after)
    if first.unseal(sealed[start:]) is not None:
        return _Value(key, sealed, SealedUnder.FIRST_KEY)
    if (text := listed.unseal(sealed[start:])) is not None:
        return _Value(key, sealed, SealedUnder.OLDER_KEY, sealed[:start] + first.seal(text))
    return _Value(key, sealed, SealedUnder.NO_LISTED_KEY)


def _replace(services: Services, store: SealedColumn, stale: list[_Value]) -> None:
    table = store.key.table
    owner = table.c.id if table is users.table else table.c.user_id
    # Only if unchanged: the user may have replaced their second factor since it was read.
    unchanged = table.update().where(store.key == sa.bindparam("key"), store.column == sa.bindparam("old"))
    with services.database.transaction() as connection:
        users.lock_all(connection, sa.select(owner).where(store.key.in_([v.key for v in stale])))
        connection.execute(
            unchanged.values({store.column: sa.bindparam("new")}),
            [{"key": value.key, "old": value.sealed, "new": value.resealed} for value in stale],
        )
