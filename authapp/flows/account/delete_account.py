"""Delete an account, and its data with it."""

import logging

import sqlalchemy as sa

from authapp.domain import audit, users
from authapp.domain.announcements import Change
from authapp.domain.audit import Event, EventKind
from authapp.domain.devices import Client
from authapp.domain.endings import Cause
from authapp.domain.sessions.model import Transport
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.jobs.deliver_mail import forget_mail_of
from authapp.flows.services import Services
from authapp.flows.transaction import Transaction, begin, require_recent_sign_in
from authapp.infra.database.connections import lock
from authapp.page_session import page_tokens

logger = logging.getLogger(__name__)


def delete_own_account(services: Services, client: Client, identity: Identity) -> Transport:
    """Returns the transport of the session that asked."""
    with begin(services, client) as tx:
        user, session = tx.signed_in(identity)
        require_recent_sign_in(identity.auth_time, services.settings.reauth_window, tx.now)
        erase(tx, user)
        return Transport(session.transport)


def erase(tx: Transaction, user: User) -> None:
    refuse_if_last_admin(tx, user)
    tx.end(Cause.DELETED, user)
    _delete_unless_in_use(tx, user)
    page_tokens.forget_change(tx.connection, user.id)
    tx.announce(Change.USER_DELETED, user)
    tx.afterwards.append(lambda: forget_mail_of(tx.services, user.id))
    audit.add(
        tx.connection, [Event(EventKind.USER_DELETED.value, tx.now, None, actor=tx.actor, detail=user.id)]
    )


def _delete_unless_in_use(tx: Transaction, user: User) -> None:
    try:
        users.delete(tx.connection, user.id)
    except sa.exc.IntegrityError as error:
        table = getattr(getattr(error.orig, "diag", None), "table_name", None)
        rows = f"rows of the table {table}" if table else "rows of the app's"
        logger.warning("User %s was not deleted: %s refer to them", user.id, rows)
        # The names of the app's tables are not for its users.
        for_operator = f"This user cannot be deleted while {rows} refer to them. Nothing was changed."
        raise Refusal("user_in_use", for_operator if tx.actor else None) from None


def refuse_if_last_admin(tx: Transaction, user: User) -> None:
    if user.is_admin:
        # Or two administrators could remove each other at the same moment.
        lock(tx.connection, "administrators")
        if not users.another_admin_exists(tx.connection, user.id):
            raise Refusal("last_admin")
