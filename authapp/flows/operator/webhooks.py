"""See which webhooks have not been delivered, and send them again or discard them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import sqlalchemy as sa

from authapp.domain import users, webhooks
from authapp.domain.outbox import table
from authapp.domain.webhooks import Health, Webhook
from authapp.errors import Refusal
from authapp.flows.core import Services, begin
from authapp.flows.operator.administer import Operator, check_operator
from authapp.infra.database.connections import Condition
from authapp.infra.database.long_jobs import key_ranges, rows_by


@dataclass(frozen=True, slots=True)
class Status:
    undelivered: int
    # Of those, how many have failed at least once; and of these, how many are no longer tried.
    failed: int
    set_aside: int
    oldest_queued_at: float | None
    receiver: Health


def status(services: Services) -> Status:
    count = sa.func.count()
    totals = sa.select(
        count,
        count.filter(webhooks.HAS_FAILED),
        count.filter(webhooks.IS_SET_ASIDE),
        sa.func.min(table.c.queued_at),
    )
    with services.database.read() as connection:
        undelivered, failed, set_aside, oldest = connection.execute(totals.where(webhooks.IS_WEBHOOK)).one()
        return Status(undelivered, failed, set_aside, oldest, webhooks.load_health(connection))


def undelivered(services: Services, *, failed_only: bool) -> Iterator[Webhook]:
    """The webhooks that wait, the oldest first."""
    query = webhooks.select().where(webhooks.HAS_FAILED if failed_only else sa.true())
    return (Webhook(*row) for row in rows_by(services.database, table.c.number, query))


def failed(services: Services, limit: int, offset: int) -> list[tuple[Webhook, str | None]]:
    """The webhooks that have failed, the oldest first, each with its user's email address if they still exist."""
    query = webhooks.select().where(webhooks.HAS_FAILED).order_by(table.c.number).limit(limit).offset(offset)
    with services.database.read() as connection:
        found = [Webhook(*row) for row in connection.execute(query)]
        emails = users.emails(connection, {webhook.user_id for webhook in found})
    return [(webhook, emails.get(webhook.user_id)) for webhook in found]


def with_id(services: Services, webhook_id: str) -> Webhook:
    if re.fullmatch(r"\w+", webhook_id, re.ASCII):
        with services.database.read() as connection:
            if row := connection.execute(webhooks.select().where(table.c.webhook_id == webhook_id)).first():
                return Webhook(*row)
    raise Refusal("not_found", "No webhook with that id is waiting. It may have been delivered.")


def retry(services: Services, operator: Operator, webhook_id: str | None) -> int:
    """Make one webhook due now, or with no id all that have failed. Returns how many."""
    which = webhooks.HAS_FAILED if webhook_id is None else _only(services, webhook_id)
    count = _change(services, operator, table.update().values(post_after=0, refusals=0), which)
    with services.database.write() as connection:
        webhooks.end_pause(connection)
    return count


def discard(services: Services, operator: Operator, webhook_id: str | None) -> int:
    """Delete one webhook, or with no id every one. Returns how many."""
    which = webhooks.IS_WEBHOOK if webhook_id is None else _only(services, webhook_id)
    return _change(services, operator, table.delete(), which, is_sensitive=True)


def _only(services: Services, webhook_id: str) -> Condition:
    return table.c.number == with_id(services, webhook_id).number


def _change(
    services: Services,
    operator: Operator,
    statement: sa.Update | sa.Delete,
    which: Condition,
    *,
    is_sensitive: bool = False,
) -> int:
    """Run `statement` on the rows in batches, so that a large backlog holds up no other writer."""
    count = 0
    for batch in key_ranges(services.database, table.c.number, which):
        if count:
            services.database.let_others_write()
        with begin(services, operator.client, actor=operator.actor) as tx:
            check_operator(tx, operator, is_sensitive=is_sensitive)
            count += tx.connection.execute(statement.where(batch)).rowcount
    return count
