"""Prove again who you are, before a sensitive action.

The session stays as it is, so a lost reply signs nobody out. What counts as recent is the access token in the
answer, and the receipt that comes with it.
"""

from dataclasses import replace

from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import Transport
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.services import Services
from authapp.flows.sessions.grants import Grant, grant, info_of
from authapp.flows.sign_in import receipts, second_step
from authapp.flows.sign_in.method import Check, Fields, Proof, first_step_for, second_steps
from authapp.flows.transaction import Transaction, begin


def with_fields(services: Services, client: Client, identity: Identity, fields: Fields) -> Grant:
    """By whichever method the fields are for."""
    check = first_step_for(services.methods, fields).check(services, client, fields, identity)
    return with_check(services, client, identity, check, fields)


def with_check(services: Services, client: Client, identity: Identity, check: Check, fields: Fields) -> Grant:
    """`fields` holds the second factor, where one is due."""
    with begin(services, client) as tx:
        # Another user's sign-in in this browser can end the session without this user's lock.
        user, session = tx.signed_in(identity, lock_session=True)
        amr = _complete(tx, user, check(tx), fields).amr
        tx.record(EventKind.REAUTHENTICATED, user.id, session=session, detail=",".join(amr))
        access_until = max(session.access_expires_at, tx.now + services.settings.access_token_ttl)
        sessions.update(tx.connection, session.id, access_expires_at=access_until)
        info = replace(info_of(session), auth_time=tx.now, amr=",".join(amr))
        granted = grant(services, user, info, Transport(session.transport), None, tx.now)
        granted.receipt = receipts.issue(services, info)
        return granted


def _complete(tx: Transaction, user: User, proof: Proof, fields: Fields) -> Proof:
    if proof.user.id != user.id:
        raise Refusal("invalid_credentials", "That belongs to another account.", status=403)
    if proof.is_two_factors or not (steps := second_steps(tx.services.methods, tx.connection, user.id)):
        return proof
    if not second_step.is_attempted(tx, fields):
        refusal = second_step.asking_for(steps)
        refusal.fields["code"] = refusal.message
        raise refusal
    return second_step.check(tx, proof, fields, EventKind.CONFIRMATION_FAILED)
