"""The sign-in pipeline, which turns any method's Authentication into a session or a re-authentication.

The rules that hold for every method are here, and only here. The user has to be active and, where that is required,
verified. Unless the first step counts as two factors, a user with a second factor is then asked for it, and
REQUIRE_MFA makes anyone else set one up.
"""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

from authapp.binding.checks import without_copied_device_id
from authapp.domain import devices, ids, limits, sessions, users
from authapp.domain.announcements import Change
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import folded
from authapp.domain.limits import Bucket
from authapp.domain.sessions import EndReason, Session, Transport
from authapp.domain.text import clean_name
from authapp.domain.tokens import one_time
from authapp.domain.tokens.access import Identity
from authapp.domain.tokens.one_time import Purpose
from authapp.domain.tokens.refresh import RefreshToken
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.account import links
from authapp.flows.core import (
    Authentication,
    Check,
    Fields,
    Method,
    Services,
    Transaction,
    begin,
    first_step_for,
    second_steps,
)
from authapp.flows.sessions import grants
from authapp.flows.sessions.grants import Grant, grant, info_of
from authapp.infra import clock

# Version 0.1 stored no `amr` with a waiting sign-in, and had one first step.
_AMR_IF_UNRECORDED = ("pwd",)


@dataclass(frozen=True, slots=True)
class SessionOptions:
    """What a client asks of its new session."""

    device_name: str | None = None
    remember: bool = True
    transport: Transport = Transport.COOKIE
    # In seconds, in place of SESSION_MAX_TTL or SESSION_SHORT_TTL.
    lifetime: int | None = None

    def cleaned(self) -> "SessionOptions":
        name = clean_name(self.device_name, "device_name")
        return replace(self, device_name=name, transport=Transport(self.transport))


def sign_in(services: Services, client: Client, fields: Fields, options: SessionOptions) -> Grant:
    """Take the first step of a sign-in, by whichever method the fields are for."""
    options = options.cleaned()
    check = first_step_for(services.methods, fields).check(services, client, fields, None)
    with begin(services, client) as tx:
        return admit(tx, check(tx), options)


def admit(tx: Transaction, first: Authentication, options: SessionOptions) -> Grant:
    """Start the session, or refuse. If a second step is due, the refusal carries the token for `finish`."""
    user, settings = first.user, tx.services.settings
    if not user.is_active:
        tx.record(EventKind.SIGN_IN_FAILED, user.id, detail="disabled")
        raise tx.after_commit(first.as_wrong() if first.as_wrong else account_disabled())
    if settings.require_email_verification and not user.email_verified:
        links.send_verification_unless_limited(tx, user)
        # Or a stranger could register an email address, sign in, and tell from the answer whether it had been free.
        if first.as_wrong and not user.last_sign_in_at:
            raise tx.after_commit(first.as_wrong())
        raise tx.after_commit(Refusal("email_not_verified"))
    if not first.is_two_factors:
        if steps := second_steps(tx.services.methods, tx.connection, user.id):
            raise tx.after_commit(_ask_for(steps, mfa_token=_new_mfa_token(tx, first, options, None)))
        if settings.require_mfa:
            raise tx.after_commit(_ask_to_set_up(tx, first, options))
    return start_session(tx, user, options, first.amr)


def account_disabled() -> Refusal:
    return Refusal("forbidden", "This account is disabled.")


def finish(services: Services, client: Client, mfa_token: str, fields: Fields) -> Grant:
    """Take the second step of a waiting sign-in, and start its session."""
    with begin(services, client) as tx:
        user, step = links.open_token(tx, Purpose.SECOND_STEP, mfa_token, "mfa_token_invalid")
        first = Authentication(user, tuple(step.data.get("amr", _AMR_IF_UNRECORDED)))
        both = _check_second_step(tx, first, fields, EventKind.SIGN_IN_FAILED, step.data["enrolling"])
        one_time.spend(tx.connection, step)
        granted = start_session(tx, user, SessionOptions(**step.data["options"]).cleaned(), both.amr)
        granted.recovery_codes = both.recovery_codes
        return granted


def waiting_sign_in(services: Services, mfa_token: str) -> tuple[User | None, dict[str, str] | None]:
    """The user of a waiting sign-in and, if they have to set up a second factor, what they need for that."""
    with services.database.read() as connection:
        step = one_time.find(connection, Purpose.SECOND_STEP, mfa_token, clock.now())
        user = users.by_id(connection, step.user_id) if step else None
    if not (step and user and step.data["enrolling"]):
        return user, None
    return user, _describe_offer(services, user, step.data["enrolling"])


def reauthenticate(services: Services, client: Client, identity: Identity, fields: Fields) -> Grant:
    """Re-authenticate before a sensitive action, by whichever method the fields are for."""
    check = first_step_for(services.methods, fields).check(services, client, fields, identity)
    return reauthenticate_by_check(services, client, identity, check, fields)


def reauthenticate_by_check(
    services: Services, client: Client, identity: Identity, check: Check, fields: Fields
) -> Grant:
    """Re-authenticate by a method's own check, and by the second factor in `fields` where one is due.

    The session is not replaced, so a lost reply signs nobody out. What counts as recent is the access token in the
    answer, and the re-authentication token that comes with it.
    """
    with begin(services, client) as tx:
        # Another user's sign-in in this browser can end the session without this user's lock.
        user, session = tx.signed_in(identity, lock_session=True)
        found = check(tx)
        if found.user.id != user.id:
            raise Refusal("invalid_credentials", "That belongs to another account.", status=403)
        if not found.is_two_factors and (steps := second_steps(services.methods, tx.connection, user.id)):
            if not _second_steps_tried(tx, fields):
                refusal = _ask_for(steps)
                refusal.fields["code"] = refusal.message
                raise refusal
            found = _check_second_step(tx, found, fields, EventKind.CONFIRMATION_FAILED, None)
        amr = ",".join(found.amr)
        tx.record(EventKind.REAUTHENTICATED, user.id, session=session, detail=amr)
        access_until = max(session.access_expires_at, tx.now + services.settings.access_token_ttl)
        sessions.update(tx.connection, session.id, access_expires_at=access_until)
        info = replace(info_of(session), auth_time=tx.now, amr=amr)
        granted = grant(services, user, info, Transport(session.transport), None, tx.now)
        granted.reauth_token = grants.issue_reauth_token(services, info)
        return granted


def start_session(
    tx: Transaction, user: User, options: SessionOptions, amr: Sequence[str], *, alert: bool = True
) -> Grant:
    """Start a session for a user who is authenticated and locked. With `alert`, mail them if the device is new."""
    in_browser = options.transport is Transport.COOKIE
    tx.client = without_copied_device_id(tx.services, tx.connection, tx.client)
    if in_browser and (device_digest := tx.client.device_digest):
        # A browser holds one refresh cookie, so its earlier session, whoever's it is, would live on unseen.
        replaced = tx.replace_sessions_in_browser(device_digest)
        earlier = max(replaced, key=lambda session: session.created_at, default=None)
        earlier = earlier or sessions.latest_in_browser(tx.connection, device_digest)
        if earlier and earlier.user_id == user.id and not options.device_name:
            options = replace(options, device_name=earlier.custom_name)
    else:
        tx.client = replace(tx.client, device_id=ids.new_secret() if in_browser else None)

    token = RefreshToken.first()
    session = _new_session(tx, user, options, amr, token)
    room = tx.services.settings.max_sessions_per_user - 1
    if surplus := sessions.beyond_the_latest(tx.connection, room, user.id, tx.now):
        tx.end_sessions(sessions.table.c.id.in_(surplus), EndReason.TOO_MANY_SESSIONS)
    sessions.add(tx.connection, session)
    tx.record(EventKind.SIGNED_IN, user.id, session=session, detail=session.amr)
    tx.announce(Change.SESSION_STARTED, user, session)

    was_known = devices.remember(tx.connection, user.id, tx.client, tx.now)
    if alert and user.last_sign_in_at and not was_known:
        # The message names the device even when it is the app that starts the session.
        tx.send_mail("new_device", user, **tx.device_and_place())
    users.note_sign_in(tx.connection, user.id, tx.now)

    granted = grant(tx.services, user, info_of(session), options.transport, token, tx.now)
    granted.device_id = tx.client.device_id
    return granted


def _new_session(
    tx: Transaction, user: User, options: SessionOptions, amr: Sequence[str], token: RefreshToken
) -> Session:
    settings, now = tx.services.settings, tx.now
    longest = settings.session_max_ttl
    lifetime = options.lifetime or (longest if options.remember else min(settings.session_short_ttl, longest))
    device = tx.client.device
    return Session(
        id=token.session_id,
        user_id=user.id,
        transport=options.transport.value,
        remember=options.remember,
        amr=",".join(amr),
        created_at=now,
        max_expires_at=now + lifetime,
        device_digest=tx.client.device_digest,
        device_label=device.label,
        device_kind=device.kind,
        custom_name=options.device_name,
        ip=tx.client.ip,
        last_used_at=now,
        expires_at=now + min(lifetime, settings.session_idle_ttl),
        access_expires_at=now + settings.access_token_ttl,
        generation=token.generation,
        token_digest=token.digest,
    )


def note_failure(
    tx: Transaction, buckets: Sequence[Bucket], kind: EventKind, user: User | None, what: str
) -> None:
    """Count and record a wrong attempt. `what` names the thing tried in the history, such as "password"."""
    tx.services.limiter.count(tx.connection, buckets, tx.now)
    tx.record(kind, user.id if user else None, detail=what)


def wrong_code(*, status: int | None = None) -> Refusal:
    refusal = Refusal("invalid_code", status=status)
    refusal.fields["code"] = refusal.message
    return refusal


def plain_code(code: str) -> str:
    """A typed code in lower case, with ASCII digits and no spaces or dashes."""
    # Keyboards type their own script's digits and dashes, and a Japanese one a long-vowel sign for the dash.
    return re.sub(r"[\W_\u30fc\u0640]", "", folded(code))


def _check_second_step(
    tx: Transaction, first: Authentication, fields: Fields, failure: EventKind, offered: str | None
) -> Authentication:
    """Check a second factor within the limits. `offered` is the state of one that is being set up."""
    user = first.user
    buckets = [limits.CODES_PER_ACCOUNT.of(user.id), limits.CODES_PER_ACCOUNT_DAILY.of(user.id)]
    if devices.is_known(tx.connection, user.id, tx.client):
        # One daily count for all of them: whoever once had the password can have made many browsers known.
        buckets = [
            limits.CODES_PER_KNOWN_BROWSER.of(user.id, tx.client.device_digest or ""),
            limits.CODES_PER_KNOWN_BROWSERS_DAILY.of(user.id),
        ]
    tx.services.limiter.lock_and_check(tx.connection, buckets, tx.now)
    for method in _second_steps_tried(tx, fields):
        if offered:
            second = method.accept_offer(tx, user, offered, fields)
        else:
            second = method.check_second_step(tx, user, fields)
        # One method used twice is one factor.
        if second and not set(second.amr) & set(first.amr):
            return replace(second, amr=(*first.amr, *second.amr), is_two_factors=True)
    note_failure(tx, buckets, failure, user, "code")
    # Someone who is signed in gets no 401, which a client would take for a sign-out.
    raise tx.after_commit(wrong_code(status=None if failure is EventKind.SIGN_IN_FAILED else 403))


def _second_steps_tried(tx: Transaction, fields: Fields) -> list[Method]:
    able = (method for method in tx.services.methods if method.is_second_factor or method.is_backup)
    return [method for method in able if fields.get(method.field)]


def _ask_for(steps: Sequence[Method], **details: object) -> Refusal:
    choices = ", or ".join(step.in_words for step in steps)
    details["second_steps"] = [step.name for step in steps]
    return Refusal("mfa_required", f"A second step is needed: {choices}.", details=details)


def _ask_to_set_up(tx: Transaction, first: Authentication, options: SessionOptions) -> Refusal:
    offer = next(filter(None, (method.offer(tx.services) for method in tx.services.methods)))
    details: dict[str, object] = {
        "mfa_token": _new_mfa_token(tx, first, options, offer.state),
        "second_steps": [],
        "enrollment": _describe_offer(tx.services, first.user, offer.state),
    }
    message = f"This site requires a second factor. {offer.instructions}"
    return Refusal("mfa_required", message, details=details)


def _new_mfa_token(
    tx: Transaction, first: Authentication, options: SessionOptions, offered: str | None
) -> str:
    """Store a sign-in that waits for its second step, and return the token for `finish`."""
    data = {"options": asdict(options), "enrolling": offered, "amr": first.amr}
    return one_time.issue(tx.connection, Purpose.SECOND_STEP, first.user.id, tx.now, **data)


def _describe_offer(services: Services, user: User, state: str) -> dict[str, str] | None:
    descriptions = (method.describe_offer(services, user, state) for method in services.methods)
    return next(filter(None, descriptions), None)
