"""Exchange a refresh token for new tokens, and catch one that was stolen."""

from collections.abc import Sequence
from dataclasses import replace

from authapp.binding import checks as binding
from authapp.domain import ids, limits, sessions, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client, Evidence
from authapp.domain.endings import Cause
from authapp.domain.sessions import EndReason, Session, Transport, rules
from authapp.domain.sessions.rotation import BUDGET_SECONDS, SessionInfo
from authapp.domain.sessions.rules import Outcome, PresentedToken
from authapp.domain.tokens.refresh import RefreshToken
from authapp.domain.users import Profile, User
from authapp.errors import Refusal
from authapp.flows.core import Services, Transaction, begin
from authapp.flows.sessions import browser_cookies, grants
from authapp.flows.sessions.browser_cookies import CookieJar
from authapp.flows.sessions.grants import Grant
from authapp.infra import clock, logs
from authapp.page_session import renewal_keys

# The refresh token to hand out, if any, and what the access token says.
_Served = tuple[RefreshToken | None, Profile, SessionInfo]

# Long enough for the other tabs' requests to arrive.
_PAUSE_FOR_TABS_SECONDS = 5


class ScriptMayHoldKey(Exception):
    """The token looks reused, but the browser client may be able to show that its reply was lost."""


def refresh(
    services: Services,
    client: Client,
    in_body: str | None,
    jar: CookieJar,
    idempotency_key: str | None,
    *,
    can_ask_script: bool = False,
) -> Grant:
    """Refresh with the token `in_body`, or else with the one in the cookies. Raises Refusal."""
    key_digest = renewal_keys.digests(idempotency_key, () if in_body else jar.renewal_keys.values())
    token = _choose_token(services, [in_body] if in_body else jar.refresh_tokens, jar, key_digest)
    presented = _present(services, token, in_body, key_digest, client.ip, client.evidence)
    served: _Served | None = services.rotation.attempt(services.database, presented)
    if not served:
        with begin(services, client, now=presented.now) as tx:
            served = _decide_under_lock(tx, presented, jar, can_ask_script)
    return _grant(services, served, presented, jar)


def refresh_if_ordinary(
    services: Services,
    in_body: str | None,
    jar: CookieJar,
    idempotency_key: str | None,
    ip: str | None,
    evidence: Evidence,
) -> Grant | None:
    """Refresh if one statement will do: for a lone token that is the current one of a live session.

    None means that nothing has changed, and that `refresh` has to decide.
    """
    sent = [in_body] if in_body else jar.refresh_tokens
    if len(sent) != 1 or jar.renewal_keys or not (token := services.refresh_tokens.decode(sent[0])):
        return None
    key_digest = ids.digest(idempotency_key) if idempotency_key else None
    presented = _present(services, token, in_body, key_digest, ip, evidence)
    served = services.rotation.attempt(services.database, presented)
    return _grant(services, served, presented, jar) if served else None


def _present(
    services: Services,
    token: RefreshToken,
    in_body: str | None,
    key_digest: str | None,
    ip: str | None,
    evidence: Evidence,
) -> PresentedToken:
    transport, now = Transport.BODY if in_body else Transport.COOKIE, clock.now()
    is_admitted = bool(evidence.proofs) and binding.is_proven(services, evidence, token.session_id, now)
    return PresentedToken(token, transport, key_digest, ip, now, is_admitted)


def _grant(services: Services, served: _Served, presented: PresentedToken, jar: CookieJar) -> Grant:
    successor, user, info = served
    if jar.reauth_tokens:
        info = grants.session_after_reauth(services, jar.reauth_tokens, info)
    granted = grants.grant(services, user, info, presented.transport, successor, presented.now)
    granted.spent_keys = jar.renewal_keys
    return granted


def _choose_token(
    services: Services, unverified: Sequence[str], jar: CookieJar, key_digest: str | None
) -> RefreshToken:
    ours = [token for text in unverified if (token := services.refresh_tokens.decode(text))]
    if len(ours) == 1:
        return ours[0]
    if not ours:
        raise Refusal("refresh_token_invalid" if unverified else "refresh_token_missing")
    return browser_cookies.rank_refresh_tokens(services, ours, jar.device_ids, key_digest)[0][1]


def _decide_under_lock(
    tx: Transaction, presented: PresentedToken, jar: CookieJar, can_ask_script: bool
) -> _Served:
    """Apply the rules to a token that the one statement did not take."""
    user, session = _lock_live_session(tx, presented)
    binding.require_device(tx, session)
    presented = replace(presented, is_admitted=True)
    grace, downtime = tx.services.settings.refresh_grace, tx.services.database.downtime
    device_digest = browser_cookies.device_digest_for(session, jar.device_ids)
    outcome = rules.decide(session, renewal_keys.matched(session, presented), device_digest, grace, downtime)
    is_in_doubt = (
        can_ask_script and device_digest and renewal_keys.script_may_hold_the_key(session, presented)
    )
    if outcome is Outcome.REUSE and is_in_doubt:
        raise ScriptMayHoldKey
    if outcome is Outcome.REUSE and binding.key_decides(tx, session):
        presented, outcome = binding.take_back(tx, session, presented), Outcome.ROTATE
    logs.trace().refresh_outcome = outcome.name.lower()
    if outcome is Outcome.UNKNOWN:
        raise Refusal("refresh_token_invalid")
    if outcome is Outcome.REUSE:
        raise tx.after_commit(_end_for_reuse(tx, user, session))
    if outcome is not Outcome.ROTATE:
        return _serve_without_rotating(tx, user, session, presented, outcome)
    if rotated := tx.services.rotation.attempt(tx.connection, presented):
        return rotated
    # The row is locked and every other condition holds.
    raise limits.rate_limited(session.budget_used_until - tx.now - BUDGET_SECONDS)


def _lock_live_session(tx: Transaction, presented: PresentedToken) -> tuple[User, Session]:
    session = sessions.by_id(tx.connection, presented.token.session_id)
    user = users.by_id(tx.connection, session.user_id, lock=True) if session else None
    session = sessions.by_id(tx.connection, presented.token.session_id, lock=True)
    if not (user and session and session.transport == presented.transport):
        raise Refusal("refresh_token_invalid")
    if session.end_reason not in (None, EndReason.EXPIRED) or not user.is_active:
        raise Refusal(
            "session_revoked", details={"reason": session.end_reason or EndReason.USER_DISABLED.value}
        )
    if not session.is_live(tx.now):
        tx.end_sessions(sessions.with_id(session.id), EndReason.EXPIRED)
        raise tx.after_commit(Refusal("session_expired"))
    return user, session


def _end_for_reuse(tx: Transaction, user: User, session: Session) -> Refusal:
    if tx.services.settings.reuse_revokes == "user":
        tx.end(Cause.TOKEN_REUSED_UNDER_REVOKE_ALL, user)
    else:
        tx.end_sessions(sessions.with_id(session.id), EndReason.TOKEN_REUSED)
    tx.record(EventKind.TOKEN_REUSED, user.id, session=session)
    tx.send_mail("token_reused", user, session_device=session.device_label)
    return Refusal("refresh_token_reused")


def _serve_without_rotating(
    tx: Transaction, user: User, session: Session, presented: PresentedToken, outcome: Outcome
) -> _Served:
    settings, now = tx.services.settings, tx.now
    changes: dict[str, object] = {"ip": presented.ip, "last_used_at": now}
    if settings.rate_limits:
        # Twice a rotation's budget: a retry that had to wait could miss its grace period.
        if (overdraft := session.budget_used_until - now - 2 * BUDGET_SECONDS) > 0:
            raise limits.rate_limited(overdraft)
        changes["budget_used_until"] = max(session.budget_used_until, now) + 1

    token = None
    if outcome is Outcome.REPEAT_SUCCESSOR:
        token = presented.token.successor(session.salt or "")
        for_tabs = _PAUSE_FOR_TABS_SECONDS if renewal_keys.are_from_racing_tabs(presented) else 0
        if pause := settings.refresh_grace or for_tabs:
            changes["paused_until"] = max(session.paused_until, now + pause)
    elif presented.transport is Transport.BODY:
        token = presented.token

    # Only an answer that sets the cookie extends the session, so that the two always expire together.
    if token:
        session = replace(session, expires_at=min(session.max_expires_at, now + settings.session_idle_ttl))
    changes["access_expires_at"] = max(session.access_expires_at, now + settings.access_token_ttl)
    sessions.update(tx.connection, session.id, expires_at=session.expires_at, **changes)
    return token, user, grants.info_of(session)
