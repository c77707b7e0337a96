"""Send what waits in the outbox. A message leaves it only once the server has taken it or refused it for good."""

import logging

from authapp.domain.mail import outbox
from authapp.domain.mail.outbox import Queued
from authapp.flows.services import Services
from authapp.infra import clock
from authapp.infra.leases import Lease
from authapp.infra.mail_transport import MailServerDown, MessageDeferred, MessageRejected

logger = logging.getLogger(__name__)

_LEASE_SECONDS = 45


def deliver_due_mail(services: Services) -> None:
    # Looking is a read; most of the time there is nothing to send, and no lease to write.
    if not _next_due(services):
        return
    lease = Lease(services.database, "mail", _LEASE_SECONDS)
    try:
        while lease.hold() and (queued := _next_due(services)) and _deliver(services, queued):
            pass
    finally:
        lease.release()


def _next_due(services: Services) -> Queued | None:
    with services.database.read() as connection:
        return outbox.next_due(connection, services.mail_vault, clock.now())


def _deliver(services: Services, queued: Queued) -> bool:
    """Returns whether it is worth going on to the next message."""
    try:
        if not queued.letter:
            raise MessageDeferred("it was sealed under a SECRET_KEY that this process does not list")
        services.mail_transport.send(services.composer.compose(queued.letter))
    except MessageRejected as error:
        logger.error("Message %s was dropped: %s", queued.number, error)
    except (MailServerDown, MessageDeferred) as error:
        logger.warning("Message %s will be tried again: %s", queued.number, error)
        _postpone(services, queued)
        return isinstance(error, MessageDeferred)
    except Exception:
        # A broken template, say. It must not hold up the messages behind it.
        logger.exception("Message %s could not be put together, and will be tried again", queued.number)
        _postpone(services, queued)
        return True
    with services.database.write() as connection:
        outbox.remove(connection, queued)
    return True


def _postpone(services: Services, queued: Queued) -> None:
    with services.database.write() as connection:
        outbox.postpone(connection, queued, clock.now())
