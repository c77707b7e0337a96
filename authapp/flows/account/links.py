"""Mail a one-time link, and open a one-time token."""

from authapp.domain import limits, users
from authapp.domain.devices import Client
from authapp.domain.sessions import model as sessions
from authapp.domain.tokens import one_time
from authapp.domain.tokens.one_time import OneTimeToken, Purpose
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.services import Services
from authapp.flows.transaction import Transaction
from authapp.infra import clock

_PAGES = {
    Purpose.VERIFY_EMAIL: "/account/verify-email",
    Purpose.CHANGE_EMAIL: "/account/confirm-email",
    Purpose.RESET_PASSWORD: "/account/reset-password",
}


def new_link(tx: Transaction, purpose: Purpose, user: User, **data: object) -> str:
    # Kept with the token: it then works in any browser, and a stranger cannot put words of theirs in the mail.
    if tx.client.next_url:
        data["next"] = tx.client.next_url
    token = one_time.issue(tx.connection, purpose, user.id, tx.now, **data)
    return f"{tx.services.composer.public_url()}{_PAGES[purpose]}?token={token}"


def mail_buckets(tx: Transaction, purpose: Purpose, recipient: str) -> list[limits.Bucket]:
    """Counted the same whether or not any mail is sent.

    Each purpose has its own count, so a stranger can use up someone's reset links only by sending them good ones.
    """
    return [
        limits.MAIL_PER_RECIPIENT.of(purpose, recipient),
        limits.MAIL_PER_IP.of(limits.network_of(tx.client.ip)),
    ]


def owner_of_link(services: Services, purpose: Purpose, token: str) -> User:
    """Look without spending, as a mail scanner's GET must."""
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
    with services.database.read() as connection:
        session = sessions.latest_in_browser(connection, client.device_digest)
    return session is not None and session.user_id == owner.id and session.is_live(clock.now())


def open_token(
    tx: Transaction, purpose: Purpose, token: str, code: str = "link_invalid"
) -> tuple[User, OneTimeToken]:
    """Lock the token's user. The caller spends the token."""
    found = one_time.find(tx.connection, purpose, token, tx.now)
    user = users.by_id(tx.connection, found.user_id, lock=True) if found else None
    # Looked up again under the lock, since a parallel request may have spent it meanwhile.
    if not (found and user and user.is_active and one_time.find(tx.connection, purpose, token, tx.now)):
        raise Refusal(code)
    return user, found


def refuse_for_good(tx: Transaction, token: OneTimeToken, refusal: Refusal) -> Refusal:
    """Spend a token that is refused for a reason which may pass, so that it cannot come back to life."""
    one_time.spend(tx.connection, token)
    return tx.after_commit(refusal)
