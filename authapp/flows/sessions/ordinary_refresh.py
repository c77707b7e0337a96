"""The refresh that nearly every request is: the current token of a live session, spent by one statement."""

from collections.abc import Sequence

from authapp.binding.checks import is_proven
from authapp.binding.evidence import Evidence
from authapp.domain import ids
from authapp.domain.sessions.model import Transport
from authapp.domain.sessions.rules import PresentedToken
from authapp.flows.services import Services
from authapp.flows.sessions.grants import Grant, grant
from authapp.flows.sign_in import receipts
from authapp.infra import clock


def refresh_if_ordinary(
    services: Services,
    unverified: str,
    transport: Transport,
    unverified_receipts: Sequence[str],
    idempotency_key: str | None,
    ip: str | None,
    evidence: Evidence,
) -> Grant | None:
    """None means that nothing has changed, and that the whole flow has to decide."""
    if not (token := services.refresh_tokens.decode(unverified)):
        return None
    key_digest = ids.digest(idempotency_key) if idempotency_key else None
    now = clock.now()
    is_admitted = bool(evidence.proofs) and is_proven(services, evidence, token.session_id, now)
    presented = PresentedToken(token, transport, key_digest, ip, now, is_admitted)
    if not (served := services.rotation.attempt(services.database, presented)):
        return None
    successor, user, info = served
    if unverified_receipts:
        info = receipts.apply_to_session(services, unverified_receipts, info)
    return grant(services, user, info, transport, successor, presented.now)
