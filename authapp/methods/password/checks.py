"""Check a password, at a sign-in or from someone who is signed in."""

from authapp.domain import devices, limits, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import folded, folded_email
from authapp.domain.limits import Bucket
from authapp.domain.passwords import policy
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.services import Services
from authapp.flows.sign_in import attempts
from authapp.flows.sign_in.method import Check, Proof
from authapp.flows.transaction import Transaction
from authapp.infra import clock

AMR = ("pwd",)


def at_sign_in(services: Services, client: Client, email: str, password: str) -> Check:
    mailbox = folded_email(email)
    policy.refuse_if_too_long(password, "password")
    with services.database.read() as connection:
        hashed_for = users.by_email(connection, email)
        known = devices.is_known(connection, hashed_for.id if hashed_for else "", client)
        buckets = _password_buckets(mailbox, client, known=known)
        services.limiter.check(connection, buckets, clock.now())
    owner = hashed_for.id if hashed_for and known else None
    verdict = services.passwords.verify(
        password, hashed_for.password_hash if hashed_for else None, owner=owner
    )

    def settle(tx: Transaction) -> Proof:
        def as_wrong() -> Refusal:
            services.limiter.count(tx.connection, buckets, tx.now)
            return _wrong_password(services)

        user = users.by_email(tx.connection, email, lock=True)
        services.limiter.lock_and_check(tx.connection, buckets, tx.now)
        # The password may have been changed while bcrypt ran.
        if not (verdict.correct and user and _same_password(user, hashed_for)):
            tx.record(EventKind.SIGN_IN_FAILED, user.id if user else None, detail=_failure(user))
            raise tx.after_commit(as_wrong())
        if verdict.better_hash and user.is_active:
            users.update(tx.connection, user.id, password_hash=verdict.better_hash)
        return Proof(user, AMR, as_wrong=as_wrong)

    return settle


def while_signed_in(services: Services, identity: Identity, password: str, field: str) -> Check:
    policy.refuse_if_too_long(password, field)
    # Counted by session, so that a thief who holds one cannot use up the owner's attempts.
    buckets = [limits.CONFIRMATIONS_PER_SESSION.of(identity.session_id)]
    with services.database.read() as connection:
        services.limiter.check(connection, buckets, clock.now())
        hashed_for = users.by_id(connection, identity.user_id)
    stored = hashed_for.password_hash if hashed_for else None
    verdict = services.passwords.verify(password, stored, owner=identity.user_id)

    def settle(tx: Transaction) -> Proof:
        user = users.by_id(tx.connection, identity.user_id, lock=True)
        services.limiter.lock_and_check(tx.connection, buckets, tx.now)
        if verdict.correct and user and _same_password(user, hashed_for):
            return Proof(user, AMR)
        attempts.failed(tx, buckets, EventKind.CONFIRMATION_FAILED, user, "password")
        message = "That is not your current password."
        # Not 401, which a client would take for a sign-out.
        raise tx.after_commit(Refusal("invalid_credentials", message, status=403, fields={field: message}))

    return settle


def password_buckets(email: str, client: Client, *, known: bool) -> list[Bucket]:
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
    if not services.settings.require_email_verification:
        return Refusal("invalid_credentials")
    return Refusal(
        "invalid_credentials",
        "The email address or password is not right, or the email address is not confirmed yet. "
        "If your account is new, open the link we sent you.",
    )


def _password_buckets(email: str, client: Client, *, known: bool) -> list[Bucket]:
    buckets = password_buckets(email, client, known=known)
    return buckets if known else [*buckets, limits.PASSWORDS_PER_IP.of(limits.network_of(client.ip))]


def _same_password(user: User, earlier: User | None) -> bool:
    return earlier is not None and (user.id, user.password_version) == (earlier.id, earlier.password_version)


def _failure(user: User | None) -> str:
    if user is None:
        return "unknown_email"
    return "password" if user.is_active else "disabled"
