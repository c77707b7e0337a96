"""The webhooks that wait in the outbox, when to try each again, and how their receiver is doing.

The webhooks about one user form a line, of which only the first is ever sent.
"""

import random
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import sqlalchemy as sa

from authapp.domain import ids, outbox
from authapp.domain.announcements import Announcement, payload
from authapp.infra.database.connections import Moment, metadata, upsert
from authapp.infra.vault import Vault
from authapp.infra.webhooks import Reply

# How long a webhook may wait. It holds personal data, perhaps about a user who has since been deleted.
KEEP_DAYS = 30
MAX_REFUSALS = 10
_LONGEST_WAIT = 6 * 3600

_row = outbox.table.c
IS_WEBHOOK = _row.webhook_id.is_not(None)
HAS_FAILED = _row.failed_at.is_not(None)
IS_SET_ASIDE = IS_WEBHOOK & _row.post_after.is_(None)


@dataclass(frozen=True, slots=True)
class Webhook:
    """A webhook that has not been delivered yet."""

    number: int
    id: str
    type: str
    user_id: str
    queued_at: float
    attempts: int
    # The attempts that failed although the receiver was accepting other webhooks.
    refusals: int
    # None once it is set aside.
    post_after: float | None
    failed_at: float | None
    failure: str | None
    sealed: str = field(repr=False)


def select() -> "sa.Select[*tuple[Any, ...]]":
    """A query for all webhooks, whose rows are the arguments of `Webhook`."""
    identity = (_row.number, _row.webhook_id, _row.webhook_type, _row.subject_id, _row.queued_at)
    progress = (_row.attempts, _row.refusals, _row.post_after, _row.failed_at, _row.failure)
    return sa.select(*identity, *progress, _row.sealed_letter).where(IS_WEBHOOK)


def add(connection: sa.Connection, vault: Vault, announcements: Sequence[Announcement], now: float) -> None:
    """Queue a webhook for each. The caller holds each user's lock, so a user's rows are numbered as they commit."""
    rows = [
        {
            "webhook_id": f"msg_{ids.new_id()}",
            "webhook_type": each.type.value,
            "subject_id": each.user.id,
            "sealed_letter": vault.seal(payload(each, now)),
        }
        for each in announcements
    ]
    # Due from the start of time, whatever the clock of the node that sends it.
    connection.execute(outbox.table.insert().values(queued_at=now, post_after=0, refusals=0), rows)


def due(connection: sa.Connection, now: float, limit: int) -> list[Webhook]:
    """The webhooks to send now, the oldest first, and no two about one user."""
    return [Webhook(*row) for row in connection.execute(_due(now).order_by(_row.number).limit(limit))]


def probe(connection: sa.Connection, now: float) -> list[Webhook]:
    """At most one webhook to try a failing receiver with. They take turns, in case the fault lies with some."""
    untried = _due(now).where(~HAS_FAILED).order_by(_row.number)
    tried = _due(now).where(HAS_FAILED).order_by(_row.failed_at)
    row = connection.execute(untried.limit(1)).first() or connection.execute(tried.limit(1)).first()
    return [Webhook(*row)] if row else []


def _due(now: float) -> "sa.Select[*tuple[Any, ...]]":
    other = outbox.table.alias().c
    ahead = sa.select(sa.func.min(other.number)).where(
        other.subject_id == _row.subject_id, other.post_after.is_not(None)
    )
    # With "=", PostgreSQL would expect few matches, and examine the whole backlog for each round.
    return select().where(_row.post_after <= now, _row.number <= ahead.scalar_subquery())


def postpone(
    connection: sa.Connection, webhook: Webhook, failure: str, now: float, *, is_refusal: bool
) -> bool:
    """Schedule another attempt, or return False and set it aside. An outage is no refusal, so it never does that."""
    refusals = webhook.refusals + is_refusal
    wait = _jittered(min(5 * 4**refusals, _LONGEST_WAIT))
    values = {
        "attempts": webhook.attempts + 1,
        "refusals": refusals,
        "post_after": now + wait if refusals < MAX_REFUSALS else None,
        "failed_at": now,
        "failure": failure,
    }
    connection.execute(outbox.table.update().where(_row.number == webhook.number).values(values))
    return refusals < MAX_REFUSALS


def _jittered(seconds: float) -> float:
    return seconds * random.uniform(0.8, 1)  # noqa: S311


_NAME = "webhooks"
# Short, since only one webhook is tried after each pause, and all the others wait for it.
_LONGEST_PAUSE = 60

_receivers = sa.Table(
    "receivers",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("accepted_at", Moment),
    sa.Column("failures", sa.Integer, nullable=False),
    sa.Column("failure", sa.Text),
    sa.Column("failing_since", Moment),
    sa.Column("paused_until", Moment, nullable=False),
)


@dataclass(frozen=True, slots=True)
class Health:
    """How the receiver is doing. It is in the database, so a pause holds on every node and across restarts."""

    accepted_at: float | None = None
    # Rounds in a row in which it accepted nothing, or asked for a pause.
    failures: int = 0
    failure: str | None = None
    failing_since: float | None = None
    paused_until: float = 0

    def after(self, replies: Collection[Reply], now: float) -> "Health":
        """The health that follows a round with these replies."""
        failed = [reply for reply in replies if reply.failure]
        pauses = [reply.pause for reply in failed if reply.pause is not None]
        accepted_any = len(failed) < len(replies)
        if accepted_any and not pauses:
            return Health(accepted_at=now)
        pause = max([_jittered(min(2 ** min(self.failures, 10), _LONGEST_PAUSE)), *pauses])
        accepted_at = now if accepted_any else self.accepted_at
        return Health(
            accepted_at, self.failures + 1, failed[-1].failure, self.failing_since or now, now + pause
        )


def load_health(connection: sa.Connection) -> Health:
    row = connection.execute(_receivers.select().where(_receivers.c.name == _NAME)).first()
    return Health(*row[1:]) if row else Health()


def store_health(connection: sa.Connection, health: Health) -> None:
    statement = upsert(connection, _receivers).values(name=_NAME, **asdict(health))
    connection.execute(statement.on_conflict_do_update(index_elements=["name"], set_=asdict(health)))


def end_pause(connection: sa.Connection) -> None:
    connection.execute(_receivers.update().where(_receivers.c.name == _NAME).values(paused_until=0))
