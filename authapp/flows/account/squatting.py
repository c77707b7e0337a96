"""Hand an account to the owner of its email address, when someone else, a squatter, may have registered it.

An email address is proven once it is known to belong to whoever holds the account. Until then, a password reset
withdraws every other way in. Whoever reads the mail may also have stolen the mailbox, so an account that may be
established keeps its second factor. docs/security.md has the rules under "Squatters".
"""

import sqlalchemy as sa

from authapp.domain import audit, devices, users
from authapp.domain.audit import Event, EventKind
from authapp.domain.users import User
from authapp.flows.account import credentials
from authapp.flows.core import Transaction
from authapp.infra.database.connections import Condition, metadata

# Verified email addresses whose link was opened in a browser that had not signed in to the account. That shows that
# the mail arrives, but not that its reader is the one who holds the account.
unproven_emails = sa.Table(
    "unproven_emails",
    metadata,
    users.owner_column(primary_key=True),
    # The row says nothing of an email address that an operator has set since.
    sa.Column("email", sa.Text, nullable=False),
)
_unproven, _event = unproven_emails.c, audit.table.c

# The event of a second registration with an email address that is not verified.
CONTESTED_KIND, CONTESTED_DETAIL = EventKind.PASSWORD_RESET_REQUESTED, "registered_again"
IS_CONTEST = (_event.kind == CONTESTED_KIND.value) & (_event.detail == CONTESTED_DETAIL)


def is_unproven(user_id: str | sa.Column[str], email: str | sa.Column[str]) -> sa.Exists:
    """The condition that a link has verified this email address of this user, and not proven it."""
    return sa.exists().where(_unproven.user_id == user_id, _unproven.email == email)


def forget_unproven(connection: sa.Connection, user: User) -> bool:
    """Stop counting the user's email address as unproven. Returns whether there was such a record."""
    return bool(connection.execute(unproven_emails.delete().where(_unproven.user_id == user.id)).rowcount)


def note_confirmed(tx: Transaction, user: User) -> None:
    """Note whether the link that has just verified `user.email` also proves it. A squatter may have had it sent."""
    forget_unproven(tx.connection, user)
    if not _is_holder(tx, user):
        tx.connection.execute(unproven_emails.insert().values(user_id=user.id, email=user.email))


def hand_over(tx: Transaction, user: User, *, replacing: str) -> None:
    """Withdraw a possible squatter's ways in, as the reader of the mail gets a new one by the method `replacing`."""
    is_proven = user.email_verified and not tx.connection.scalar(sa.select(is_unproven(user.id, user.email)))
    forget_unproven(tx.connection, user)
    if is_proven or _is_holder(tx, user):
        return
    if _unfinished_registration(tx, user):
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
    """Record that someone else has tried to register the email address of an account that never verified it."""
    # From the same IP address it is most likely the same person, who pressed the button twice.
    if (first := _unfinished_registration(tx, user)) and first.ip != tx.client.ip:
        tx.record(CONTESTED_KIND, user.id, detail=CONTESTED_DETAIL)


def is_contested(tx: Transaction, user: User) -> bool:
    """Whether the email address was registered twice, so that a verification link would let in whoever came first."""
    return not user.email_verified and bool(_latest(tx, user, IS_CONTEST))


def _is_holder(tx: Transaction, user: User) -> bool:
    # A browser that has signed in to the account, and now reads its mail, shows that the two are one person.
    return devices.is_known(tx.connection, user.id, tx.client)


def _unfinished_registration(tx: Transaction, user: User) -> Event | None:
    """The event of the account's registration, if it has waited for a required verification ever since."""
    # Where verification is optional, an honest user who never opened the link looks just like a squatter.
    if user.email_verified or user.roles or not tx.services.settings.require_email_verification:
        return None
    # Only an operator takes verification away, and the event of that outlasts the registration's.
    if _latest(
        tx, user, _event.kind == EventKind.USER_UPDATED.value, _event.detail.contains("email_verified")
    ):
        return None
    # There is none if an operator made or imported the account, or if it is older than RETENTION.
    return _latest(tx, user, _event.kind == EventKind.REGISTERED.value, _event.detail.is_(None))


def _latest(tx: Transaction, user: User, *conditions: Condition) -> Event | None:
    found = audit.find(tx.connection, _event.user_id == user.id, audit.IS_RARE, *conditions, limit=1)
    return found[0] if found else None
