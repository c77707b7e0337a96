"""Ask for a passkey and check its answer: at a sign-in, as a second step, or from someone who is signed in.

Add a passkey to one's own account.

List, rename and remove passkeys.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

from authapp.domain import ids, limits, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.endings import Cause
from authapp.domain.text import clean_name
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal, invalid
from authapp.flows.account import credentials
from authapp.flows.core import Authentication, Services, Transaction, begin, has_second_factor
from authapp.flows.operator.administer import Operator, working_on
from authapp.flows.sign_in import pipeline
from authapp.methods import recovery_codes
from authapp.methods.passkeys import challenges, messages, store
from authapp.methods.passkeys.challenges import Purpose
from authapp.methods.passkeys.messages import Assertion, NewCredential, Options, encode
from authapp.methods.passkeys.store import Passkey

if TYPE_CHECKING:
    from authapp.methods.passkeys.webauthn import Report

AMR = ("passkey",)
_ABOVE_ANY_COUNT = 2**32


def ask_at_sign_in(services: Services) -> Options:
    """It takes no email address and reads nothing, so it shows nothing of which accounts exist."""
    return messages.for_using(services.settings, challenges.issue(services, Purpose.SIGN_IN))


def ask_as_second_step(services: Services, mfa_token: str) -> Options:
    user, _ = pipeline.waiting_sign_in(services, mfa_token)
    if not user:
        raise Refusal("mfa_token_invalid")
    return _ask_of(services, user.id, challenges.issue(services, Purpose.SECOND_STEP, user.id))


def ask_to_confirm(services: Services, identity: Identity) -> Options:
    return _ask_of(
        services, identity.user_id, challenges.issue(services, Purpose.CONFIRM, identity.session_id)
    )


def _ask_of(services: Services, user_id: str, challenge: bytes) -> Options:
    with services.database.read() as connection:
        asked = messages.for_using(services.settings, challenge, store.of_user(connection, user_id))
    if not asked["allowCredentials"]:
        raise Refusal("mfa_not_set_up", "This account has no passkey for this site.")
    return asked


class Attempt:
    """One answer. Making it reads the answer and opens its challenge, which needs no database."""

    def __init__(self, services: Services, text: str, purpose: Purpose, subject: str = "") -> None:
        assertion = Assertion.parse(text)
        from authapp.methods.passkeys import webauthn

        self._answer, self._purpose = webauthn.Authentication(assertion), purpose
        self._challenge = challenges.open_sealed(services, self._answer.report.challenge, purpose, subject)
        # Someone who is signed in gets no 401, which a client would take for a sign-out.
        self._status = 403 if purpose is Purpose.CONFIRM else None

    def settle(self, tx: Transaction, user_id: str | None = None) -> Authentication:
        """`user_id` is whose passkey it has to be, where that is known."""
        report = self._answer.report
        if not (passkey := store.by_credential_id(tx.connection, report.credential_id)):
            raise self._unknown(tx)
        if user_id not in (None, passkey.user_id):
            raise self._refusal("It belongs to another account.")
        if not (user := users.by_id(tx.connection, passkey.user_id, lock=True)):
            raise self._refusal("Its account was deleted.")
        if fault := self._fault(tx, passkey):
            raise self._failed(tx, user, fault)
        challenges.spend(tx, self._challenge)
        # After the spending, or this very answer would work once the passkey has been used as a second step.
        if self._purpose is Purpose.SIGN_IN and passkey.second_step_only:
            reason = (
                "The password was reset. Sign in with the new one, and use this passkey as the second step."
            )
            raise self._failed(tx, user, reason)
        if not _note_use(tx, passkey, report):
            raise self._failed(tx, user, "Its counter has not risen, so it may have been copied.")
        return Authentication(user, AMR, is_two_factors=True)

    def _fault(self, tx: Transaction, passkey: Passkey) -> str | None:
        from authapp.methods.passkeys.webauthn import Rejected

        is_first_step, handle = self._purpose is Purpose.SIGN_IN, self._answer.user_handle
        if passkey.rp_id != tx.services.settings.passkey_rp_id:
            return "It is for another domain."
        try:
            self._answer.check(tx.services.settings, passkey.public_key)
        except Rejected as rejected:
            return str(rejected)
        # Only an authenticator that was told which passkeys will do may leave the handle out.
        if is_first_step and not handle:
            return (
                "Its answer has no user handle, which says whose it is. "
                "Sign in another way, and use this passkey as the second step."
            )
        if handle and handle != store.user_handle(passkey.user_id):
            return "It names another account than its own."
        return None

    def _unknown(self, tx: Transaction) -> Refusal:
        # Browsers delete a passkey that is reported unknown, and one that names nobody here may be another app's.
        if users.by_id(tx.connection, self._answer.user_handle.hex()):
            details = {"credential_id": encode(self._answer.report.credential_id)}
            return Refusal("passkey_unknown", status=self._status, details=details)
        return self._refusal("No account here has it.")

    def _failed(self, tx: Transaction, user: User, reason: str) -> Refusal:
        # A signature cannot be guessed, so attempts need no limit. The history does.
        bucket = limits.REFUSED_PASSKEYS_PER_ACCOUNT.of(user.id)
        if tx.services.limiter.use_if_free(tx.connection, [bucket], tx.now):
            is_signed_in = self._purpose is Purpose.CONFIRM
            kind = EventKind.CONFIRMATION_FAILED if is_signed_in else EventKind.SIGN_IN_FAILED
            tx.record(kind, user.id, detail="passkey")
        return tx.after_commit(self._refusal(reason))

    def _refusal(self, reason: str) -> Refusal:
        return Refusal("passkey_invalid", f"That passkey was not accepted. {reason}", status=self._status)


def _note_use(tx: Transaction, passkey: Passkey, report: "Report") -> bool:
    # Many passkeys always count 0, and the copies of a synced one each count for themselves.
    must_rise = not (passkey.can_sync or report.can_sync)
    return store.note_use(
        tx.connection,
        passkey,
        count_below=max(report.sign_count, 1) if must_rise else _ABOVE_ANY_COUNT,
        sign_count=report.sign_count,
        can_sync=report.can_sync,
        synced=report.synced,
        last_used_at=tx.now,
    )


MAX_PER_USER = 20
_TRANSPORTS = ("ble", "hybrid", "internal", "nfc", "smart-card", "usb")


def start(services: Services, client: Client, identity: Identity, name: str | None) -> Options:
    """It refuses what `finish` would, before the device has made a passkey for nothing."""
    clean_name(name)
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        challenge = challenges.issue(services, Purpose.ADD, identity.session_id)
        return messages.for_creating(services.settings, challenge, user, _held_if_room(tx, user))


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
        credentials.note_way_in_added(tx, user, "a passkey", name)
        return passkey, recovery_codes.issue(tx.connection, user.id) if is_first_factor else ()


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


def of_user(services: Services, user_id: str) -> list[Passkey]:
    with services.database.read() as connection:
        return store.of_user(connection, user_id)


def one_of_user(services: Services, user_id: str, passkey_id: str) -> Passkey:
    with services.database.read() as connection:
        return store.one_of_user(connection, user_id, passkey_id)


def rename(services: Services, client: Client, identity: Identity, passkey_id: str, name: str) -> Passkey:
    if not (cleaned := clean_name(name)):
        raise invalid("name", "Give it a name.")
    with begin(services, client) as tx:
        user, _ = tx.signed_in(identity)
        passkey = store.one_of_user(tx.connection, user.id, passkey_id)
        store.rename(tx.connection, passkey.id, cleaned)
        return replace(passkey, name=cleaned)


def remove_own(services: Services, client: Client, identity: Identity, passkey_id: str) -> None:
    with credentials.removing_way_in(services, client, identity) as (tx, user):
        _remove(tx, user, passkey_id)
        credentials.refuse_if_second_factor_required(tx, user)


def remove_as_operator(services: Services, operator: Operator, user_id: str, passkey_id: str) -> None:
    """Even the last way in, since a stolen passkey has to go. Its owner then chooses a password by mail."""
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, user):
        _remove(tx, user, passkey_id)


def _remove(tx: Transaction, user: User, passkey_id: str) -> None:
    passkey = store.one_of_user(tx.connection, user.id, passkey_id)
    with credentials.removing_second_factor(tx, user):
        store.remove(tx.connection, passkey.id)
    credentials.note_way_in_removed(tx, user, "a passkey", passkey.name)
