"""What every flow is built from: the services, the transaction, and the interface of a sign-in method.

The three share a file because each refers to the others. The methods themselves are in authapp/methods.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import sqlalchemy as sa

from authapp.binding.tickets import Binding
from authapp.domain import audit, devices, endings, invitations, limits, mail, sessions, users, webhooks
from authapp.domain.announcements import Announcement, Change, HostApp
from authapp.domain.audit import Event, EventKind
from authapp.domain.devices import Client
from authapp.domain.endings import Cause
from authapp.domain.limits import Bucket, Limiter
from authapp.domain.mail import Composer
from authapp.domain.passwords.hashing import PasswordHasher
from authapp.domain.sessions import EndReason, Session, revocations
from authapp.domain.sessions.revocations import Blacklist
from authapp.domain.sessions.rotation import Rotation
from authapp.domain.tokens import one_time
from authapp.domain.tokens.access import AccessTokenCodec, Identity
from authapp.domain.tokens.refresh import RefreshTokenCodec
from authapp.domain.users import Profile, User
from authapp.errors import Refusal
from authapp.flows.operator.check import Finding
from authapp.infra import clock
from authapp.infra.database.connections import Condition, Database, lock
from authapp.infra.geoip import GeoIp
from authapp.infra.mail import SmtpTransport
from authapp.infra.vault import SealedColumn, Vault
from authapp.infra.webhooks import Receiver
from authapp.page_session import page_tokens
from authapp.page_session.page_tokens import PageTokenCodec
from authapp.settings import Settings


@dataclass(frozen=True, slots=True, repr=False)
class Services:
    """The long-lived parts of one app, which `create_app` builds once."""

    settings: Settings
    database: Database
    blacklist: Blacklist | None
    access_tokens: AccessTokenCodec
    page_tokens: PageTokenCodec
    refresh_tokens: RefreshTokenCodec
    rotation: Rotation
    binding: Binding
    passwords: PasswordHasher
    limiter: Limiter
    methods: Sequence["Method"]
    vault: Callable[[str], Vault]
    mail_vault: Vault
    reauth_vault: Vault
    webhook_receiver: Receiver | None
    composer: Composer
    mail_transport: SmtpTransport | None
    geoip: GeoIp
    host_app: HostApp


@dataclass(slots=True)
class Transaction:
    """One transaction of a flow, in which its changes commit together with their events, mail and webhooks.

    Lock the user before anything else. One order of locks is what keeps flows from deadlocking.
    """

    services: Services
    connection: sa.Connection
    client: Client
    now: float
    # The operator who is acting, if one is.
    actor: str | None
    # Blacklist entries, which reach Redis after the commit.
    revoked: dict[str, float] = field(default_factory=dict)
    kept_refusal: Refusal | None = None
    # Steps outside the database, which must not happen unless the transaction commits.
    afterwards: list[Callable[[], None]] = field(default_factory=list)
    signals: list[Announcement] = field(default_factory=list)

    def after_commit(self, refusal: Refusal) -> Refusal:
        """Make a refusal commit the changes so far, such as a failed attempt: `raise tx.after_commit(...)`."""
        self.kept_refusal = refusal
        return refusal

    def signed_in(self, identity: Identity, *, lock_session: bool = False) -> tuple[User, Session]:
        """Lock and return the user with their session. Refuse if a sign-out has overtaken this request."""
        user = users.by_id(self.connection, identity.user_id, lock=True)
        session = sessions.by_id(self.connection, identity.session_id, lock=lock_session)
        if not (user and user.is_active and session and session.is_live(self.now)):
            raise Refusal("session_revoked")
        return user, session

    def recently_signed_in(self, identity: Identity) -> User:
        """Lock and return the user, who must have signed in or re-authenticated within REAUTH_WINDOW."""
        user, _ = self.signed_in(identity)
        require_recent_sign_in(identity.auth_time, self.services.settings.reauth_window, self.now)
        return user

    def use_limits(self, *buckets: Bucket) -> None:
        """Count one attempt in each bucket, or refuse if one of them is full."""
        self.services.limiter.use(self.connection, buckets, self.now)

    def use_limit_if_free(self, bucket: Bucket) -> bool:
        """Count one attempt and return True, unless the bucket is full."""
        return self.services.limiter.use_if_free(self.connection, [bucket], self.now)

    def record(
        self,
        kind: EventKind,
        user_id: str | None,
        *,
        session: Session | None = None,
        detail: str | None = None,
    ) -> None:
        """Add an event to the log, with the device and IP address of this request."""
        device = session.device_name if session else self._client_device()
        session_id = session.id if session else None
        event = Event(kind.value, self.now, user_id, session_id, device, self.client.ip, self.actor, detail)
        audit.add(self.connection, [event])

    def record_lasting(self, kind: EventKind, detail: str) -> None:
        """Add an event that outlasts the account that caused it, and so names no user, device or IP address."""
        audit.add(self.connection, [Event(kind.value, self.now, None, actor=self.actor, detail=detail)])

    def announce(self, change: Change, user: Profile, session: Session | None = None) -> None:
        """Tell the app of a change, by signal and webhook, if this transaction commits."""
        if self._is_heard(change):
            self._publish([Announcement(change, user, session)])

    def update_user(self, user: User, **fields: Any) -> User:
        """Store and announce new values of Profile fields, and end what the change ends. Lock the user first."""
        changed = replace(user, **fields)
        # Compared as stored, since in Python a claim of 1 equals one of True.
        if users.as_row(changed) != users.as_row(user):
            users.update(self.connection, user.id, **users.as_columns(fields))
            self.revoked.update(page_tokens.note_change(self.connection, user.id, self.services.settings))
            self.announce(Change.USER_UPDATED, changed)
        for cause in endings.causes_in(user, changed):
            self.end(cause, user)
        return changed

    def end(
        self, cause: Cause, user: User, *, keep_session: str | None = None, keep_browser: str | None = None
    ) -> int:
        """End all that `cause` ends, by the table in domain/endings.py. Returns how many sessions that was."""
        ends = endings.RULES[cause]
        if user.is_admin and ends.sessions:
            # Wait for any action that they are taking as an administrator. A later one will be refused.
            lock(self.connection, "administrators")
        self.end_unfinished(cause, user.id)
        if ends.known_browsers:
            devices.forget_all_but(self.connection, user.id, keep_browser)
        if ends.invitations_sent:
            self._withdraw(invitations.sent_by(user.id, self.now))
        if ends.invitation_received:
            for email in {user.email, *self._withdraw(invitations.refused_for(self.connection, user.email))}:
                audit.forget_invited(self.connection, email)
                mail.remove_invitations(self.connection, self.services.mail_vault, email)
        if not ends.sessions:
            return 0
        return self.end_sessions(sessions.of_user(user.id, other_than=keep_session), ends.sessions)

    def end_unfinished(self, cause: Cause, user_id: str | None) -> None:
        """End the set-ups, links and waiting sign-ins that `cause` ends: one user's, or with no id everyone's."""
        ends = endings.RULES[cause]
        if ends.set_up:
            for method in self.services.methods:
                method.cancel_set_up(self.connection, user_id)
        one_time.discard(self.connection, user_id, [each for each in one_time.Purpose if getattr(ends, each)])

    def end_sessions(self, condition: Condition, reason: EndReason) -> int:
        """End the sessions that meet `condition`, and return how many that was.

        The condition is used again afterwards, so it must not depend on whether a session has ended.
        """
        # Expiry is the one reason that ends sessions which are already over.
        ending = condition if reason is EndReason.EXPIRED else condition & sessions.may_be_live(self.now)
        ended = sessions.end(self.connection, ending, reason, self.now)
        self._note_endings(ended)
        if self.services.blacklist:
            # Earlier revocations too: the request that made one may have died before it told Redis.
            earlier = condition & revocations.ended_lately(self.now)
            self.revoked.update(revocations.of_sessions(self.connection, earlier))
        return len(ended)

    def replace_sessions_in_browser(self, device_digest: str) -> list[Session]:
        """End and return the sessions of a browser that is signing in again."""
        ended = sessions.end_in_browser(self.connection, device_digest, self.now)
        self._note_endings(ended)
        if self.services.blacklist:
            # Not every earlier revocation, or each sign-in in one browser would cost more than the last.
            self.revoked.update(revocations.uncopied_in_browser(self.connection, device_digest))
        return ended

    def send_mail(self, template: str, user: User, *, to: str | None = None, **context: str | None) -> None:
        """Queue a message to the user, which says where the request came from, or that an operator made it."""
        if not user.email_verified and "link" not in context:
            # Anyone can register someone else's email address, and then set off alerts.
            bucket = limits.ALERTS_PER_UNCONFIRMED_RECIPIENT.of(user.email, template)
            if not self.use_limit_if_free(bucket):
                return
        # An operator's device and IP address, or their backend's, are not the owner's business.
        facts: dict[str, str | None] = {"by_admin": "yes"} if self.actor else self.device_and_place()
        if not user.password_hash:
            facts["passwordless"] = "yes"
        vault, recipient = self.services.mail_vault, to or user.email
        mail.add(self.connection, vault, template, recipient, facts | context, user_id=user.id, now=self.now)

    def device_and_place(self) -> dict[str, str | None]:
        """The request's device and place, as variables for a message."""
        ip = self.client.ip
        place = self.services.geoip.locate(ip)
        return {"device": self._client_device(), "place": f"{place} ({ip})" if place else ip}

    def _withdraw(self, condition: Condition) -> list[str]:
        """Remove invitations, and return their email addresses."""
        emails = [each.email for each in invitations.remove(self.connection, condition)]
        for email in emails:
            self.record_lasting(EventKind.INVITATION_WITHDRAWN, email)
        return emails

    def _note_endings(self, ended: Sequence[Session]) -> None:
        self.revoked.update(revocations.add(self.connection, ended, self.now))
        audit.add(self.connection, [self._event_of_ending(session) for session in ended])
        if ended and self._is_heard(Change.SESSION_ENDED):
            owners = users.by_ids(self.connection, {session.user_id for session in ended})
            self._publish([Announcement(Change.SESSION_ENDED, owners[each.user_id], each) for each in ended])

    def _is_heard(self, change: Change) -> bool:
        """Whether anything listens for this kind of change."""
        return bool(self.services.webhook_receiver) or self.services.host_app.listens_for(change)

    def _publish(self, announcements: Sequence[Announcement]) -> None:
        """Queue webhooks now, and keep the signals for after the commit."""
        self.signals.extend(announcements)
        if self.services.webhook_receiver:
            webhooks.add(self.connection, self.services.mail_vault, announcements, self.now)

    def _client_device(self) -> str | None:
        is_request = self.client.ip or self.client.user_agent
        return self.client.device.label if is_request else None

    def _event_of_ending(self, session: Session) -> Event:
        return Event(
            kind=EventKind.SESSION_ENDED.value,
            occurred_at=session.ended_at or self.now,
            user_id=session.user_id,
            session_id=session.id,
            device=session.device_name,
            ip=session.ip,
            actor=self.actor,
            detail=session.end_reason,
        )


@contextmanager
def begin(
    services: Services, client: Client, *, actor: str | None = None, now: float | None = None
) -> Iterator[Transaction]:
    """Run a transaction. Once it has committed, tell Redis, take the steps in `afterwards`, and send the signals."""
    with services.database.transaction() as connection:
        tx = Transaction(services, connection, client, now or clock.now(), actor)
        try:
            yield tx
        except Refusal as refusal:
            if refusal is not tx.kept_refusal:
                raise
    try:
        if services.blacklist and tx.revoked:
            services.blacklist.add(tx.revoked)
        for step in tx.afterwards:
            step()
    finally:
        services.host_app.send_signals(tx.signals)
    if tx.kept_refusal:
        raise tx.kept_refusal


def require_recent_sign_in(auth_time: float, window: int, now: float) -> None:
    if now - auth_time > window:
        raise Refusal("reauthentication_required")


# What a form or a JSON body sent.
Fields = Mapping[str, str]


@dataclass(frozen=True, slots=True, repr=False)
class Authentication:
    """A method's finding that a request is from this user, whose row it has locked."""

    user: User
    # The values for the token's `amr` claim.
    amr: tuple[str, ...]
    is_two_factors: bool = False
    # Counts and answers the attempt as a wrong one, where the true reason would tell a guesser too much.
    as_wrong: Callable[[], Refusal] | None = None
    # Set by a second step that also set the factor up.
    recovery_codes: tuple[str, ...] = ()


# The part of a check that runs in the pipeline's transaction. It refuses an attempt that is wrong.
Check = Callable[[Transaction], Authentication]


@dataclass(frozen=True, slots=True, repr=False)
class Offer:
    """A second factor that someone is asked to set up while signing in, under REQUIRE_MFA."""

    # Kept with the waiting sign-in, so it has to be sealed.
    state: str
    instructions: str


class Method(ABC):
    """A way to show who you are, such as a password or a passkey, as the flows see it."""

    # Names its folder under templates/methods.
    name: str
    # The field whose presence in a form means that this method is being tried.
    field: str
    # How a sentence names it, as in "Use a passkey".
    in_words = "another method"

    # It can begin a sign-in, by `check`.
    is_first_step = False
    # Whoever has it is asked for a second step, which it answers by `check_second_step`.
    is_second_factor = False
    # It stands in for any second factor, and goes when the last of them does.
    is_backup = False

    # What `authapp keys reseal` has to re-encrypt.
    sealed_columns: Sequence[SealedColumn] = ()
    # The key of each table whose rows the cleanup deletes after their `expires_at`.
    expiring_keys: Sequence[sa.Column[Any]] = ()

    @property
    def is_way_in(self) -> bool:
        """Whether it can begin a sign-in. A method that does so by routes of its own overrides this."""
        return self.is_first_step

    @abstractmethod
    def holders(self) -> sa.Select[str]:
        """A query for the ids of the users who have it."""

    @abstractmethod
    def remove(self, tx: Transaction, user: User) -> None:
        """Delete all that the user has of it."""

    def check(self, services: Services, client: Client, fields: Fields, identity: Identity | None) -> Check:
        """Do the slow part of a first step, such as hashing, and return the part that needs the transaction.

        `identity` is set for a re-authentication.
        """
        raise NotImplementedError

    def check_second_step(self, tx: Transaction, user: User, fields: Fields) -> Authentication | None:
        """Check a second step, and return None if it is wrong. The pipeline limits and records the attempts."""
        return None

    def offer(self, services: Services) -> Offer | None:
        """Begin a set-up during a sign-in, if this method can be set up that way."""
        return None

    def describe_offer(self, services: Services, user: User, state: str) -> dict[str, str] | None:
        """What the user needs for the set-up, such as a secret. None if `state` is another method's."""
        return None

    def accept_offer(self, tx: Transaction, user: User, state: str, fields: Fields) -> Authentication | None:
        """Finish the set-up that `offer` began, and return None if the answer is wrong."""
        return None

    def lets_in(self, tx: Transaction, user: User) -> bool:
        """Whether the user could begin a sign-in with it, as the site is set up today."""
        return self.is_way_in and self.is_held_by(tx.connection, user.id)

    def can_answer(self, tx: Transaction, user: User) -> bool:
        """Whether a user who has it could pass a second step with it, as the site is set up today."""
        return True

    def cancel_set_up(self, connection: sa.Connection, user_id: str | None) -> None:  # noqa: B027
        """Forget a set-up that is not yet confirmed: one user's, or with no `user_id` everyone's."""

    def withdraw(self, tx: Transaction, user: User) -> None:
        """Stop it from being a way in, since it may be a squatter's. A second factor has to stay one."""
        self.remove(tx, user)

    def check_settings(self, services: Services) -> Sequence[Finding]:
        """Try its settings, for `authapp check`."""
        return ()

    def adopt(self, tx: Transaction, secrets: Mapping[str, str]) -> None:
        """Give new users the secrets that they had in another system, by user id."""
        raise NotImplementedError

    def held_by(self, user_id: str | sa.Column[str]) -> sa.Exists:
        """The condition that this user has it."""
        holders = self.holders()
        return holders.where(holders.selected_columns[0] == user_id).exists()

    def is_held_by(self, connection: sa.Connection, user_id: str) -> bool:
        return bool(connection.scalar(sa.select(self.held_by(user_id))))


def first_step_for(methods: Sequence[Method], fields: Fields) -> Method:
    """The method that a form is for. With no method's field in it, the first method, which says what is missing."""
    able = [method for method in methods if method.is_first_step]
    return next((method for method in able if method.field in fields), able[0])


def has_second_factor(methods: Sequence[Method], connection: sa.Connection, user_id: str) -> bool:
    return any(method.is_second_factor and method.is_held_by(connection, user_id) for method in methods)


def second_steps(methods: Sequence[Method], connection: sa.Connection, user_id: str) -> list[Method]:
    """The methods with which the user can answer a second step. Empty if they are not asked for one."""
    factors = [each for each in methods if each.is_second_factor and each.is_held_by(connection, user_id)]
    backups = (each for each in methods if each.is_backup and each.is_held_by(connection, user_id))
    return [*factors, *backups] if factors else []
