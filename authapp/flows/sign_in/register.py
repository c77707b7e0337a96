"""Register one's own account, with any method as its way in."""

from collections.abc import Callable

from authapp.domain import ids, limits, usernames, users
from authapp.domain.announcements import Change
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import clean_email, folded, is_same_mailbox
from authapp.domain.text import clean_name
from authapp.domain.tokens.one_time import Purpose
from authapp.domain.usernames.spelling import clean_username
from authapp.domain.users import User
from authapp.errors import Refusal, invalid
from authapp.flows.account import links, naming, squatting
from authapp.flows.core import Authentication, Services, Transaction, begin
from authapp.flows.sessions.grants import Grant
from authapp.flows.sign_in import pipeline
from authapp.flows.sign_in.pipeline import SessionOptions
from authapp.infra import clock

# A method's part in a registration. Given the email address, it does the slow work, such as hashing, and returns
# the step that gives the new user their way in.
WayIn = Callable[[str], Callable[[Transaction, User], Authentication]]


def register(
    services: Services,
    client: Client,
    email: str,
    name: str | None,
    options: SessionOptions,
    way_in: WayIn,
    *,
    is_verified: bool = False,
    username: str | None = None,
) -> Grant | None:
    """Create the account and sign it in, or return None if its email address has to be verified first.

    None is then also the answer for one that is taken. With `is_verified`, the method vouches that the email address,
    exactly as it is spelt, is this person's.
    """
    settings = services.settings
    if not settings.allow_registration:
        raise Refusal("registration_closed")
    typed, email, name, options = email, clean_email(email), clean_name(name), options.cleaned()
    username = username_for_new_account(services, username)
    is_verified = is_verified and is_same_mailbox(typed, email)
    must_verify = settings.require_email_verification and not is_verified
    bucket = limits.REGISTRATIONS_PER_IP.of(limits.network_of(client.ip))
    with services.database.read() as connection:
        services.limiter.check(connection, [bucket], clock.now())
    if username:
        _refuse_if_username_is_taken(services, client, username, email, bucket)
    services.host_app.check_registration(email, name)
    attach = way_in(email)

    with begin(services, client) as tx:
        user = User(ids.new_id(), email, name, (), True, is_verified, tx.now, username=username)
        owner = _add_or_find_owner(tx, user, typed)
        if username and must_verify:
            naming.hold(tx, username, user, owner)
        elif username and not owner:
            naming.give(tx, user.id, username)
        tx.use_limits(bucket)
        if must_verify:
            tx.use_limits(*links.mail_buckets(tx, Purpose.VERIFY_EMAIL, folded(email)))
        if owner:
            _turn_away(tx, owner, by_mail=must_verify)
            return None
        authentication = attach(tx, user)
        tx.record(EventKind.REGISTERED, user.id)
        tx.announce(Change.USER_REGISTERED, user)
        if must_verify:
            links.send_verification(tx, user)
            return None
        if not is_verified:
            # Limited, because an email address can be registered, deleted and registered again without end.
            links.send_verification_unless_limited(tx, user)
        return pipeline.admit(tx, authentication, options)


def username_for_new_account(services: Services, typed: str | None) -> str | None:
    """Check the username that came with a form. One that has no such field, as in an older theme, gives none."""
    if typed is None or not services.settings.usernames:
        return None
    if not (username := clean_username(typed)):
        raise invalid("username", "Choose a username.")
    return username


def _refuse_if_username_is_taken(
    services: Services, client: Client, username: str, email: str, bucket: limits.Bucket
) -> None:
    """Refuse before the email address is looked at, so that the answer says nothing of it. The attempt counts."""
    with begin(services, client) as tx:
        if usernames.is_taken(tx.connection, username, tx.now, held_by=naming.registrant(tx, email)):
            tx.use_limits(bucket)
            raise tx.after_commit(naming.taken())


def is_unfinished(services: Services, user: User) -> bool:
    """Whether the account has waited for its verification link ever since it was registered."""
    is_waiting = services.settings.require_email_verification and not user.email_verified
    return is_waiting and user.is_active and not user.last_sign_in_at


def repeat(tx: Transaction, user: User) -> None:
    """Send the verification link again, within the limits that a taken email address meets, so the two look alike."""
    tx.use_limits(limits.REGISTRATIONS_PER_IP.of(limits.network_of(tx.client.ip)))
    tx.use_limits(*links.mail_buckets(tx, Purpose.VERIFY_EMAIL, folded(user.email)))
    links.send_verification(tx, user)


def _add_or_find_owner(tx: Transaction, user: User, typed: str) -> User | None:
    # Someone may take the email address, or give it up, between the two statements.
    while not (owner := users.by_email(tx.connection, typed, lock=True)):
        if users.add(tx.connection, user):
            return None
    return owner


def _turn_away(tx: Transaction, owner: User, *, by_mail: bool) -> None:
    """Answer a registration of an email address that is taken: by a refusal, or by mail to its owner."""
    if owner.is_active:
        squatting.note_second_registration(tx, owner)
    if not by_mail:
        refusal = Refusal("email_taken")
        refusal.fields["email"] = refusal.message
        raise tx.after_commit(refusal)
    if owner.is_active:
        # A reset link, never one that verifies: a stranger may have registered the email address, with their password.
        tx.send_mail("already_registered", owner, link=links.new_link(tx, Purpose.RESET_PASSWORD, owner))
