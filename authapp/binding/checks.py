"""Whether a request comes from the device that its session is bound to. Nothing here ends a session.

A spent refresh token ends no bound session: the key tells the owner from the thief, which rotation cannot.
"""

from dataclasses import replace

import sqlalchemy as sa

from authapp.binding import incidents
from authapp.binding.incidents import Incident
from authapp.domain import ids, sessions
from authapp.domain.devices import Client, Evidence
from authapp.domain.sessions import Session
from authapp.domain.sessions.rules import PresentedToken
from authapp.errors import Refusal
from authapp.flows.core import Services, Transaction
from authapp.infra import clock, logs
from authapp.infra.database.connections import OUTAGES

# Once may not be enough: the answer that clears one tab's stale proof can take away the one that another has just got.
_TIMES_TO_ASK = 3


class ProofWanted(Refusal):
    """The request is to be sent round again, since its browser may only have held a stale proof."""

    def __init__(self) -> None:
        super().__init__("session_proof_missing")


def is_proven(services: Services, evidence: Evidence, session_id: str, now: float) -> bool:
    return services.binding.tickets.proven_generation(evidence.proofs, session_id, now) is not None


def require_device(tx: Transaction, session: Session) -> None:
    """Refuse a bound session's refresh cookie that comes without its device. The caller holds the user's lock."""
    binding, evidence = tx.services.binding, tx.client.evidence
    if not binding.is_on or _is_from_device(tx.services, evidence, session, tx.now):
        return
    if binding.is_enforced:
        raise _refusal(tx, session)
    if evidence.is_excused:
        logs.trace().binding = "would_delay"
    else:
        logs.trace().binding = "would_refuse"
        incidents.record(tx, session, Incident.OBSERVED)


def require_device_for_expired_token(tx: Transaction, session: Session) -> None:
    """Refuse an expired access token's sign-out without its device. It alarms nobody: an app may send no cookies."""
    services = tx.services
    if services.binding.is_enforced and not _is_from_device(services, tx.client.evidence, session, tx.now):
        raise Refusal("access_token_expired")


def admits_to_page(services: Services, evidence: Evidence, session_id: str) -> bool:
    """Whether a page cookie counts. If not, its browser goes to renew it, and is judged there."""
    binding, now = services.binding, clock.now()
    if session_id in binding.never_bound or is_proven(services, evidence, session_id, now):
        return True
    try:
        with services.database.read() as connection:
            session = sessions.by_id(connection, session_id)
    except OUTAGES:
        if binding.is_enforced:
            raise
        return True
    if not session:
        return False
    binding.note_if_never_bound(session, now)
    if _is_from_device(services, evidence, session, now):
        return True
    logs.trace().binding = "page_refused" if binding.is_enforced else "would_refuse_page"
    return not binding.is_enforced


def has_key(services: Services, session_id: str) -> bool:
    """Whether binding is on and the session has registered a key."""
    if not services.binding.is_on:
        return False
    with services.database.read() as connection:
        session = sessions.by_id(connection, session_id)
    return bool(session and session.binding_key)


def without_copied_device_id(services: Services, connection: sa.Connection, client: Client) -> Client:
    """Drop a device id that was copied from a bound browser. It could replace that session, and pass as known."""
    if not (services.binding.is_enforced and client.device_id):
        return client
    now, with_key = clock.now(), sessions.table.c.binding_key.is_not(None)
    bound = sessions.find(
        connection, sessions.in_browser(client.device_digest), sessions.may_be_live(now), with_key
    )
    is_own = all(_is_from_device(services, client.evidence, session, now) for session in bound)
    return client if is_own else replace(client, device_id=None)


def key_decides(tx: Transaction, session: Session) -> bool:
    """Whether a spent token leads to `take_back`, and not to the end of the session."""
    return tx.services.binding.is_enforced and bool(session.binding_key)


def take_back(tx: Transaction, session: Session, presented: PresentedToken) -> PresentedToken:
    """Return a session to its device: make a token current that only this request knows, for it to rotate.

    It takes a proof from after the token was spent. A copy of the cookies has none: its proof is as old as its token.
    The caller holds the session's lock.
    """
    proofs = tx.client.evidence.proofs
    proven_at = tx.services.binding.tickets.proven_generation(proofs, session.id, tx.now)
    if proven_at is None:
        # A permit let it in, and a spent token shows that two browsers may hold that permit. From now on only the
        # key opens the session. If no browser kept the key, nobody can.
        sessions.update(tx.connection, session.id, binding_permit=None)
        raise tx.after_commit(_refusal(tx, session))
    if proven_at <= presented.token.generation:
        # Its proof is good, so it is never told that it is signed out.
        raise _ask_again(tx.client.evidence) or _delayed()
    token = replace(presented.token, generation=session.generation, secret=ids.new_secret())
    sessions.update(tx.connection, session.id, token_digest=token.digest, paused_until=0)
    logs.trace().binding = "taken_back"
    incidents.record(tx, session, Incident.TAKEN_BACK)
    return replace(presented, token=token)


def _is_from_device(services: Services, evidence: Evidence, session: Session, now: float) -> bool:
    if not session.binding_key or is_proven(services, evidence, session.id, now):
        return True
    return any(ids.digest(permit) == session.binding_permit for permit in evidence.permits)


def _refusal(tx: Transaction, session: Session) -> Refusal:
    if tx.client.evidence.is_excused:
        return _delayed()
    if wanted := _ask_again(tx.client.evidence):
        return wanted
    logs.trace().binding = "refused"
    incidents.record(tx, session, Incident.REFUSED)
    return tx.after_commit(Refusal("session_proof_missing"))


def _ask_again(evidence: Evidence) -> Refusal | None:
    if evidence.times_asked >= _TIMES_TO_ASK:
        return None
    logs.trace().binding = "asked_again"
    return ProofWanted()


def _delayed() -> Refusal:
    logs.trace().binding = "delayed"
    return Refusal("session_proof_delayed", retry_after=5)
