"""The mail in the outbox."""

import json
from dataclasses import asdict, dataclass

import sqlalchemy as sa

from authapp.domain import ids
from authapp.domain.outbox import table
from authapp.infra import shapes
from authapp.infra.vault import Vault


@dataclass(frozen=True, slots=True, repr=False)
class Letter:
    template: str
    recipient: str
    context: dict[str, str | None]
    written_at: float
    # The same on every retry, so that a mailbox can drop a message it was handed twice.
    id: str


@dataclass(frozen=True, slots=True)
class Queued:
    number: int
    user_id: str | None
    attempts: int
    queued_at: float
    letter: Letter | None


def add(
    connection: sa.Connection,
    vault: Vault,
    template: str,
    recipient: str,
    context: dict[str, str | None],
    *,
    user_id: str | None,
    now: float,
) -> None:
    sealed = vault.seal(json.dumps(asdict(Letter(template, recipient, context, now, ids.new_id()))))
    connection.execute(
        table.insert().values(user_id=user_id, sealed_letter=sealed, queued_at=now, send_after=now)
    )


def next_due(connection: sa.Connection, vault: Vault, now: float) -> Queued | None:
    due = table.select().where(table.c.send_after <= now).order_by(table.c.send_after, table.c.number)
    if not (row := connection.execute(due.limit(1)).first()):
        return None
    letter = shapes.from_json(Letter, vault.unseal(row.sealed_letter))
    return Queued(row.number, row.user_id, row.attempts, row.queued_at, letter)


def postpone(connection: sa.Connection, queued: Queued, now: float, *, longest_wait: float) -> None:
    wait = min(2 ** min(queued.attempts, 20), longest_wait)
    values = {"attempts": queued.attempts + 1, "send_after": now + wait}
    connection.execute(table.update().where(table.c.number == queued.number).values(values))


def remove_invitations(connection: sa.Connection, vault: Vault, recipient: str) -> None:
    """Remove those that are still queued. They belong to no account, so they would outlast its deletion."""
    ownerless = sa.select(table.c.number, table.c.sealed_letter).where(
        table.c.user_id.is_(None), table.c.send_after.is_not(None)
    )
    for number, sealed in connection.execute(ownerless).all():
        if json.loads(vault.unseal(sealed) or "{}").get("recipient") == recipient:
            connection.execute(table.delete().where(table.c.number == number))
