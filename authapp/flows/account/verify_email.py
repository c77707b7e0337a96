"""Prove that the account's email address reaches its owner."""

from authapp.domain import limits
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import folded
from authapp.domain.endings import Cause
from authapp.domain.tokens.access import Identity
from authapp.domain.tokens.one_time import Purpose
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.account import links, squatting
from authapp.flows.services import Services
from authapp.flows.transaction import Transaction, begin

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
