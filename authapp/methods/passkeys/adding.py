"""Add a passkey to one's own account."""

from authapp.domain import ids
from authapp.domain.devices import Client
from authapp.domain.endings import Cause
from authapp.domain.text import clean_name
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.account import ways_in
from authapp.flows.services import Services
from authapp.flows.sign_in.method import has_second_factor
from authapp.flows.transaction import Transaction, begin
from authapp.methods.passkeys import challenges, options, store
from authapp.methods.passkeys.challenges import Purpose
from authapp.methods.passkeys.credentials import NewCredential
from authapp.methods.passkeys.options import Options
from authapp.methods.passkeys.store import Passkey
from authapp.methods.recovery_codes import codes

MAX_PER_USER = 20
_TRANSPORTS = ("ble", "hybrid", "internal", "nfc", "smart-card", "usb")


def start(services: Services, client: Client, identity: Identity, name: str | None) -> Options:
    """It refuses what `finish` would, before the device has made a passkey for nothing."""
    clean_name(name)
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        challenge = challenges.issue(services, Purpose.ADD, identity.session_id)
        return options.for_creating(services.settings, challenge, user, _held_if_room(tx, user))


def finish(
    services: Services, client: Client, identity: Identity, text: str, name: str | None
) -> tuple[Passkey, tuple[str, ...]]:
    """Also returns recovery codes, if this is the account's first second factor."""
    name = clean_name(name) or client.device.label
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        _held_if_room(tx, user)
        passkey = _checked(tx, identity, NewCredential.parse(text), name)
        is_first_factor = not has_second_factor(services.methods, tx.connection, user.id)
        if not store.add(tx.connection, passkey):
            raise Refusal("passkey_exists")
        # A waiting sign-in that was offered a second factor to set up could otherwise go round this one.
        tx.end(Cause.SECOND_FACTOR_CHANGED, user)
        ways_in.note_added(tx, user, "a passkey", name)
        return passkey, codes.issue(tx.connection, user.id) if is_first_factor else ()


def _held_if_room(tx: Transaction, user: User) -> list[Passkey]:
    if len(held := store.of_user(tx.connection, user.id)) >= MAX_PER_USER:
        raise Refusal(
            "too_many_passkeys", f"An account has at most {MAX_PER_USER} passkeys. Remove one first."
        )
    return held


def _checked(tx: Transaction, identity: Identity, credential: NewCredential, name: str) -> Passkey:
    from authapp.methods.passkeys import webauthn

    registration = webauthn.Registration(credential)
    report, settings = registration.report, tx.services.settings
    challenge = challenges.open_sealed(tx.services, report.challenge, Purpose.ADD, identity.session_id)
    try:
        registration.check(settings)
    except webauthn.Rejected as rejected:
        raise Refusal("passkey_invalid", f"That passkey was not added. {rejected}", status=403) from None
    challenges.spend(tx, challenge)
    return Passkey(
        id=ids.new_id(),
        user_id=identity.user_id,
        rp_id=settings.passkey_rp_id,
        credential_id=report.credential_id,
        public_key=registration.public_key,
        transports=",".join(each for each in _TRANSPORTS if each in (credential.response.transports or ())),
        sign_count=report.sign_count,
        can_sync=report.can_sync,
        synced=report.synced,
        second_step_only=False,
        name=name,
        created_at=tx.now,
    )
