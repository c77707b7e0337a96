"""Invite someone by mail to make an account, whether or not registration is open, and accept an invitation.

Any method can provide the new account's way in, as at registration.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import sqlalchemy as sa

from authapp.domain import audit, ids, invitations, limits, mail, users
from authapp.domain.announcements import Change
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import clean_email, folded
from authapp.domain.invitations import Invitation
from authapp.domain.text import clean_name, clean_roles
from authapp.domain.users import User, clean_claims
from authapp.errors import Refusal
from authapp.flows.account import naming
from authapp.flows.core import Services, begin
from authapp.flows.operator.administer import Operator, email_taken, operating
from authapp.flows.sessions.grants import Grant
from authapp.flows.sign_in import pipeline
from authapp.flows.sign_in.pipeline import SessionOptions
from authapp.flows.sign_in.register import WayIn, username_for_new_account
from authapp.infra import clock


def invite(
    services: Services,
    operator: Operator,
    email: str,
    *,
    name: str | None = None,
    roles: Iterable[str] = (),
    claims: Mapping[str, Any] | None = None,
    next_url: str | None = None,
) -> Invitation:
    """Mail an invitation. An earlier link to this email address stops working, since it may carry other roles."""
    cleaned = clean_email(email), clean_name(name), clean_roles(roles), clean_claims(claims)
    with operating(services, operator, is_sensitive=True) as tx:
        invitation = Invitation(*cleaned, next_url, operator.actor, tx.now + invitations.LIFETIME)
        if users.by_email(tx.connection, email):
            raise email_taken(invitation.email)
        tx.use_limits(limits.MAIL_PER_RECIPIENT.of("invitation", folded(invitation.email)))
        token = invitations.issue(tx.connection, invitation)
        link = f"{services.composer.public_url()}/account/accept-invitation?token={token}"
        vault = services.mail_vault
        mail.add(
            tx.connection, vault, "invitation", invitation.email, {"link": link}, user_id=None, now=tx.now
        )
        tx.record(EventKind.USER_INVITED, None, detail=invitation.email)
        return invitation


def withdraw(services: Services, operator: Operator, email: str) -> None:
    email = clean_email(email)
    with operating(services, operator) as tx:
        if not (removed := invitations.remove(tx.connection, invitations.sent_to(email))):
            raise Refusal("not_found", f"No invitation to {email} is waiting. It may have been accepted.")
        tx.record(EventKind.INVITATION_WITHDRAWN, None, detail=removed[0].email)


def waiting(services: Services, *, limit: int, offset: int) -> list[Invitation]:
    with services.database.read() as connection:
        return invitations.find(connection, clock.now(), limit=limit, offset=offset)


def look_up(services: Services, token: str) -> Invitation:
    """The open invitation that a link is for. It is not spent, since a mail scanner may be the one who asks."""
    with services.database.read() as connection:
        invitation = _find(connection, token)
        if users.by_email(connection, invitation.email):
            # The account may have come of this very invitation, between the two reads.
            _find(connection, token)
            raise Refusal("email_taken")
    return invitation


def accept(
    services: Services,
    client: Client,
    token: str,
    name: str | None,
    options: SessionOptions,
    way_in: WayIn,
    *,
    username: str | None = None,
) -> Grant:
    """Create the invited account and sign it in. With `name` None, it has the invitation's name."""
    invitation, options = look_up(services, token), options.cleaned()
    name = invitation.name if name is None else clean_name(name)
    email, username = invitation.email, username_for_new_account(services, username)
    attach = way_in(email)
    with begin(services, client) as tx:
        if not invitations.remove(tx.connection, invitations.with_token(token) & invitations.is_open(tx.now)):
            raise _no_longer_open()
        # The link came to this email address, which verifies it.
        user = User(ids.new_id(), email, name, invitation.roles, True, True, tx.now, claims=invitation.claims)
        user = replace(user, username=username)
        # An existing account gains nothing: whoever registered it may not be the one who was invited.
        if users.by_email(tx.connection, email) or not users.add(tx.connection, user):
            raise Refusal("email_taken")
        if username:
            naming.give(tx, user.id, username)
        audit.attach_invitations(tx.connection, email, user.id)
        authentication = attach(tx, user)
        tx.record(EventKind.REGISTERED, user.id, detail="invited")
        tx.announce(Change.USER_REGISTERED, user)
        return pipeline.admit(tx, authentication, options)


def _find(connection: sa.Connection, token: str) -> Invitation:
    if not (found := invitations.find(connection, clock.now(), invitations.with_token(token), limit=1)):
        raise _no_longer_open()
    return found[0]


def _no_longer_open() -> Refusal:
    return Refusal(
        "link_invalid",
        "This invitation has expired, was replaced or withdrawn, or was already accepted. "
        "Sign in if you have accepted it, or else ask for a new one.",
    )
