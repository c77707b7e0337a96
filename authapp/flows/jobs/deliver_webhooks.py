"""Send the webhooks in the outbox, in rounds. While the receiver is failing, a round has only one."""

import logging
from collections.abc import Callable, Mapping, Sequence

import sqlalchemy as sa

from authapp.domain import announcements, outbox, webhooks
from authapp.domain.webhooks import Health, Webhook
from authapp.flows.core import Services
from authapp.infra import clock
from authapp.infra.database.long_jobs import Lease
from authapp.infra.webhooks import Reply

logger = logging.getLogger(__name__)

_LEASE_SECONDS = 20
_ROUND = 100
_UNREADABLE = "Sealed under a SECRET_KEY that is not listed"


def deliver_due_webhooks(services: Services, stopping: Callable[[], bool] = lambda: False) -> None:
    receiver, lease = services.webhook_receiver, Lease(services.database, "webhooks", _LEASE_SECONDS)
    # Looking is a read; most of the time there is nothing to send, and no lease to write.
    if not (receiver and _next_round(services, 1) and lease.hold()):
        return
    with lease.renewed():
        while not stopping() and (due := _next_round(services, _ROUND)):
            if replies := receiver.post_all(_bodies(services, due), stopping):
                _record(services, due, replies)
            if not lease.hold():
                return


def _next_round(services: Services, limit: int) -> list[Webhook]:
    now = clock.now()
    with services.database.read() as connection:
        health = webhooks.load_health(connection)
        if now < health.paused_until:
            return []
        return webhooks.probe(connection, now) if health.failures else webhooks.due(connection, now, limit)


def _bodies(services: Services, due: Sequence[Webhook]) -> dict[str, bytes]:
    """The bodies to send, by webhook id. A webhook that cannot be unsealed is postponed instead."""
    bodies = {}
    for webhook in due:
        if payload := services.mail_vault.unseal(webhook.sealed):
            bodies[webhook.id] = announcements.body(payload, webhook.number)
            continue
        with services.database.write() as connection:
            _postpone(connection, webhook, _UNREADABLE, is_refusal=True)
    return bodies


def _record(services: Services, due: Sequence[Webhook], replies: Mapping[str, Reply]) -> None:
    answered = [(webhook, replies[webhook.id]) for webhook in due if webhook.id in replies]
    with services.database.transaction() as connection:
        outbox.remove(connection, [webhook.number for webhook, reply in answered if not reply.failure])
        health = webhooks.load_health(connection).after(replies.values(), clock.now())
        for webhook, reply in answered:
            if reply.failure:
                _postpone(connection, webhook, reply.failure, is_refusal=_is_singled_out(webhook, health))
        webhooks.store_health(connection, health)


def _is_singled_out(webhook: Webhook, health: Health) -> bool:
    """Whether the receiver has accepted another webhook since this one last failed."""
    return bool(webhook.failed_at and health.accepted_at and health.accepted_at > webhook.failed_at)


def _postpone(connection: sa.Connection, webhook: Webhook, failure: str, *, is_refusal: bool) -> None:
    if webhooks.postpone(connection, webhook, failure, clock.now(), is_refusal=is_refusal):
        logger.warning("Webhook %s will be tried again: %s", webhook.id, failure)
    else:
        logger.error("Webhook %s is set aside until `authapp webhooks retry`: %s", webhook.id, failure)
