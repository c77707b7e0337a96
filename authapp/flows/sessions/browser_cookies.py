"""What a browser's cookies say.

Idempotency keys that travel in cookies, for a page that renews with no script to keep one.

Each tab that finds no key makes one, in a cookie of its own, so racing tabs send different sets. But a browser adds to
its cookies in one order, so any two sets share the oldest key. The session's row keeps the digests of the whole set
that spent a token, and a request that has any one of them is a repeat (rule 4 in docs/sessions.md).

Choose among duplicates: cookies that share a name.

A browser keeps one for each domain and path, and sends them all with nothing to tell them apart. A sibling app or an
earlier deployment may have set the others, and authapp cannot clear those. Only a request with duplicates gets here.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from enum import IntEnum, auto
from types import MappingProxyType
from typing import NamedTuple

from authapp.domain import ids
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions import rules
from authapp.domain.sessions.model import Session, Transport
from authapp.domain.sessions.rules import Outcome, PresentedToken
from authapp.domain.tokens.refresh import RefreshToken
from authapp.flows.services import Services
from authapp.infra import clock


class CookieJar(NamedTuple):
    """Every value of each cookie, none of them verified. There is usually one at most; see duplicate_cookies.py."""

    refresh_tokens: Sequence[str] = ()
    device_ids: Sequence[str] = ()
    reauth_tokens: Sequence[str] = ()
    # By the name of their cookie; see renewal_keys.py.
    renewal_keys: Mapping[str, str] = MappingProxyType({})


NO_COOKIES = CookieJar()


# Stands first, in the place of the header's key, when there was none.
_NO_HEADER = "-"


def digests(in_header: str | None, in_cookies: Iterable[str]) -> str | None:
    first = ids.digest(in_header) if in_header else None
    rest = [ids.digest(key) for key in in_cookies]
    return " ".join((first or _NO_HEADER, *rest)) if rest else first


def matched(session: Session, presented: PresentedToken) -> PresentedToken:
    """With the row's own keys, if it has one of them."""
    if _each(session.idempotency_digest) & _each(presented.idempotency_digest):
        return replace(presented, idempotency_digest=session.idempotency_digest)
    return presented


def are_from_racing_tabs(presented: PresentedToken) -> bool:
    in_cookies = (presented.idempotency_digest or "").split()[1:]
    return len(in_cookies) > 1


def script_may_hold_the_key(session: Session, presented: PresentedToken) -> bool:
    """Whether the token was just spent with a key in a header, which the browser client would have kept."""
    is_parent = session.generation - presented.token.generation == 1
    return is_parent and not (session.idempotency_digest or _NO_HEADER).startswith(_NO_HEADER)


def _each(joined: str | None) -> set[str]:
    return set((joined or "").split()) - {_NO_HEADER}


class Standing(IntEnum):
    """Of a refresh token, best first. "Here" means that its session began in this browser."""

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
    """Best first. It only reads: the refresh that follows judges the chosen token afresh."""
    with services.database.read() as connection:
        named = sessions.table.c.id.in_([token.session_id for token in tokens])
        rows = {session.id: session for session in sessions.find(connection, named)}
    now = clock.now()

    def standing(token: RefreshToken) -> Standing:
        presented = PresentedToken(token, Transport.COOKIE, key_digest, None, now)
        return _standing(services, rows.get(token.session_id), presented, device_ids)

    def age(token: RefreshToken) -> tuple[float, int]:
        session = rows.get(token.session_id)
        return -session.created_at if session else 0, -token.generation

    newest_first = [(standing(token), token) for token in sorted(tokens, key=age)]
    return sorted(newest_first, key=lambda each: each[0])


def _standing(
    services: Services, session: Session | None, presented: PresentedToken, device_ids: Sequence[str]
) -> Standing:
    if not session or session.transport != Transport.COOKIE:
        return Standing.UNKNOWN
    if not session.is_live(presented.now):
        return Standing.ENDED
    here = device_digest_for(session, device_ids)
    presented = matched(session, presented)
    outcome = rules.decide(
        session, presented, here, services.settings.refresh_grace, services.database.downtime
    )
    if outcome is Outcome.UNKNOWN:
        return Standing.UNKNOWN
    if outcome is Outcome.REUSE:
        return Standing.SPENT_HERE if here else Standing.SPENT
    return Standing.GOOD_HERE if here else Standing.GOOD


def device_digest_for(session: Session, device_ids: Sequence[str]) -> str | None:
    """The session's own, if the browser has that mark among its others."""
    digests = [ids.digest(device_id) for device_id in device_ids]
    return session.device_digest if session.device_digest in digests else None


def choose_device_id(services: Services, device_ids: Sequence[str]) -> str:
    """The mark with a live session, else the one last signed in with, else the first."""
    by_digest = {ids.digest(device_id): device_id for device_id in device_ids}
    with services.database.read() as connection:
        found = [each for digest in by_digest if (each := sessions.latest_in_browser(connection, digest))]
    best = max(found, key=lambda session: (session.is_live(clock.now()), session.last_used_at), default=None)
    return by_digest[best.device_digest or ""] if best else device_ids[0]


def session_begun_here(services: Services, session_ids: Sequence[str], device_ids: Sequence[str]) -> str:
    """The first session if none of them was."""
    with services.database.read() as connection:
        found = sessions.find(connection, sessions.table.c.id.in_(session_ids))
    return next((each.id for each in found if device_digest_for(each, device_ids)), session_ids[0])
