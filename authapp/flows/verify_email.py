"""Prove that the account's address reaches its owner."""

import contextlib

from authapp.domain import users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.tokens import one_time
from authapp.domain.tokens.access import Identity
from authapp.domain.tokens.one_time import Purpose
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows import links
from authapp.flows.services import Services
from authapp.flows.work import Work, begin


def send_link(work: Work, user: User) -> None:
    work.send_mail("verify_email", user, link=links.new_link(work, Purpose.VERIFY_EMAIL, user))


def send_link_unless_limited(work: Work, user: User) -> None:
    with contextlib.suppress(Refusal):
        links.use_mail_limits(work, user.email)
        send_link(work, user)


def resend_link(services: Services, client: Client, identity: Identity) -> None:
    with begin(services, client) as work:
        user, _ = work.signed_in(identity)
        if not user.email_verified:
            links.use_mail_limits(work, user.email)
            send_link(work, user)


def verify_email(services: Services, client: Client, token: str) -> None:
    with begin(services, client) as work:
        user, _ = links.open_token(work, Purpose.VERIFY_EMAIL, token)
        one_time.discard(work.connection, user.id, Purpose.VERIFY_EMAIL)
        users.update(work.connection, user.id, email_verified=True)
        work.record(EventKind.EMAIL_VERIFIED, user.id)
