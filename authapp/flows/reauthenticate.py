"""Confirm the password (and code) again, before a sensitive action.

The answer is a new session in place of the present one, so a stolen copy of the old tokens gains nothing.
"""

from authapp.domain import second_factors
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import EndReason, Transport
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows import guessing
from authapp.flows.grants import Grant
from authapp.flows.services import Services
from authapp.flows.start_session import SessionOptions, start_session
from authapp.flows.work import Work, begin


def reauthenticate(
    services: Services, client: Client, identity: Identity, password: str, code: str | None
) -> Grant:
    confirmation = guessing.Confirmation(services, identity, password, "password")
    with begin(services, client) as work:
        user, session = work.signed_in(identity)
        confirmation.settle(work, user)
        amr = ["pwd"]
        if second_factors.of_user(work.connection, user.id).is_on:
            amr.append(_check_code(work, user, code))
        work.end_sessions(sessions.with_id(session.id), EndReason.REPLACED)
        lifetime = round(session.max_expires_at - session.created_at)
        options = SessionOptions(
            session.custom_name, session.remember, Transport(session.transport), lifetime
        )
        same_device = session.device_digest in (None, client.device_digest)
        return start_session(work, user, options, amr, alert=not same_device)


def _check_code(work: Work, user: User, code: str | None) -> str:
    if not code:
        raise Refusal("mfa_required", fields={"code": "Enter the code from your authenticator app."})
    buckets = guessing.admit_code(work, user)
    if method := guessing.spend_code(work, user, code):
        return method
    guessing.failed(work, buckets, EventKind.CONFIRMATION_FAILED, user, "code")
    raise work.after_commit(guessing.wrong_code(status=403))
