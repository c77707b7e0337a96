"""One-time links in mail: making and opening them, and the flows that verify or change an email address by one.

The link that resets a password is the password method's, which uses the same helpers.
"""

import sqlalchemy as sa

from authapp.domain import limits, sessions, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import clean_email, folded
from authapp.domain.endings import Cause
from authapp.domain.tokens import one_time
from authapp.domain.tokens.access import Identity
from authapp.domain.tokens.one_time import OneTimeToken, Purpose
from authapp.domain.users import User
from authapp.errors import Refusal, invalid
from authapp.flows.account import squatting
from authapp.flows.core import Services, Transaction, begin
from authapp.infra import clock

_PAGES = {
    Purpose.VERIFY_EMAIL: "/account/verify-email",
    Purpose.CHANGE_EMAIL: "/account/confirm-email",
    Purpose.RESET_PASSWORD: "/account/reset-password",
}
_CONTESTED = (
    "This email address was registered more than once, so the account's password may be someone else's. "
    'Choose a new one through "Forgot your password?". That confirms the email address too.'
)


def new_link(tx: Transaction, purpose: Purpose, user: User, **data: object) -> str:
    """Issue a one-time token that holds `data`, and return the URL of the page that opens it."""
    # Kept with the token: it then works in any browser, and a stranger cannot put words of theirs in the mail.
    if tx.client.next_url:
        data["next"] = tx.client.next_url
    token = one_time.issue(tx.connection, purpose, user.id, tx.now, **data)
    return f"{tx.services.composer.public_url()}{_PAGES[purpose]}?token={token}"


def mail_buckets(tx: Transaction, purpose: Purpose, recipient: str) -> list[limits.Bucket]:
    """The limits on asking for a link, which are counted the same whether or not any mail is sent.

    Each purpose has its own count, so a stranger can use up someone's reset links only by sending them good ones.
    """
    return [
        limits.MAIL_PER_RECIPIENT.of(purpose, recipient),
        limits.MAIL_PER_IP.of(limits.network_of(tx.client.ip)),
    ]


def owner_of_link(services: Services, purpose: Purpose, token: str) -> User:
    """The user whom a link is for. It is not spent, since a mail scanner may be the one who asks."""
    with services.database.read() as connection:
        found = one_time.find(connection, purpose, token, clock.now())
        user = users.by_id(connection, found.user_id) if found else None
    if not (user and user.is_active):
        raise Refusal("link_invalid")
    return user


def next_of_link(services: Services, purpose: Purpose, token: str) -> str | None:
    """Where the person was going when they asked for the link, even if it has expired."""
    with services.database.read() as connection:
        found = one_time.find(connection, purpose, token, now=0)
    return found.data.get("next") if found else None


def is_signed_in_here(services: Services, client: Client, owner: User) -> bool:
    """Whether this browser's latest session is the owner's, and is live."""
    with services.database.read() as connection:
        session = sessions.latest_in_browser(connection, client.device_digest)
    return session is not None and session.user_id == owner.id and session.is_live(clock.now())


def open_token(
    tx: Transaction, purpose: Purpose, token: str, code: str = "link_invalid"
) -> tuple[User, OneTimeToken]:
    """Find a one-time token and lock its user, or refuse with `code`. The caller spends the token."""
    found = one_time.find(tx.connection, purpose, token, tx.now)
    user = users.by_id(tx.connection, found.user_id, lock=True) if found else None
    # Looked up again under the lock, since a parallel request may have spent it meanwhile.
    if not (found and user and user.is_active and one_time.find(tx.connection, purpose, token, tx.now)):
        raise Refusal(code)
    return user, found


def send_verification(tx: Transaction, user: User) -> None:
    tx.send_mail("verify_email", user, link=new_link(tx, Purpose.VERIFY_EMAIL, user))


def send_verification_unless_limited(tx: Transaction, user: User) -> None:
    """Send a verification link that nobody asked for, unless too many have gone to this email address."""
    # Not the buckets that answer 429: what is left in those would tell a stranger that a link went out.
    if tx.use_limit_if_free(limits.MAIL_PER_RECIPIENT.of("unasked", folded(user.email))):
        send_verification(tx, user)


def resend_verification(services: Services, client: Client, identity: Identity) -> None:
    with begin(services, client) as tx:
        user, _ = tx.signed_in(identity)
        if not user.email_verified:
            tx.use_limits(*mail_buckets(tx, Purpose.VERIFY_EMAIL, folded(user.email)))
            send_verification(tx, user)


def verify_email(services: Services, client: Client, token: str) -> None:
    with begin(services, client) as tx:
        user, link = open_token(tx, Purpose.VERIFY_EMAIL, token)
        if squatting.is_contested(tx, user):
            raise _refuse_for_good(tx, link, Refusal("link_invalid", _CONTESTED))
        tx.end(Cause.VERIFICATION_LINK_USED, user)
        if not user.email_verified:
            squatting.note_confirmed(tx, tx.update_user(user, email_verified=True))
        tx.record(EventKind.EMAIL_VERIFIED, user.id)


def request_email_change(services: Services, client: Client, identity: Identity, email: str) -> None:
    """Mail a link to the new email address. The account moves there once that is opened.

    The answer is the same if the email address is taken: only someone who reads its mail finds that out.
    """
    email = clean_email(email)
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        if email == user.email:
            raise invalid("email", "That is already your email address.")
        tx.use_limits(
            limits.MAIL_PER_ACCOUNT.of(user.id), *mail_buckets(tx, Purpose.CHANGE_EMAIL, folded(email))
        )
        tx.end(Cause.EMAIL_CHANGE_REQUESTED, user)
        link = new_link(tx, Purpose.CHANGE_EMAIL, user, email=email, session_id=identity.session_id)
        tx.send_mail("confirm_email", user, to=email, link=link)
        tx.record(EventKind.EMAIL_CHANGE_REQUESTED, user.id, detail=email)


def confirm_email_change(services: Services, client: Client, token: str) -> None:
    with begin(services, client) as tx:
        user, link = open_token(tx, Purpose.CHANGE_EMAIL, token)
        email, asked_by = link.data["email"], sessions.by_id(tx.connection, link.data["session_id"])
        # Signing a thief out has to stop what they began.
        if not (asked_by and asked_by.is_live(tx.now)):
            raise Refusal("link_invalid", "The device that asked for this change was signed out. Ask again.")
        taken = Refusal("email_taken", "Another account already has this email address.")
        if (holder := users.by_email(tx.connection, email)) and holder.id != user.id:
            raise _refuse_for_good(tx, link, taken)
        try:
            moved = tx.update_user(user, email=email, email_verified=True)
        except sa.exc.IntegrityError:
            raise taken from None
        squatting.note_confirmed(tx, moved)
        tx.record(EventKind.EMAIL_CHANGED, user.id, detail=email)
        tx.send_mail("email_changed", user, new_email=email)


def _refuse_for_good(tx: Transaction, token: OneTimeToken, refusal: Refusal) -> Refusal:
    """Spend a token that is refused for a reason which may pass, so that it cannot come back to life."""
    one_time.spend(tx.connection, token)
    return tx.after_commit(refusal)
