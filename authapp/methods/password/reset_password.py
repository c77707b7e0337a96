"""Choose a new password through a link in the mail. It signs nobody in, so the second factor still applies."""

import time

from authapp.domain import users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import folded, folded_email
from authapp.domain.endings import Cause
from authapp.domain.passwords import policy
from authapp.domain.tokens.one_time import Purpose
from authapp.domain.users import User
from authapp.flows.account import links, squatting
from authapp.flows.services import Services
from authapp.flows.transaction import Transaction, begin
from authapp.methods.password.checks import password_buckets

# Queueing a message takes long enough to be timed from outside, so every answer is held back for longer.
LEAST_SECONDS = 0.05


def request_reset(services: Services, client: Client, email: str) -> None:
    """Earlier links stay good, so a stranger who asks again cannot spoil the one the owner is about to open."""
    recipient, answer_at = folded_email(email), time.monotonic() + LEAST_SECONDS
    with begin(services, client) as tx:
        user = users.by_email(tx.connection, email, lock=True)
        tx.use_limits(*links.mail_buckets(tx, Purpose.RESET_PASSWORD, recipient))
        tx.record(EventKind.PASSWORD_RESET_REQUESTED, user.id if user else None)
        if user and user.is_active:
            tx.send_mail("reset_password", user, link=links.new_link(tx, Purpose.RESET_PASSWORD, user))
    time.sleep(max(0, answer_at - time.monotonic()))


def reset_password(services: Services, client: Client, token: str, new: str) -> None:
    owner = links.owner_of_link(services, Purpose.RESET_PASSWORD, token)
    policy.refuse_if_weak(new, "new_password", email=owner.email, app_name=services.settings.app_name)
    password_hash = services.passwords.hash(new, owner=owner.id)
    with begin(services, client) as tx:
        user, _ = links.open_token(tx, Purpose.RESET_PASSWORD, token)
        squatting.hand_over(tx, user, replacing="password")
        users.set_password(tx.connection, user, password_hash)
        user = tx.update_user(user, email_verified=True)
        tx.record(EventKind.PASSWORD_RESET, user.id)
        tx.send_mail("password_changed", user)
        # The browser does not become a known one: reading the mail earns no extra guesses at the code.
        tx.end(Cause.PASSWORD_RESET, user, keep_browser=client.device_digest)
        _forget_guesses(tx, user)


def _forget_guesses(tx: Transaction, user: User) -> None:
    """The way back in for an owner whom guesses, their own or a stranger's, have locked out."""
    limiter, client = tx.services.limiter, tx.client
    # Look-alike accounts share these counts, and one must not buy more guesses at the plainly spelt one.
    if not users.exists(tx.connection, folded(user.email), other_than=user.id):
        limiter.empty(tx.connection, password_buckets(user.email, client, known=False))
    limiter.empty(tx.connection, password_buckets(user.email, client, known=True))
