"""A receipt says when a client last re-authenticated, so that its later access tokens are as recent.

The client holds it, a browser as a cookie. Were the session to hold that time, a stolen copy of its refresh token
would be recent too.
"""

from collections.abc import Sequence
from dataclasses import replace

from authapp.domain.sessions.rotation import SessionInfo
from authapp.domain.text import split_list
from authapp.domain.tokens.access import Identity
from authapp.flows.services import Services
from authapp.infra import shapes


def issue(services: Services, info: SessionInfo) -> str:
    return services.receipt_vault.seal(f"{info.session_id} {int(info.auth_time)} {info.amr}")


def apply_to_session(services: Services, receipts: Sequence[str], info: SessionInfo) -> SessionInfo:
    found = _latest(services, receipts, info.session_id, info.auth_time)
    return replace(info, auth_time=found[0], amr=found[1]) if found else info


def apply_to_identity(services: Services, receipts: Sequence[str], identity: Identity) -> Identity:
    """For the pages, whose cookie may come from a refresh that was already under way."""
    found = _latest(services, receipts, identity.session_id, identity.auth_time)
    return replace(identity, auth_time=found[0], amr=split_list(found[1])) if found else identity


def _latest(
    services: Services, receipts: Sequence[str], session_id: str, signed_in_at: float
) -> tuple[int, str] | None:
    """The time and `amr` of the session's latest re-authentication, however old: each guard has its own window."""
    opened = filter(None, map(services.receipt_vault.unseal, receipts))
    parts = filter(None, (shapes.from_fields(tuple[str, int, str], text.split(" ")) for text in opened))
    return max(
        ((at, amr) for whose, at, amr in parts if whose == session_id and at >= signed_in_at),
        default=None,
    )
