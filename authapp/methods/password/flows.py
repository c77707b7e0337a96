"""Check a password, create an account with one, and change, add, remove or reset it."""

import time
from collections.abc import Callable
from functools import partial

import sqlalchemy as sa

from authapp.domain import devices, limits, usernames, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import MAX_EMAIL_LENGTH, folded, folded_email
from authapp.domain.endings import Cause
from authapp.domain.limits import Bucket
from authapp.domain.passwords import policy
from authapp.domain.tokens.access import Identity
from authapp.domain.tokens.one_time import Purpose
from authapp.domain.usernames.spelling import is_email, key_of
from authapp.domain.users import User
from authapp.errors import Refusal, invalid
from authapp.flows.account import credentials, links, squatting
from authapp.flows.account.invitations import accept
from authapp.flows.core import Authentication, Check, Services, Transaction, begin, require_recent_sign_in
from authapp.flows.sessions.grants import Grant, active_user
from authapp.flows.sign_in import pipeline
from authapp.flows.sign_in import register as new_account
from authapp.flows.sign_in.pipeline import SessionOptions
from authapp.infra import clock

_AMR = ("pwd",)
# Queueing a message takes long enough to be timed from outside, so every answer is held back for longer.
LEAST_SECONDS = 0.05


def check_at_sign_in(services: Services, client: Client, typed: str, password: str) -> Check:
    """Hash the password now, outside the transaction, and return the part of the check that runs inside it.

    `typed` is an email address or a username.
    """
    subject = _subject_of(services, typed)
    policy.refuse_if_too_long(password, "password")
    with services.database.read() as connection:
        hashed_for = _user_meant(connection, typed)
        # A username shares its account's counts. But nothing signs in to an unfinished account, and shared counts
        # would tell whoever registered it that the email address had been free.
        if hashed_for and not is_email(typed) and not new_account.is_unfinished(services, hashed_for):
            subject = hashed_for.email
        known = devices.is_known(connection, hashed_for.id if hashed_for else "", client)
        buckets = _account_buckets(subject, client, known=known)
        if not known:
            buckets.append(limits.PASSWORDS_PER_IP.of(limits.network_of(client.ip)))
        services.limiter.check(connection, buckets, clock.now())
    owner = hashed_for.id if hashed_for and known else None
    verdict = services.passwords.verify(
        password, hashed_for.password_hash if hashed_for else None, owner=owner
    )

    def settle(tx: Transaction) -> Authentication:
        def as_wrong() -> Refusal:
            services.limiter.count(tx.connection, buckets, tx.now)
            return _wrong_password(services)

        user = _user_meant(tx.connection, typed, lock=True)
        services.limiter.lock_and_check(tx.connection, buckets, tx.now)
        # The password may have been changed while bcrypt ran.
        if not (verdict.correct and user and _same_password(user, hashed_for)):
            cause = "unknown_email" if not user else "password" if user.is_active else "disabled"
            tx.record(EventKind.SIGN_IN_FAILED, user.id if user else None, detail=cause)
            raise tx.after_commit(as_wrong())
        if verdict.better_hash and user.is_active:
            users.update(tx.connection, user.id, password_hash=verdict.better_hash)
        return Authentication(user, _AMR, as_wrong=as_wrong)

    return settle


def _subject_of(services: Services, typed: str) -> str:
    """What limits count a typed email address or username under, in any spelling. Text that is neither is refused."""
    if is_email(typed) or not services.settings.usernames:
        return folded_email(typed)
    if len(typed.strip()) > MAX_EMAIL_LENGTH:
        raise invalid("email", f"Use at most {MAX_EMAIL_LENGTH} characters.")
    if not typed.strip():
        raise invalid("email", "Enter a username or an email address.")
    return key_of(typed.strip())


def _user_meant(connection: sa.Connection, typed: str, *, lock: bool = False) -> User | None:
    find = users.by_email if is_email(typed) else usernames.find_user
    return find(connection, typed, lock=lock)


def check_while_signed_in(services: Services, identity: Identity, password: str, field: str) -> Check:
    """Check the password of someone who is signed in, in the same two parts. A refusal is about `field`."""
    policy.refuse_if_too_long(password, field)
    # Counted by session, so that a thief who holds one cannot use up the owner's attempts.
    buckets = [limits.CONFIRMATIONS_PER_SESSION.of(identity.session_id)]
    with services.database.read() as connection:
        services.limiter.check(connection, buckets, clock.now())
        hashed_for = users.by_id(connection, identity.user_id)
    stored = hashed_for.password_hash if hashed_for else None
    verdict = services.passwords.verify(password, stored, owner=identity.user_id)

    def settle(tx: Transaction) -> Authentication:
        user = users.by_id(tx.connection, identity.user_id, lock=True)
        services.limiter.lock_and_check(tx.connection, buckets, tx.now)
        if verdict.correct and user and _same_password(user, hashed_for):
            return Authentication(user, _AMR)
        pipeline.note_failure(tx, buckets, EventKind.CONFIRMATION_FAILED, user, "password")
        message = "That is not your current password."
        # Not 401, which a client would take for a sign-out.
        raise tx.after_commit(Refusal("invalid_credentials", message, status=403, fields={field: message}))

    return settle


def _account_buckets(email: str, client: Client, *, known: bool) -> list[Bucket]:
    """The buckets that guard one account, whether or not it exists and however its email address is spelt."""
    email = folded(email)
    if known:
        # A browser that has signed in before has a bucket of its own, which strangers cannot fill.
        return [limits.PASSWORDS_PER_KNOWN_BROWSER.of(email, client.device_digest or "")]
    network = limits.network_of(client.ip)
    return [
        limits.PASSWORDS_PER_ACCOUNT_AND_IP.of(email, network),
        limits.PASSWORDS_PER_ACCOUNT.of(email),
    ]


def _wrong_password(services: Services) -> Refusal:
    settings = services.settings
    message = f"The {'username, ' if settings.usernames else ''}email address or password is not right"
    if settings.require_email_verification:
        message += (
            ", or the email address is not confirmed yet. If your account is new, open the link we sent you"
        )
    return Refusal("invalid_credentials", f"{message}.")


def _same_password(user: User, earlier: User | None) -> bool:
    return earlier is not None and (user.id, user.password_version) == (earlier.id, earlier.password_version)


def register(
    services: Services,
    client: Client,
    email: str,
    password: str,
    name: str | None,
    options: SessionOptions,
    username: str | None = None,
) -> Grant | None:
    way_in = partial(_way_in, services, password, username)
    return new_account.register(services, client, email, name, options, way_in, username=username)


def accept_invitation(
    services: Services,
    client: Client,
    token: str,
    password: str,
    name: str | None,
    options: SessionOptions,
    username: str | None = None,
) -> Grant:
    way_in = partial(_way_in, services, password, username)
    return accept(services, client, token, name, options, way_in, username=username)


def _way_in(
    services: Services, password: str, username: str | None, email: str
) -> Callable[[Transaction, User], Authentication]:
    """Judge and hash a new account's password, and return the step that stores it."""

    def attach(tx: Transaction, user: User) -> Authentication:
        users.update(tx.connection, user.id, password_hash=password_hash)
        return Authentication(user, _AMR)

    app_name, username = services.settings.app_name, new_account.username_for_new_account(services, username)
    policy.refuse_if_weak(password, "password", email=email, app_name=app_name, username=username)
    password_hash = services.passwords.hash(password)
    return attach


def _refuse_if_weak(services: Services, user: User, new: str) -> None:
    app_name = services.settings.app_name
    policy.refuse_if_weak(new, "new_password", email=user.email, app_name=app_name, username=user.username)


def change_password(services: Services, client: Client, identity: Identity, current: str, new: str) -> None:
    _refuse_if_weak(services, active_user(services, identity), new)
    check = check_while_signed_in(services, identity, current, "current_password")
    # Hashed even after a wrong password: were it not, the time taken would tell what a 429 hides.
    password_hash = services.passwords.hash(new, owner=identity.user_id)
    with begin(services, client) as tx:
        user, session = tx.signed_in(identity)
        check(tx)
        users.set_password(tx.connection, user, password_hash)
        tx.record(EventKind.PASSWORD_CHANGED, user.id, session=session)
        tx.send_mail("password_changed", user)
        tx.end(Cause.PASSWORD_CHANGED, user, keep_session=session.id, keep_browser=session.device_digest)


def is_set(services: Services, user_id: str) -> bool:
    with services.database.read() as connection:
        user = users.by_id(connection, user_id)
    return bool(user and user.password_hash)


def add(services: Services, client: Client, identity: Identity, new: str) -> None:
    """Give a password to an account that has none. A recent sign-in takes the place of the old one."""
    # Both are asked again under the lock. Here they spare the hash.
    require_recent_sign_in(identity.auth_time, services.settings.reauth_window, clock.now())
    if is_set(services, identity.user_id):
        raise Refusal("password_already_set")
    _refuse_if_weak(services, active_user(services, identity), new)
    password_hash = services.passwords.hash(new, owner=identity.user_id)
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        if user.password_hash:
            raise Refusal("password_already_set")
        replace_hash(tx, user, password_hash)
        credentials.note_way_in_added(tx, user, "a password")


def remove(services: Services, client: Client, identity: Identity) -> None:
    with credentials.removing_way_in(services, client, identity) as (tx, user):
        if user.password_hash:
            replace_hash(tx, user, None)
            credentials.note_way_in_removed(tx, user, "a password")


def replace_hash(tx: Transaction, user: User, password_hash: str | None) -> None:
    users.set_password(tx.connection, user, password_hash)
    tx.end(Cause.PASSWORD_ADDED_OR_REMOVED, user)


def request_reset(services: Services, client: Client, typed: str) -> None:
    """Mail a reset link to the account that an email address or a username means.

    Earlier links stay good, so a stranger cannot spoil the one that the owner is about to open.
    """
    subject, answer_at = _subject_of(services, typed), time.monotonic() + LEAST_SECONDS
    with begin(services, client) as tx:
        user = _user_meant(tx.connection, typed, lock=True)
        tx.use_limits(*links.mail_buckets(tx, Purpose.RESET_PASSWORD, subject))
        tx.record(EventKind.PASSWORD_RESET_REQUESTED, user.id if user else None)
        # The mailbox has one count for both names. It never answers 429, which would tell that they go together.
        if (
            user
            and user.is_active
            and tx.use_limit_if_free(limits.MAIL_PER_RECIPIENT.of("resets", user.email))
        ):
            tx.send_mail("reset_password", user, link=links.new_link(tx, Purpose.RESET_PASSWORD, user))
    time.sleep(max(0, answer_at - time.monotonic()))


def reset_password(services: Services, client: Client, token: str, new: str) -> None:
    """Choose a new password through a mailed link. It signs nobody in, so the second factor still applies."""
    owner = links.owner_of_link(services, Purpose.RESET_PASSWORD, token)
    _refuse_if_weak(services, owner, new)
    password_hash = services.passwords.hash(new, owner=owner.id)
    with begin(services, client) as tx:
        user, _ = links.open_token(tx, Purpose.RESET_PASSWORD, token)
        squatting.hand_over(tx, user, replacing="password")
        users.set_password(tx.connection, user, password_hash)
        user = tx.update_user(user, email_verified=True)
        tx.record(EventKind.PASSWORD_RESET, user.id)
        tx.send_mail("password_changed", user)
        # The browser does not become a known one: reading the mail earns no extra guesses at the code.
        tx.end(Cause.PASSWORD_RESET, user, keep_browser=client.device_digest)
        _forget_guesses(tx, user)


def _forget_guesses(tx: Transaction, user: User) -> None:
    """Empty the counts of wrong passwords, which lets back in an owner whom guesses have locked out."""
    limiter, client = tx.services.limiter, tx.client
    # Look-alike accounts share these counts, and one must not buy more guesses at the plainly spelt one.
    if not users.exists(tx.connection, folded(user.email), other_than=user.id):
        limiter.empty(tx.connection, _account_buckets(user.email, client, known=False))
    limiter.empty(tx.connection, _account_buckets(user.email, client, known=True))
