"""Change one's own name.

Prove that the account's email address reaches its owner.

Move the account to another email address, once a link sent there has been opened.
"""

import sqlalchemy as sa

from authapp.domain import limits, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import clean_email, folded
from authapp.domain.endings import Cause
from authapp.domain.sessions import model as sessions
from authapp.domain.text import clean_name
from authapp.domain.tokens.access import Identity
from authapp.domain.tokens.one_time import Purpose
from authapp.domain.users import User
from authapp.errors import Refusal, invalid
from authapp.flows.account import links, squatting
from authapp.flows.services import Services
from authapp.flows.transaction import Transaction, begin


def change_name(services: Services, client: Client, identity: Identity, name: str | None) -> User:
    name = clean_name(name)
    with begin(services, client) as tx:
        user, _ = tx.signed_in(identity)
        if name != user.name:
            # Each change is an event and a webhook, which one user must not be able to pile up.
            tx.use_limits(limits.NAME_CHANGES_PER_ACCOUNT.of(user.id))
            tx.record(EventKind.USER_UPDATED, user.id, detail="name")
        return tx.update_user(user, name=name)


_CONTESTED = (
    "This email address was registered more than once, so the account's password may be someone else's. "
    'Choose a new one through "Forgot your password?". That confirms the email address too.'
)


def send_link(tx: Transaction, user: User) -> None:
    tx.send_mail("verify_email", user, link=links.new_link(tx, Purpose.VERIFY_EMAIL, user))


def send_link_unless_limited(tx: Transaction, user: User) -> None:
    # Not the buckets that answer 429: what is left in those would tell a stranger that a link went out.
    bucket = limits.MAIL_PER_RECIPIENT.of("unasked", folded(user.email))
    if tx.services.limiter.use_if_free(tx.connection, [bucket], tx.now):
        send_link(tx, user)


def resend_link(services: Services, client: Client, identity: Identity) -> None:
    with begin(services, client) as tx:
        user, _ = tx.signed_in(identity)
        if not user.email_verified:
            tx.use_limits(*links.mail_buckets(tx, Purpose.VERIFY_EMAIL, folded(user.email)))
            send_link(tx, user)


def verify_email(services: Services, client: Client, token: str) -> None:
    with begin(services, client) as tx:
        user, link = links.open_token(tx, Purpose.VERIFY_EMAIL, token)
        if squatting.is_contested(tx, user):
            raise links.refuse_for_good(tx, link, Refusal("link_invalid", _CONTESTED))
        tx.end(Cause.VERIFICATION_LINK_USED, user)
        if not user.email_verified:
            squatting.note_confirmed(tx, tx.update_user(user, email_verified=True))
        tx.record(EventKind.EMAIL_VERIFIED, user.id)


def request_change(services: Services, client: Client, identity: Identity, email: str) -> None:
    """Answers the same if the email address has an account; only someone who reads its mail finds out."""
    email = clean_email(email)
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        if email == user.email:
            raise invalid("email", "That is already your email address.")
        tx.use_limits(
            limits.MAIL_PER_ACCOUNT.of(user.id),
            *links.mail_buckets(tx, Purpose.CHANGE_EMAIL, folded(email)),
        )
        tx.end(Cause.EMAIL_CHANGE_REQUESTED, user)
        link = links.new_link(tx, Purpose.CHANGE_EMAIL, user, email=email, session_id=identity.session_id)
        tx.send_mail("confirm_email", user, to=email, link=link)
        tx.record(EventKind.EMAIL_CHANGE_REQUESTED, user.id, detail=email)


def confirm_change(services: Services, client: Client, token: str) -> None:
    with begin(services, client) as tx:
        user, link = links.open_token(tx, Purpose.CHANGE_EMAIL, token)
        email, asked_by = link.data["email"], sessions.by_id(tx.connection, link.data["session_id"])
        # Signing a thief out has to stop what they began.
        if not (asked_by and asked_by.is_live(tx.now)):
            raise Refusal("link_invalid", "The device that asked for this change was signed out. Ask again.")
        if (holder := users.by_email(tx.connection, email)) and holder.id != user.id:
            raise links.refuse_for_good(tx, link, _taken())
        try:
            moved = tx.update_user(user, email=email, email_verified=True)
        except sa.exc.IntegrityError:
            raise _taken() from None
        squatting.note_confirmed(tx, moved)
        tx.record(EventKind.EMAIL_CHANGED, user.id, detail=email)
        tx.send_mail("email_changed", user, new_email=email)


def _taken() -> Refusal:
    return Refusal("email_taken", "Another account already has this email address.")
