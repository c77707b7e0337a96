"""Confirm the password (and code) again, before a sensitive action.

The answer is a new session in place of the present one, so a stolen copy of the old tokens gains nothing.
"""

import math

from authapp.domain import second_factors
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import EndReason, Session, Transport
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
        has_factor = second_factors.of_user(work.connection, user.id).is_on
        amr = ["pwd", _check_code(work, user, code)] if has_factor else ["pwd"]
        work.end_sessions(sessions.with_id(session.id), EndReason.REPLACED)
        lifetime = _lifetime(work, user, session, has_factor=has_factor)
        options = SessionOptions(
            session.custom_name, session.remember, Transport(session.transport), lifetime
        )
        same_device = session.device_digest in (None, client.device_digest)
        return start_session(work, user, options, amr, alert=not same_device)


def _lifetime(work: Work, user: User, session: Session, *, has_factor: bool) -> int:
    """A session that is older than a requirement gains no time, or it could stay clear of it for ever."""
    settings = work.services.settings
    lacks_factor = settings.require_mfa and not has_factor
    if lacks_factor or (settings.require_email_verification and not user.email_verified):
        return math.ceil(session.max_expires_at - work.now)
    return round(session.max_expires_at - session.created_at)


def _check_code(work: Work, user: User, code: str | None) -> str:
    if not code:
        raise Refusal("mfa_required", fields={"code": "Enter the code from your authenticator app."})
    buckets = guessing.admit_code(work, user)
    if method := guessing.spend_code(work, user, code):
        return method
    guessing.failed(work, buckets, EventKind.CONFIRMATION_FAILED, user, "code")
    raise work.after_commit(guessing.wrong_code(status=403))
