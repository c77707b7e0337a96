"""Idempotency keys that travel in cookies, for a page that renews with no script to keep one.

Each tab that finds no key makes one, in a cookie of its own, so racing tabs send different sets. But a browser adds to
its cookies in one order, so any two sets share the oldest key. The session's row keeps the digests of the whole set
that spent a token, and a request that has any one of them is a repeat (rule 4 in docs/sessions.md).
"""

from collections.abc import Iterable
from dataclasses import replace

from authapp.domain import ids
from authapp.domain.sessions import Session
from authapp.domain.sessions.rules import PresentedToken

# Stands first, in the place of the header's key, when there was none.
_NO_HEADER = "-"


def digests(in_header: str | None, in_cookies: Iterable[str]) -> str | None:
    """A request's keys as the session's row keeps them: digests between spaces, with the header's first."""
    first = ids.digest(in_header) if in_header else None
    rest = [ids.digest(key) for key in in_cookies]
    return " ".join((first or _NO_HEADER, *rest)) if rest else first


def matched(session: Session, presented: PresentedToken) -> PresentedToken:
    """`presented`, with the session's stored keys in place of its own if the two share one, so that they are equal."""
    stored, sent = session.idempotency_digest or "", presented.idempotency_digest or ""
    shared = set(stored.split()) & set(sent.split()) - {_NO_HEADER}
    return replace(presented, idempotency_digest=stored) if shared else presented


def are_from_racing_tabs(presented: PresentedToken) -> bool:
    in_cookies = (presented.idempotency_digest or "").split()[1:]
    return len(in_cookies) > 1


def script_may_hold_the_key(session: Session, presented: PresentedToken) -> bool:
    """Whether the token was just spent with a key in a header, which the browser client would have kept."""
    is_parent = session.generation - presented.token.generation == 1
    return is_parent and not (session.idempotency_digest or _NO_HEADER).startswith(_NO_HEADER)
