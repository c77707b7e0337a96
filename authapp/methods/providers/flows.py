"""Provider links, and what is done with one: signing in, linking, unlinking and re-authenticating.

A provider link says that one account at a provider opens one account here. An email address never finds an account.
"""

import json
from dataclasses import asdict, dataclass

import sqlalchemy as sa

from authapp.domain import ids, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import clean_email, is_look_alike, is_same_mailbox
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.account import credentials, invitations
from authapp.flows.core import Authentication, Fields, Services, Transaction, begin, require_recent_sign_in
from authapp.flows.operator.administer import Operator, working_on
from authapp.flows.sessions.grants import Grant
from authapp.flows.sign_in import pipeline
from authapp.flows.sign_in.register import is_unfinished, register, repeat
from authapp.infra import clock, vault
from authapp.infra.database.connections import Condition, Moment, metadata, upsert
from authapp.methods.providers import visits
from authapp.methods.providers.oauth import AuthorizationRequest, Person
from authapp.settings import Settings
from authapp.settings.providers import Provider

AMR_PREFIX = "provider:"
MAX_PER_USER = 20
_TICKET_LIFETIME = 300
_VAULT_PURPOSE = "provider tickets"
# The tenant in which Microsoft keeps personal accounts.
_PERSONAL_ACCOUNTS = "9188040d-6c67-4c5b-b112-36a304b66dad"

table = sa.Table(
    "provider_links",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    users.owner_column(index=True),
    sa.Column("issuer", sa.Text, nullable=False),
    sa.Column("subject", sa.Text, nullable=False),
    # The provider's name, and the email address that it gave, when last used. Neither finds an account.
    sa.Column("provider", sa.Text, nullable=False),
    sa.Column("email", sa.Text),
    # The provider's ISSUER setting when last used, which may name a Microsoft tenant by its domain.
    sa.Column("configured_issuer", sa.Text),
    sa.Column("created_at", Moment, nullable=False),
    sa.Column("last_used_at", Moment),
    sa.UniqueConstraint("issuer", "subject"),
)


@dataclass(frozen=True, slots=True)
class ProviderLink:
    id: str
    user_id: str
    issuer: str
    subject: str
    provider: str
    email: str | None
    configured_issuer: str | None
    created_at: float
    last_used_at: float | None

    def provider_in(self, settings: Settings) -> Provider | None:
        """Its provider, or None if that is no longer offered or has another issuer now."""
        return next(filter(self._is_from, settings.providers), None)

    def label_in(self, settings: Settings) -> str:
        provider = self.provider_in(settings)
        return provider.label if provider else self.provider

    def _is_from(self, provider: Provider) -> bool:
        if self.issuer.rstrip("/") == provider.issuer:
            return True
        # Microsoft also has issuers that cover many tenants.
        root, _, tenant = self.issuer.removesuffix("/v2.0").rpartition("/")
        group = "consumers" if tenant == _PERSONAL_ACCOUNTS else "organizations"
        covering = (self.configured_issuer, f"{root}/common/v2.0", f"{root}/{group}/v2.0")
        return provider.kind == "microsoft" and provider.issuer in covering


def of_user(connection: sa.Connection, user_id: str) -> list[ProviderLink]:
    return _find(connection, table.c.user_id == user_id)


def list_links(services: Services, user_id: str) -> list[ProviderLink]:
    with services.database.read() as connection:
        return of_user(connection, user_id)


def among(held: list[ProviderLink], link_id: str) -> ProviderLink:
    if not (found := next((each for each in held if each.id == link_id), None)):
        raise Refusal("not_found", "There is no such linked account. It may be unlinked already.")
    return found


def look_alikes(connection: sa.Connection) -> list[str]:
    """The verified email addresses for which a linked provider named another mailbox that only looks like them."""
    user = users.table.c
    differing = sa.select(table.c.email, user.email).join_from(table, users.table)
    rows = connection.execute(differing.where(user.email_verified, table.c.email != user.email))
    return sorted({stored for named, stored in rows if is_look_alike(named, stored)})


def _of_person(connection: sa.Connection, person: Person) -> ProviderLink | None:
    found = _find(connection, (table.c.issuer == person.issuer) & (table.c.subject == person.subject))
    return found[0] if found else None


def _find(connection: sa.Connection, condition: Condition) -> list[ProviderLink]:
    query = table.select().where(condition).order_by(table.c.created_at, table.c.id)
    return [ProviderLink(*row) for row in connection.execute(query)]


def sign_in(
    services: Services, client: Client, provider: Provider, person: Person, visit: AuthorizationRequest
) -> Grant | None:
    """Sign the person in, or make their account. None if its email address has to be verified first."""

    def attach(tx: Transaction, user: User) -> Authentication:
        _add(tx, user, provider, person, last_used_at=tx.now)
        return _authentication(provider, user)

    options = pipeline.SessionOptions(remember=visit.remember)
    if visit.invitation:
        name = None if invitations.look_up(services, visit.invitation).name else person.name
        return invitations.accept(services, client, visit.invitation, name, options, lambda _email: attach)
    with begin(services, client) as tx:
        if user := _owner(tx, provider, person):
            is_vouched_for = person.email_verified and is_same_mailbox(person.email or "", user.email)
            if is_unfinished(tx.services, user) and not is_vouched_for:
                repeat(tx, user)
                return None
            return pipeline.admit(tx, _authentication(provider, user), options)
    if not services.settings.allow_registration:
        raise Refusal("registration_closed")
    if not (email := person.email):
        raise Refusal(
            "invalid_request",
            f"{provider.label} gave us no email address that we can use, and an account needs one. Try again in a "
            "moment, or add or share one there. Or create an account here, "
            f"and link {provider.label} to it afterwards.",
        )
    return register(
        services,
        client,
        email,
        person.name,
        options,
        lambda _email: attach,
        is_verified=person.email_verified,
    )


def _authentication(provider: Provider, user: User) -> Authentication:
    # It counts as one factor, whatever the provider asked for.
    return Authentication(user, (AMR_PREFIX + provider.name,))


def _owner(tx: Transaction, provider: Provider, person: Person) -> User | None:
    """Lock the user whom the person is linked to, and note the use of their provider link."""
    link = _of_person(tx.connection, person)
    user = users.by_id(tx.connection, link.user_id, lock=True) if link else None
    # Looked up again under the lock, since it may have been unlinked meanwhile.
    if not (user and (link := _of_person(tx.connection, person)) and link.user_id == user.id):
        return None
    # With another email address they register afresh, as they would have if the first had been taken.
    if is_unfinished(tx.services, user) and not (person.email and clean_email(person.email) == user.email):
        return None
    # A look-alike stays, or an outsider could erase, at their provider, what `authapp check` knows them by.
    email = link.email if is_look_alike(link.email, user.email) else person.email or link.email
    used = table.update().values(provider=provider.name, configured_issuer=provider.issuer)
    tx.connection.execute(used.values(email=email, last_used_at=tx.now).where(table.c.id == link.id))
    return user


def identity_of(visit: AuthorizationRequest) -> Identity:
    """The session that set out. The page cookie may lapse on the way, so a flow has to check that it is live."""
    return Identity(visit.user_id, visit.session_id, email="", roles=(), auth_time=visit.auth_time, amr=())


def link(
    services: Services, client: Client, provider: Provider, person: Person, visit: AuthorizationRequest
) -> None:
    """Link the person to the account that made the visit."""
    with begin(services, client) as tx:
        user, _ = tx.signed_in(identity_of(visit))
        # Recent when the browser left, so that a slow visit is not wasted.
        require_recent_sign_in(visit.auth_time, services.settings.reauth_window, visit.started_at)
        held = of_user(tx.connection, user.id)
        if any((each.issuer, each.subject) == (person.issuer, person.subject) for each in held):
            return
        if len(held) >= MAX_PER_USER:
            raise Refusal("forbidden", f"You can link at most {MAX_PER_USER} accounts. Unlink one first.")
        _add(tx, user, provider, person, last_used_at=None)
        credentials.note_way_in_added(tx, user, provider.label, person.email)


def _add(tx: Transaction, user: User, provider: Provider, person: Person, last_used_at: float | None) -> None:
    _release_if_unfinished(tx, person)
    new = ProviderLink(
        id=ids.new_id(),
        user_id=user.id,
        issuer=person.issuer,
        subject=person.subject,
        provider=provider.name,
        email=person.email,
        configured_issuer=provider.issuer,
        created_at=tx.now,
        last_used_at=last_used_at,
    )
    statement = upsert(tx.connection, table).values(asdict(new)).on_conflict_do_nothing()
    if not tx.connection.execute(statement.returning(table.c.id)).all():
        raise Refusal(
            "forbidden",
            f"That {provider.label} account is linked to another account here. "
            "Choose a different one, or sign in with it and unlink it first.",
            status=409,
        )


def _release_if_unfinished(tx: Transaction, person: Person) -> None:
    """Unlink the person from an account that nobody can sign in to yet.

    They could never unlink it themselves, and a refusal would tell them that its email address had been free.
    """
    if not (link := _of_person(tx.connection, person)):
        return
    # First without the lock: two accounts that can sign in might each be waiting for the other's.
    for lock in (False, True):
        holder = users.by_id(tx.connection, link.user_id, lock=lock)
        if not (holder and is_unfinished(tx.services, holder)):
            return
    tx.connection.execute(table.delete().where(table.c.id == link.id))
    tx.record(EventKind.WAY_IN_REMOVED, link.user_id, detail=link.label_in(tx.services.settings))


def unlink(services: Services, client: Client, identity: Identity, link_id: str) -> None:
    with credentials.removing_way_in(services, client, identity) as (tx, user):
        _remove(tx, user, link_id)


def unlink_as_operator(services: Services, operator: Operator, user_id: str, link_id: str) -> None:
    """Unlink even the last way in, since an intruder's has to go. The owner then chooses a password by mail."""
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, user):
        _remove(tx, user, link_id)


def _remove(tx: Transaction, user: User, link_id: str) -> None:
    link = among(of_user(tx.connection, user.id), link_id)
    tx.connection.execute(table.delete().where(table.c.id == link.id))
    credentials.note_way_in_removed(tx, user, link.label_in(tx.services.settings), link.email)


def refuse_if_password(user: User) -> None:
    """Keep a user who has a password from confirming by a visit, since some providers then ask for nothing."""
    if user.password_hash:
        raise Refusal("forbidden", "Your account has a password. Confirm with that.")


def ticket_for(services: Services, identity: Identity, provider: Provider, person: Person) -> str:
    """Seal a fresh visit for `confirm`. A code would go stale during the visit, so the second step comes after it."""
    with services.database.read() as connection:
        link = _of_person(connection, person)
    if not (link and link.user_id == identity.user_id):
        raise _not_linked(provider)
    fields = [identity.session_id, provider.name, link.id, ids.new_secret(), clock.now() + _TICKET_LIFETIME]
    return services.vault(_VAULT_PURPOSE).seal(json.dumps(fields))


def confirm(
    services: Services, client: Client, identity: Identity, provider: Provider, ticket: str, fields: Fields
) -> Grant:
    """Re-authenticate with a ticket. After `mfa_required`, for a second step that `fields` lacks, it is still good."""
    text = services.vault(_VAULT_PURPOSE).unseal(ticket)
    if not (carried := vault.from_json(tuple[str, str, str, str, float], text)):
        raise visits.no_longer_open()
    session_id, name, link_id, secret, expires_at = carried
    if (session_id, name) != (identity.session_id, provider.name) or clock.now() > expires_at:
        raise visits.no_longer_open()

    def check(tx: Transaction) -> Authentication:
        user, _ = tx.signed_in(identity)
        refuse_if_password(user)
        if visits.is_spent(tx.connection, secret):
            raise visits.no_longer_open()
        if not any(link.id == link_id for link in of_user(tx.connection, user.id)):
            raise _not_linked(provider)
        return _authentication(provider, user)

    grant = pipeline.reauthenticate_by_check(services, client, identity, check, fields)
    # Not in `check`, where a mistyped code would spend it too. Of two at once, only one gets past this.
    visits.spend(services, secret, expires_at)
    return grant


def _not_linked(provider: Provider) -> Refusal:
    return Refusal("forbidden", f"That {provider.label} account is not the one that is linked to yours.")
