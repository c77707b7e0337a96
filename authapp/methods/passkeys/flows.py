"""Ask for a passkey and check its answer, and add, rename and remove an account's passkeys."""

from dataclasses import asdict, replace

from fido2.utils import websafe_encode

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
from authapp.infra.database.connections import upsert
from authapp.methods import recovery_codes
from authapp.methods.passkeys import store, webauthn
from authapp.methods.passkeys.store import Passkey, Purpose, table
from authapp.methods.passkeys.webauthn import Options

MAX_PER_USER = 20
_ABOVE_ANY_COUNT = 2**32
_TRANSPORTS = ("ble", "hybrid", "internal", "nfc", "smart-card", "usb")


def ask_to_sign_in(services: Services, mfa_token: str | None) -> Options:
    """The options for a sign-in, or with an `mfa_token` for its second step."""
    if not mfa_token:
        # It takes no email address and reads nothing, so it shows nothing of which accounts exist.
        return webauthn.options_to_use(services.settings, store.new_challenge(services, Purpose.SIGN_IN))
    user, _ = pipeline.waiting_sign_in(services, mfa_token)
    if not user:
        raise Refusal("mfa_token_invalid")
    return _ask_of(services, user.id, Purpose.SECOND_STEP, user.id)


def ask_to_confirm(services: Services, identity: Identity) -> Options:
    return _ask_of(services, identity.user_id, Purpose.CONFIRM, identity.session_id)


def _ask_of(services: Services, user_id: str, purpose: Purpose, subject: str) -> Options:
    challenge = store.new_challenge(services, purpose, subject)
    options = webauthn.options_to_use(services.settings, challenge, of_user(services, user_id))
    if not options["allowCredentials"]:
        raise Refusal("mfa_not_set_up", "This account has no passkey for this site.")
    return options


class Attempt:
    """One use of a passkey. Making it reads the answer and opens its challenge, which needs no database."""

    def __init__(self, services: Services, text: str, purpose: Purpose, subject: str = "") -> None:
        self._answer, self._purpose = webauthn.SignedAnswer(text), purpose
        self._challenge = store.open_challenge(services, self._answer.challenge, purpose, subject)
        # Someone who is signed in gets no 401, which a client would take for a sign-out.
        self._status = 403 if purpose is Purpose.CONFIRM else None

    def settle(self, tx: Transaction, user_id: str | None = None) -> Authentication:
        """Accept the answer or refuse it. `user_id` is whose passkey it has to be, where that is known."""
        if not (passkey := store.by_credential_id(tx.connection, self._answer.credential_id)):
            raise self._unknown(tx)
        if user_id not in (None, passkey.user_id):
            raise self._refusal("It belongs to another account.")
        if not (user := users.by_id(tx.connection, passkey.user_id, lock=True)):
            raise self._refusal("Its account was deleted.")
        if fault := self._fault(tx, passkey):
            raise self._failed(tx, user, fault)
        store.spend(tx.connection, self._challenge)
        # After the spending, or this very answer would work once the passkey has been used as a second step.
        if self._purpose is Purpose.SIGN_IN and passkey.second_step_only:
            reason = (
                "The password was reset. Sign in with the new one, and use this passkey as the second step."
            )
            raise self._failed(tx, user, reason)
        if not _note_use(tx, passkey, self._answer):
            raise self._failed(tx, user, "Its counter has not risen, so it may have been copied.")
        return Authentication(user, ("passkey",), is_two_factors=True)

    def _fault(self, tx: Transaction, passkey: Passkey) -> str | None:
        answer, settings = self._answer, tx.services.settings
        if passkey.rp_id != settings.passkey_rp_id:
            return "It is for another domain."
        if fault := answer.fault(settings) or answer.signature_fault(passkey.public_key):
            return fault
        # Only an authenticator that was told which passkeys will do may leave the handle out.
        if self._purpose is Purpose.SIGN_IN and not answer.user_handle:
            return (
                "Its answer has no user handle, which says whose it is. "
                "Sign in another way, and use this passkey as the second step."
            )
        if answer.user_handle and answer.user_handle != store.user_handle(passkey.user_id):
            return "It names another account than its own."
        return None

    def _unknown(self, tx: Transaction) -> Refusal:
        # Browsers delete a passkey that is reported unknown, and one that names nobody here may be another app's.
        if users.by_id(tx.connection, self._answer.user_handle.hex()):
            details = {"credential_id": websafe_encode(self._answer.credential_id)}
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


def _note_use(tx: Transaction, passkey: Passkey, answer: webauthn.Answer) -> bool:
    # Many passkeys always count 0, and the copies of a synced one each count for themselves.
    must_rise = not (passkey.can_sync or answer.can_sync)
    return store.note_use(
        tx.connection,
        passkey,
        count_below=max(answer.sign_count, 1) if must_rise else _ABOVE_ANY_COUNT,
        sign_count=answer.sign_count,
        can_sync=answer.can_sync,
        synced=answer.synced,
        last_used_at=tx.now,
    )


def start_adding(services: Services, client: Client, identity: Identity, name: str | None) -> Options:
    """The options for a new passkey. It refuses what `finish_adding` would, before the device makes one for nothing."""
    clean_name(name)
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        challenge = store.new_challenge(services, Purpose.ADD, identity.session_id)
        return webauthn.options_to_create(services.settings, challenge, user, _held_if_room(tx, user))


def finish_adding(
    services: Services, client: Client, identity: Identity, text: str, name: str | None
) -> tuple[Passkey, tuple[str, ...]]:
    """Add the passkey. Returns it, with recovery codes if it is the account's first second factor."""
    name = clean_name(name) or client.device.label
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        _held_if_room(tx, user)
        passkey = _checked(tx, identity, webauthn.Registration(text), name)
        is_first_factor = not has_second_factor(services.methods, tx.connection, user.id)
        statement = upsert(tx.connection, table).values(asdict(passkey)).on_conflict_do_nothing()
        if not tx.connection.execute(statement.returning(table.c.id)).all():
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


def _checked(tx: Transaction, identity: Identity, answer: webauthn.Registration, name: str) -> Passkey:
    challenge = store.open_challenge(tx.services, answer.challenge, Purpose.ADD, identity.session_id)
    if fault := answer.fault(tx.services.settings):
        raise Refusal("passkey_invalid", f"That passkey was not added. {fault}", status=403)
    store.spend(tx.connection, challenge)
    return Passkey(
        id=ids.new_id(),
        user_id=identity.user_id,
        rp_id=tx.services.settings.passkey_rp_id,
        credential_id=answer.credential_id,
        public_key=answer.public_key,
        transports=",".join(each for each in _TRANSPORTS if each in answer.transports),
        sign_count=answer.sign_count,
        can_sync=answer.can_sync,
        synced=answer.synced,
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
        tx.connection.execute(table.update().where(table.c.id == passkey.id).values(name=cleaned))
        return replace(passkey, name=cleaned)


def remove_own(services: Services, client: Client, identity: Identity, passkey_id: str) -> None:
    with credentials.removing_way_in(services, client, identity) as (tx, user):
        _remove(tx, user, passkey_id)
        credentials.refuse_if_second_factor_required(tx, user)


def remove_as_operator(services: Services, operator: Operator, user_id: str, passkey_id: str) -> None:
    """Remove even the last way in, since a stolen passkey has to go. Its owner then chooses a password by mail."""
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, user):
        _remove(tx, user, passkey_id)


def _remove(tx: Transaction, user: User, passkey_id: str) -> None:
    passkey = store.one_of_user(tx.connection, user.id, passkey_id)
    with credentials.removing_second_factor(tx, user):
        tx.connection.execute(table.delete().where(table.c.id == passkey.id))
    credentials.note_way_in_removed(tx, user, "a passkey", passkey.name)
