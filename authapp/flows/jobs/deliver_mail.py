"""Send what waits in the outbox. A message leaves it only once the server has taken it or keeps refusing it."""

import logging
from collections.abc import Callable

from authapp.domain import outbox
from authapp.domain.mail.outbox import Queued, next_due, postpone
from authapp.flows.account.forget_mail import forget_mail_of
from authapp.flows.services import Services
from authapp.infra import clock
from authapp.infra.database.leases import Lease
from authapp.infra.mail.folder import MailFolder
from authapp.infra.mail.transport import MailServerDown, MessageDeferred, MessageRejected

logger = logging.getLogger(__name__)

_LEASE_SECONDS = 20
# Short while the server is out, because people are waiting for their links when it comes back.
_LONGEST_WAIT_IN_OUTAGE = 60
_LONGEST_WAIT_WHEN_DEFERRED = 900
_GIVE_UP_AFTER = 5 * 86400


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
    """Returns whether it is worth going on to the next message."""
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
