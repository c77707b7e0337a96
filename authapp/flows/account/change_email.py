"""Move the account to another email address, once a link sent there has been opened."""

import sqlalchemy as sa

from authapp.domain import limits, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import clean_email, folded
from authapp.domain.endings import Cause
from authapp.domain.sessions import model as sessions
from authapp.domain.tokens.access import Identity
from authapp.domain.tokens.one_time import Purpose
from authapp.errors import Refusal, invalid
from authapp.flows.account import links, squatting
from authapp.flows.services import Services
from authapp.flows.transaction import begin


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
