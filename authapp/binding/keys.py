"""A device's key: a browser registers it once, and from then on signs a challenge with it for each proof.

What it signs is a JWT of type `dbsc+jwt`, whose `jti` is our offer or challenge.
"""

import base64
import json
from dataclasses import dataclass
from typing import Any

import jwt

from authapp.binding.tickets import KEY_MEMBERS, OFFER_SECONDS
from authapp.domain import sessions
from authapp.errors import Refusal
from authapp.flows.core import Services
from authapp.infra import clock, logs

_RSA_BITS = range(2048, 4097)
_MAX_LENGTH = 4096
_MALFORMED = (jwt.PyJWTError, LookupError, TypeError, ValueError, RecursionError)


@dataclass(frozen=True, slots=True, repr=False)
class ProofReply:
    """The answer to a request for a proof."""

    challenge: str
    # None if the browser has yet to sign that challenge.
    proof: str | None = None


def register(services: Services, signed: str) -> tuple[str, str]:
    """Store a session's key, and return the session's id and first proof. The key stays, so a replay gets nothing."""
    tickets, now, row = services.binding.tickets, clock.now(), sessions.table.c
    key = _key_in(signed)
    offer = tickets.read_offer(_signed_text(signed, key) or "") if key else None
    if not offer:
        raise Refusal("invalid_request", "Secure-Session-Response does not hold a signed offer of ours.")
    session_id, permit_digest = offer
    is_open = row.binding_key.is_(None) & (row.created_at >= now - OFFER_SECONDS) & sessions.is_live(now)
    statement = sessions.table.update().where(sessions.with_id(session_id), is_open)
    statement = statement.values(binding_key=key, binding_permit=permit_digest)
    with services.database.write() as connection:
        generations = connection.scalars(statement.returning(row.generation)).all()
    if not generations:
        raise Refusal("invalid_request", "This offer was already taken, or has expired.")
    logs.trace().binding = "registered"
    return session_id, tickets.proof(session_id, generations[0], now)


def prove(services: Services, session_id: str, signed: str) -> ProofReply | None:
    """Exchange a signed challenge for a proof. Returns None if the browser has no more use for its key."""
    tickets, now = services.binding.tickets, clock.now()
    with services.database.read() as connection:
        session = sessions.by_id(connection, session_id)
    if not (session and session.binding_key and session.is_live(now - clock.MAX_SKEW)):
        return None
    answered = _signed_text(signed, session.binding_key)
    if not (answered and tickets.is_challenge(answered, session.id, now)):
        logs.trace().binding = "bad_signature" if signed and not answered else "challenged"
        return ProofReply(tickets.challenge(session.id, now))
    if session.binding_permit or not session.bound_at:
        # Only now is it plain that the browser kept its key. The permit's cookie is left, since a late reply that
        # cleared it could take away the permit of a newer sign-in.
        with services.database.write() as connection:
            sessions.update(connection, session.id, binding_permit=None, bound_at=now)
    logs.trace().binding = "proved"
    proof = tickets.proof(session.id, session.generation, now)
    return ProofReply(tickets.challenge(session.id, now, answered), proof)


def _key_in(unverified: str) -> str | None:
    """The public key in a registration's header, as it is stored. Nothing else that the browser sent is kept."""
    if len(unverified) > _MAX_LENGTH:
        return None
    try:
        header = jwt.get_unverified_header(unverified)
        key = {name: header["jwk"][name] for name in KEY_MEMBERS[header["alg"]]}
        return json.dumps({"alg": header["alg"], **key}) if _is_sound(header["alg"], key) else None
    except _MALFORMED:
        return None


def _is_sound(algorithm: str, key: dict[str, Any]) -> bool:
    if not all(isinstance(value, str) for value in key.values()):
        return False
    if algorithm == "ES256":
        return (key["kty"], key["crv"]) == ("EC", "P-256")
    bits = int.from_bytes(base64.urlsafe_b64decode(key["n"] + "==")).bit_length()
    # A long exponent would make each check slow.
    return key["kty"] == "RSA" and key["e"] == "AQAB" and bits in _RSA_BITS


def _signed_text(unverified: str, stored_key: str) -> str | None:
    """The offer or challenge in a JWT, if that key signed it with the algorithm that it was registered for."""
    if len(unverified) > _MAX_LENGTH:
        return None
    try:
        jwk = json.loads(stored_key)
        signed = jwt.PyJWS().decode_complete(unverified, jwt.PyJWK(jwk).key, [jwk["alg"]])
        text = json.loads(signed["payload"])["jti"]
    except _MALFORMED:
        return None
    # No critical extension is understood here, and PyJWT 2.8 would let one pass.
    is_plain = signed["header"].get("typ") == "dbsc+jwt" and "crit" not in signed["header"]
    return text if isinstance(text, str) and is_plain else None
