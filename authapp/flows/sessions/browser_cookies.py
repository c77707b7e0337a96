"""A browser's cookies as the flows get them, and the choice among duplicates: cookies that share a name.

A browser keeps one for each domain and path, and sends them all with nothing to tell them apart. A sibling app or an
earlier deployment may have set the others, and authapp cannot clear those.
"""

from collections.abc import Mapping, Sequence
from enum import IntEnum, auto
from types import MappingProxyType
from typing import NamedTuple

from authapp.domain import ids, sessions
from authapp.domain.sessions import Session, Transport, rules
from authapp.domain.sessions.rules import Outcome, PresentedToken
from authapp.domain.tokens.refresh import RefreshToken
from authapp.flows.core import Services
from authapp.infra import clock
from authapp.page_session import renewal_keys


class CookieJar(NamedTuple):
    """Every value of each cookie, none of them verified. There is usually one at most."""

    refresh_tokens: Sequence[str] = ()
    device_ids: Sequence[str] = ()
    reauth_tokens: Sequence[str] = ()
    # By the name of their cookie; see page_session/renewal_keys.py.
    renewal_keys: Mapping[str, str] = MappingProxyType({})


NO_COOKIES = CookieJar()


class Standing(IntEnum):
    """How good a refresh token is, best first. "Here" means that its session began in this browser."""

    GOOD_HERE = auto()
    GOOD = auto()
    # Ahead of an ended session's token, or such a duplicate would hide a theft.
    SPENT_HERE = auto()
    ENDED = auto()
    UNKNOWN = auto()
    # Last, because it would end a session that lives in another browser.
    SPENT = auto()


def rank_refresh_tokens(
    services: Services, tokens: Sequence[RefreshToken], device_ids: Sequence[str], key_digest: str | None
) -> list[tuple[Standing, RefreshToken]]:
    """Sort by standing, then newest first. It only reads: the refresh that follows judges its token afresh."""
    with services.database.read() as connection:
        named = sessions.table.c.id.in_([token.session_id for token in tokens])
        rows = {session.id: session for session in sessions.find(connection, named)}
    now = clock.now()

    def rank(token: RefreshToken) -> tuple[Standing, float, int]:
        session = rows.get(token.session_id)
        presented = PresentedToken(token, Transport.COOKIE, key_digest, None, now)
        standing = _standing(services, session, presented, device_ids)
        return standing, -session.created_at if session else 0, -token.generation

    ranked = sorted(((rank(token), token) for token in tokens), key=lambda each: each[0])
    return [(standing, token) for (standing, _, _), token in ranked]


def _standing(
    services: Services, session: Session | None, presented: PresentedToken, device_ids: Sequence[str]
) -> Standing:
    if not session or session.transport != Transport.COOKIE:
        return Standing.UNKNOWN
    if not session.is_live(presented.now):
        return Standing.ENDED
    here = device_digest_for(session, device_ids)
    presented = renewal_keys.matched(session, presented)
    outcome = rules.decide(
        session, presented, here, services.settings.refresh_grace, services.database.downtime
    )
    if outcome is Outcome.UNKNOWN:
        return Standing.UNKNOWN
    if outcome is Outcome.REUSE:
        return Standing.SPENT_HERE if here else Standing.SPENT
    return Standing.GOOD_HERE if here else Standing.GOOD


def device_digest_for(session: Session, device_ids: Sequence[str]) -> str | None:
    """The digest of the device id that the session began with, if it is one of these."""
    digests = [ids.digest(device_id) for device_id in device_ids]
    return session.device_digest if session.device_digest in digests else None


def choose_device_id(services: Services, device_ids: Sequence[str]) -> str:
    """The device id with a live session, else the one last signed in with, else the first."""
    by_digest = {ids.digest(device_id): device_id for device_id in device_ids}
    with services.database.read() as connection:
        found = [each for digest in by_digest if (each := sessions.latest_in_browser(connection, digest))]
    best = max(found, key=lambda session: (session.is_live(clock.now()), session.last_used_at), default=None)
    return by_digest[best.device_digest or ""] if best else device_ids[0]


def session_begun_here(services: Services, session_ids: Sequence[str], device_ids: Sequence[str]) -> str:
    """The one of these sessions that began in this browser, or else the first."""
    with services.database.read() as connection:
        found = sessions.find(connection, sessions.table.c.id.in_(session_ids))
    return next((each.id for each in found if device_digest_for(each, device_ids)), session_ids[0])
