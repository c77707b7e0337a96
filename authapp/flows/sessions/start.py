"""Start a session for a user who has been authenticated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from authapp.binding.checks import without_copied_device_id
from authapp.domain import devices, ids, users
from authapp.domain.announcements import Change
from authapp.domain.audit import EventKind
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import EndReason, Session, Transport
from authapp.domain.text import clean_name
from authapp.domain.tokens.refresh import RefreshToken
from authapp.domain.users import User
from authapp.flows.sessions.grants import Grant, grant, info_of
from authapp.flows.transaction import Transaction


@dataclass(frozen=True, slots=True)
class SessionOptions:
    device_name: str | None = None
    remember: bool = True
    transport: Transport = Transport.COOKIE
    # In seconds, in place of SESSION_MAX_TTL or SESSION_SHORT_TTL.
    lifetime: int | None = None

    def cleaned(self) -> "SessionOptions":
        name = clean_name(self.device_name, "device_name")
        return replace(self, device_name=name, transport=Transport(self.transport))


def start_session(
    tx: Transaction, user: User, options: SessionOptions, amr: Sequence[str], *, alert: bool = True
) -> Grant:
    """The caller holds the user's lock."""
    in_browser = options.transport is Transport.COOKIE
    tx.client = without_copied_device_id(tx.services, tx.connection, tx.client)
    if in_browser and (device_digest := tx.client.device_digest):
        options = _replace_browsers_session(tx, device_digest, user, options)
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
        # Even when the app starts the session, the device is the news.
        tx.send_mail("new_device", user, **tx.origin())
    users.note_sign_in(tx.connection, user.id, tx.now)

    granted = grant(tx.services, user, info_of(session), options.transport, token, tx.now)
    granted.device_id = tx.client.device_id
    return granted


def _replace_browsers_session(
    tx: Transaction, device_digest: str, user: User, options: SessionOptions
) -> SessionOptions:
    """A browser holds one refresh cookie, so its earlier session, whoever's it is, would live on unseen."""
    replaced = tx.replace_sessions_in_browser(device_digest)
    earlier = max(replaced, key=lambda session: session.created_at, default=None)
    earlier = earlier or sessions.latest_in_browser(tx.connection, device_digest)
    if earlier and earlier.user_id == user.id and not options.device_name:
        return replace(options, device_name=earlier.custom_name)
    return options


def _new_session(
    tx: Transaction, user: User, options: SessionOptions, amr: Sequence[str], token: RefreshToken
) -> Session:
    settings, now = tx.services.settings, tx.now
    usual = (
        settings.session_max_ttl
        if options.remember
        else min(settings.session_short_ttl, settings.session_max_ttl)
    )
    lifetime = options.lifetime or usual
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
