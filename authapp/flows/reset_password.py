"""Choose a new password through a link in the mail. It signs nobody in, so the second factor still applies."""

import time

from authapp.domain import users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.passwords import policy
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import EndReason
from authapp.domain.text import clean_email
from authapp.domain.tokens.one_time import Purpose
from authapp.flows import guessing, links
from authapp.flows.change_password import store_password
from authapp.flows.services import Services
from authapp.flows.work import begin

# Queueing a message takes long enough to be timed from outside, so every answer is held back for longer.
LEAST_SECONDS = 0.05


def request_reset(services: Services, client: Client, email: str) -> None:
    """Earlier links stay good, so a stranger who asks again cannot spoil the one the owner is about to open."""
    email, answer_at = clean_email(email), time.monotonic() + LEAST_SECONDS
    with begin(services, client) as work:
        user = users.by_email(work.connection, email, lock=True)
        work.use_limits(*links.mail_buckets(work, Purpose.RESET_PASSWORD, email))
        work.record(EventKind.PASSWORD_RESET_REQUESTED, user.id if user else None)
        if user and user.is_active:
            work.send_mail("reset_password", user, link=links.new_link(work, Purpose.RESET_PASSWORD, user))
    time.sleep(max(0, answer_at - time.monotonic()))


def reset_password(services: Services, client: Client, token: str, new: str) -> None:
    owner = links.owner_of_link(services, Purpose.RESET_PASSWORD, token)
    policy.refuse_if_weak(new, "new_password", email=owner.email, app_name=services.settings.app_name)
    password_hash = services.passwords.hash(new)
    with begin(services, client) as work:
        user, _ = links.open_token(work, Purpose.RESET_PASSWORD, token)
        # The browser does not become a known one: reading the mail earns no extra guesses at the code.
        store_password(work, user, password_hash, trusted_device=client.device_digest)
        users.update(work.connection, user.id, email_verified=True)
        work.record(EventKind.PASSWORD_RESET, user.id)
        work.end_sessions(sessions.of_user(user.id), EndReason.PASSWORD_RESET)
        # This is the way back in for an owner whom guesses, their own or a stranger's, have locked out.
        services.limiter.empty(work.connection, guessing.password_buckets(user.email, client, known=False))
        services.limiter.empty(work.connection, guessing.password_buckets(user.email, client, known=True))
