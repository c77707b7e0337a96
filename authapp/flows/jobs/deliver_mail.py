"""Send the mail that waits in the outbox, and delete the files of DATA_DIR/mail that are old or have no owner.

A message leaves the outbox only once the server has taken it, or keeps refusing it.
"""

import itertools
import logging
from collections.abc import Callable, Iterator, Sequence

import sqlalchemy as sa

from authapp.domain import audit, invitations, outbox, users
from authapp.domain.audit import EventKind
from authapp.domain.mail import Queued, next_due, postpone, spellings_of
from authapp.flows.core import Services
from authapp.infra import clock
from authapp.infra.database.connections import OUTAGES, describe_outage
from authapp.infra.database.long_jobs import Lease
from authapp.infra.mail import MailFile, MailFolder, MailServerDown, MessageDeferred, MessageRejected

logger = logging.getLogger(__name__)

_LEASE_SECONDS = 20
# Short while the server is out, because people are waiting for their links when it comes back.
_LONGEST_WAIT_IN_OUTAGE = 60
_LONGEST_WAIT_WHEN_DEFERRED = 900
_GIVE_UP_AFTER = 5 * 86400

_BATCH = 500
# However short RETENTION is, a message stays for as long as its link may work.
_LONGEST_LINK_LIFE = 86400


def deliver_due_mail(services: Services, stopping: Callable[[], bool] = lambda: False) -> None:
    lease = Lease(services.database, "mail", _LEASE_SECONDS)
    # Looking is a read; most of the time there is nothing to send, and no lease to write.
    if not (_next_due(services) and lease.hold()):
        return
    with lease.renewed():
        while not stopping() and (queued := _next_due(services)):
            if not (_deliver(services, queued, stopping) and lease.hold()):
                return


def _next_due(services: Services) -> Queued | None:
    with services.database.read() as connection:
        return next_due(connection, services.mail_vault, clock.now())


def _deliver(services: Services, queued: Queued, stopping: Callable[[], bool]) -> bool:
    """Send one message, and return whether it is worth going on to the next."""
    try:
        _send(services, queued, stopping)
    except MailServerDown as error:
        _postpone(services, queued, error, _LONGEST_WAIT_IN_OUTAGE)
        return False
    except (MessageDeferred, MessageRejected) as error:
        if isinstance(error, MessageDeferred) and clock.now() < queued.queued_at + _GIVE_UP_AFTER:
            _postpone(services, queued, error, _LONGEST_WAIT_WHEN_DEFERRED)
            return True
        logger.error("Message %s was dropped: %s", queued.number, error)
    with services.database.write() as connection:
        was_waiting = outbox.remove(connection, [queued.number])
    if queued.user_id and not was_waiting:
        # The account was deleted while its message was being written.
        forget_mail_of(services, queued.user_id)
    return True


def _send(services: Services, queued: Queued, stopping: Callable[[], bool]) -> None:
    if not queued.letter:
        raise MessageDeferred(
            "it was sealed under a SECRET_KEY that this process does not list, or by another release"
        )
    try:
        message = services.composer.compose(queued.letter)
        if services.mail_transport:
            services.mail_transport.send(message, stopping)
        else:
            MailFolder(services.settings.data_dir).write(message, queued.user_id)
    except (MailServerDown, MessageDeferred, MessageRejected):
        raise
    except Exception as error:
        # A broken template, say. It must not hold up the messages behind it.
        raise MessageDeferred(
            f"{queued.letter.template} could not be put together: {type(error).__name__}: {error}"
        ) from None


def _postpone(services: Services, queued: Queued, error: Exception, longest_wait: float) -> None:
    logger.warning("Message %s will be tried again: %s", queued.number, error)
    with services.database.write() as connection:
        postpone(connection, queued, clock.now(), longest_wait=longest_wait)


def forget_mail_of(services: Services, user_id: str) -> None:
    """Delete an account's files, once its deletion is committed. What this misses is left to the next cleanup."""
    files = (
        file for file in MailFolder(services.settings.data_dir).files() if file.user_id in (user_id, None)
    )
    try:
        for batch in _in_batches(files):
            for file in _ownerless(services, batch):
                file.delete()
    except OUTAGES as error:
        logger.warning("A deleted account's messages are left to the cleanup: %s", describe_outage(error))


def due_for_deletion(services: Services, retention: int) -> Iterator[set[MailFile]]:
    cutoff = clock.now() - max(retention, _LONGEST_LINK_LIFE)
    for batch in _in_batches(MailFolder(services.settings.data_dir).files()):
        yield {file for file in batch if file.is_older_than(cutoff)} | _ownerless(services, batch)


def _in_batches(files: Iterator[MailFile]) -> Iterator[list[MailFile]]:
    while batch := list(itertools.islice(files, _BATCH)):
        yield batch


def _ownerless(services: Services, files: Sequence[MailFile]) -> set[MailFile]:
    """The files whose account is gone.

    One without a user id belongs to whoever has its recipient's email address, has asked for it or is invited.
    """
    keys = {file: {file.user_id} if file.user_id else spellings_of(file.recipient()) for file in files}
    wanted, user, event = set().union(*keys.values()), users.table.c, audit.table.c
    owners = sa.union(
        sa.select(user.id).where(user.id.in_(wanted)),
        sa.select(user.email).where(user.email.in_(wanted)),
        sa.select(invitations.table.c.email).where(invitations.table.c.email.in_(wanted)),
        sa.select(event.detail).where(
            event.kind == EventKind.EMAIL_CHANGE_REQUESTED.value, event.detail.in_(wanted)
        ),
    )
    with services.database.read() as connection:
        living = set(connection.scalars(owners))
    return {file for file, its_keys in keys.items() if its_keys and not its_keys & living}
