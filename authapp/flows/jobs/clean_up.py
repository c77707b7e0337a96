"""Delete what is no longer needed. Nothing waits for this to expire: every check compares times itself."""

import itertools
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from authapp.domain import audit, devices, invitations, limits, outbox, sessions, usernames, users, webhooks
from authapp.domain.devices import Client
from authapp.domain.sessions import EndReason, revocations
from authapp.domain.tokens import one_time
from authapp.errors import Refusal
from authapp.flows.core import Services, begin
from authapp.flows.jobs import deliver_mail
from authapp.infra import clock
from authapp.infra.clock import MAX_SKEW
from authapp.infra.database.connections import Condition
from authapp.infra.database.long_jobs import Lease, key_ranges

logger = logging.getLogger(__name__)

_LEASE_SECONDS = 60
_MAIL_FILES = "mail_files"

# For each batch: the name of its task, and how many rows it had.
Progress = Iterator[tuple[str, int]]


class AlreadyRunning(Refusal):
    def __init__(self) -> None:
        super().__init__("unavailable", "Another process is cleaning up. Try again in a minute.")


@dataclass(frozen=True, slots=True)
class _Task:
    name: str
    key: sa.Column[Any]
    due: Condition
    act: Callable[[Services, sa.Table, Condition], int]
    within: tuple[Condition, ...] = ()


def clean_up(services: Services, retention: int) -> Progress:
    """Delete all that is due. A run that breaks off keeps its lease until that runs out, and counts as unfinished."""
    lease = _lease(services)
    if not lease.hold():
        raise AlreadyRunning
    renewed_at = clock.now()
    for progress in itertools.chain(_clean_tables(services, retention), _clean_mail(services, retention)):
        yield progress
        if clock.now() - renewed_at > _LEASE_SECONDS / 3:
            if not lease.hold():
                raise AlreadyRunning
            renewed_at = clock.now()
    lease.release()


def dry_run(services: Services, retention: int) -> Progress:
    """Count what `clean_up` would delete."""
    yield from ((task.name, count) for task, _, count in _batches(services, retention))
    yield _MAIL_FILES, sum(map(len, deliver_mail.due_for_deletion(services, retention)))


def clean_up_if_due(services: Services, started_at: float, is_stopping: Callable[[], bool]) -> None:
    """Clean up, unless some process has finished a run since this one started, and within the interval."""
    settings, done = services.settings, Counter[str]()
    finished_at = _lease(services).last_finished_at()
    if finished_at >= started_at and clock.now() - finished_at < settings.cleanup_interval:
        return
    try:
        for name, count in clean_up(services, settings.retention):
            done[name] += count
            if is_stopping():
                return
    except AlreadyRunning:
        return
    logger.info("Cleaned up", extra={"fields": dict(done)})


def _lease(services: Services) -> Lease:
    return Lease(services.database, "cleanup", _LEASE_SECONDS)


def _clean_tables(services: Services, retention: int) -> Progress:
    for task, batch, count in _batches(services, retention):
        yield task.name, task.act(services, task.key.table, batch) if count else 0
        if count:
            services.database.let_others_write()


def _clean_mail(services: Services, retention: int) -> Progress:
    # So that the report has the line when there is no file.
    yield _MAIL_FILES, 0
    for files in deliver_mail.due_for_deletion(services, retention):
        yield _MAIL_FILES, sum(file.delete() for file in files)


def _batches(services: Services, retention: int) -> Iterator[tuple[_Task, Condition, int]]:
    """Each batch, with the count of its rows that are due. That is a read, which takes no write lock in SQLite."""
    for task in _tasks(services, clock.now(), retention):
        for in_range in key_ranges(services.database, task.key, *task.within):
            batch = in_range & task.due
            with services.database.read() as connection:
                count = connection.scalar(sa.select(sa.func.count()).where(batch))
            yield task, batch, count or 0


def _tasks(services: Services, now: float, retention: int) -> list[_Task]:
    cutoff, past_everywhere = now - retention, now - MAX_SKEW
    session, held, occurred_at = sessions.table.c, usernames.table.c, audit.table.c.occurred_at
    # Not while an access token is about: touching the row would cut that token's life short.
    lapsed = (
        session.ended_at.is_(None)
        & (session.expires_at <= past_everywhere)
        & (session.access_expires_at <= past_everywhere - MAX_SKEW)
    )
    old = (session.ended_at <= cutoff) | (lapsed & (session.expires_at <= cutoff))
    forgotten = devices.known.c.last_seen_at <= now - devices.DEVICE_ID_LIFETIME
    stale = webhooks.IS_WEBHOOK & (outbox.table.c.queued_at <= now - webhooks.KEEP_DAYS * 86400)

    def expired(name: str, key: sa.Column[Any]) -> _Task:
        return _Task(name, key, key.table.c.expires_at <= past_everywhere, _delete)

    return [
        _Task("sessions", session.id, old, _delete),
        _Task("sessions_marked_expired", session.id, lapsed & (session.expires_at > cutoff), _mark_expired),
        _Task("events", occurred_at, sa.true(), _delete, within=(occurred_at <= cutoff,)),
        expired("revocations", revocations.table.c.session_id),
        expired("links", one_time.table.c.digest),
        expired("invitations", invitations.table.c.mailbox),
        _Task(
            "username_holds", held.key, held.user_id.is_(None) & (held.held_until <= past_everywhere), _delete
        ),
        expired("attempts", limits.table.c.number),
        *(expired(key.table.name, key) for method in services.methods for key in method.expiring_keys),
        _Task("known_devices", devices.known.c.user_id, forgotten, _delete),
        _Task("webhooks", outbox.table.c.number, stale, _delete),
        _Task("actors", audit.actors.c.id, audit.actors.c.last_acted_at <= cutoff, _delete),
    ]


def _delete(services: Services, table: sa.Table, batch: Condition) -> int:
    # Rows that a flow holds are left for the next run. Never waiting for one rules out a deadlock.
    free = sa.select(*table.primary_key).where(batch).with_for_update(skip_locked=True).correlate(None)
    with services.database.write() as connection:
        return connection.execute(table.delete().where(sa.tuple_(*table.primary_key).in_(free))).rowcount


def _mark_expired(services: Services, table: sa.Table, batch: Condition) -> int:
    with begin(services, Client()) as tx:
        users.lock_all(tx.connection, sa.select(table.c.user_id).where(batch))
        return tx.end_sessions(batch, EndReason.EXPIRED)
