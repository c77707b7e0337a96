"""Verified email addresses whose link was opened in a browser that had not signed in to the account.

Such a link shows that the mail arrives, but not that its reader is the one who holds the account.

Hand an account to the owner of its email address, when someone else may have registered it.

An account's ways in are trusted once its own holder has proven the email address. Until then a reset withdraws them
all. Whoever reads the mail may also have stolen the mailbox, so an account that may be established keeps its second
factor.
"""

import sqlalchemy as sa

from authapp.domain import audit, devices, users
from authapp.domain.audit import Event, EventKind
from authapp.domain.users import User
from authapp.flows.account import credentials
from authapp.flows.core import Transaction
from authapp.infra.database.connections import metadata

unproven_emails = sa.Table(
    "unproven_emails",
    metadata,
    users.owner_column(primary_key=True),
    # The row says nothing of an email address that an operator has set since.
    sa.Column("email", sa.Text, nullable=False),
)


def _is_unproven(connection: sa.Connection, user: User) -> bool:
    found = sa.exists().where(unproven_emails.c.user_id == user.id, unproven_emails.c.email == user.email)
    return bool(connection.scalar(sa.select(found)))


def _add_unproven(connection: sa.Connection, user: User) -> None:
    """The caller holds the user's lock."""
    forget_unproven(connection, user)
    connection.execute(unproven_emails.insert().values(user_id=user.id, email=user.email))


def forget_unproven(connection: sa.Connection, user: User) -> bool:
    """Returns whether there was a row."""
    return bool(
        connection.execute(unproven_emails.delete().where(unproven_emails.c.user_id == user.id)).rowcount
    )


# The event of a second registration with an email address that is not verified.
CONTESTED_KIND, CONTESTED_DETAIL = EventKind.PASSWORD_RESET_REQUESTED, "registered_again"


def note_confirmed(tx: Transaction, user: User) -> None:
    """A link has just verified `user.email`. Its owner may have opened one that a squatter sent."""
    if _is_holder(tx, user):
        forget_unproven(tx.connection, user)
    else:
        _add_unproven(tx.connection, user)


def hand_over(tx: Transaction, user: User, *, replacing: str) -> None:
    """For someone who proves the email address, and gets a new way in by the method that `replacing` names."""
    is_proven = user.email_verified and not _is_unproven(tx.connection, user)
    forget_unproven(tx.connection, user)
    if is_proven or _is_holder(tx, user):
        return
    if _unproven_registration(tx, user):
        credentials.remove_all_second_factors(tx, user)
    for method in tx.services.methods:
        if method.name != replacing and method.is_way_in and method.is_held_by(tx.connection, user.id):
            method.withdraw(tx, user)
            if method.is_second_factor:
                # It is still there, so mail that called it removed would mislead.
                tx.record(EventKind.WAY_IN_REMOVED, user.id, detail=method.in_words)
            else:
                credentials.note_way_in_removed(tx, user, method.in_words)


def note_second_registration(tx: Transaction, user: User) -> None:
    # From the same IP address it is most likely the same person, who pressed the button twice.
    if (first := _unproven_registration(tx, user)) and first.ip != tx.client.ip:
        tx.record(CONTESTED_KIND, user.id, detail=CONTESTED_DETAIL)


def is_contested(tx: Transaction, user: User) -> bool:
    """Whether it was registered twice, so that a verification link would let in whoever came first."""
    return not user.email_verified and bool(_latest(tx, user, CONTESTED_KIND, CONTESTED_DETAIL))


def _is_holder(tx: Transaction, user: User) -> bool:
    # A browser that has signed in to the account, and now reads its mail, shows that the two are one person.
    return devices.is_known(tx.connection, user.id, tx.client)


def _unproven_registration(tx: Transaction, user: User) -> Event | None:
    # Where verification is optional, an honest user who never opened the link looks just like a squatter.
    if user.email_verified or user.roles or not tx.services.settings.require_email_verification:
        return None
    # There is none if an operator made or imported the account, or if it is older than RETENTION.
    registration = _latest(tx, user, EventKind.REGISTERED)
    return None if _was_once_verified(tx, user) else registration


def _was_once_verified(tx: Transaction, user: User) -> bool:
    """Only an operator takes verification away, and the event of that outlasts the registration's."""
    event = audit.table.c
    changed = (event.kind == EventKind.USER_UPDATED.value) & event.detail.contains("email_verified")
    return bool(audit.find(tx.connection, event.user_id == user.id, audit.IS_RARE, changed, limit=1))


def _latest(tx: Transaction, user: User, kind: EventKind, detail: str | None = None) -> Event | None:
    event = audit.table.c
    wanted = (event.user_id == user.id, audit.IS_RARE, event.kind == kind.value, event.detail == detail)
    return next(iter(audit.find(tx.connection, *wanted, limit=1)), None)
