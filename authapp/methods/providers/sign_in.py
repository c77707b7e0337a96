"""Sign in the person whom a provider has named, or make their account. An email address never finds one."""

from functools import partial

from authapp.domain import users
from authapp.domain.devices import Client
from authapp.domain.email_addresses import clean_email, is_look_alike, is_same_mailbox
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.services import Services
from authapp.flows.sessions.grants import Grant
from authapp.flows.sessions.start import SessionOptions
from authapp.flows.sign_in import accept_invitation, pipeline
from authapp.flows.sign_in.method import Proof
from authapp.flows.sign_in.register import WayIn, is_unfinished, register, repeat
from authapp.flows.transaction import Transaction, begin
from authapp.methods.providers import linking, links
from authapp.methods.providers.authorization_requests import AuthorizationRequest
from authapp.methods.providers.protocol.messages import Person
from authapp.settings.providers import Provider

AMR_PREFIX = "provider:"


def sign_in(
    services: Services,
    client: Client,
    provider: Provider,
    person: Person,
    authorization: AuthorizationRequest,
) -> Grant | None:
    """None when a new account's email address has to be verified first."""
    options, way_in = SessionOptions(remember=authorization.remember), _way_in(provider, person)
    if authorization.invitation:
        name = None if accept_invitation.look_up(services, authorization.invitation).name else person.name
        return accept_invitation.accept(services, client, authorization.invitation, name, options, way_in)
    with begin(services, client) as tx:
        if user := _owner(tx, provider, person):
            is_vouched_for = person.email_verified and is_same_mailbox(person.email or "", user.email)
            if is_unfinished(tx, user) and not is_vouched_for:
                repeat(tx, user)
                return None
            return pipeline.admit(tx, proof_by(provider, user), options)
    if not services.settings.allow_registration:
        raise Refusal("registration_closed")
    if not person.email:
        raise Refusal(
            "invalid_request",
            f"{provider.label} gave us no email address that we can use, and an account needs one. Try again in a "
            "moment, or add or share one there. Or create an account here, "
            f"and link {provider.label} to it afterwards.",
        )
    return register(
        services, client, person.email, person.name, options, way_in, is_verified=person.email_verified
    )


def proof_by(provider: Provider, user: User) -> Proof:
    """One factor, whatever the provider asked for."""
    return Proof(user, (AMR_PREFIX + provider.name,))


def _owner(tx: Transaction, provider: Provider, person: Person) -> User | None:
    link = links.of_person(tx.connection, person)
    user = users.by_id(tx.connection, link.user_id, lock=True) if link else None
    # Looked up again under the lock, since it may have been unlinked meanwhile.
    if not (user and (link := links.of_person(tx.connection, person)) and link.user_id == user.id):
        return None
    # With another email address they register afresh, as they would have if the first had been taken.
    if is_unfinished(tx, user) and not _has_email_of(person, user):
        return None
    links.update(
        tx.connection,
        link.id,
        provider=provider.name,
        configured_issuer=provider.issuer,
        # Or the outsider could erase, at their provider, what `authapp check` knows them by.
        email=link.email if is_look_alike(link.email, user.email) else person.email or link.email,
        last_used_at=tx.now,
    )
    return user


def _has_email_of(person: Person, user: User) -> bool:
    return person.email is not None and clean_email(person.email) == user.email


def _way_in(provider: Provider, person: Person) -> WayIn:
    return lambda _email: partial(_attach, provider, person)


def _attach(provider: Provider, person: Person, tx: Transaction, user: User) -> Proof:
    linking.add(tx, user, provider, person, last_used_at=tx.now)
    return proof_by(provider, user)
