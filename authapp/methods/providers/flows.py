"""Owners link and unlink their accounts at providers, and operators unlink them.

Sign in the person whom a provider has named, or make their account. An email address never finds one.

Re-authenticate someone who has no password, by a fresh visit to their provider.

A code would go stale during the visit, so the second step comes after it. A ticket carries the visit until then.
"""

import json
from functools import partial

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
from authapp.flows.sign_in.pipeline import SessionOptions
from authapp.flows.sign_in.register import WayIn, is_unfinished, register, repeat
from authapp.infra import clock, vault
from authapp.methods.providers import authorization_requests, links
from authapp.methods.providers.authorization_requests import AuthorizationRequest
from authapp.methods.providers.links import Link
from authapp.methods.providers.protocol.messages import Person
from authapp.settings.providers import Provider

MAX_PER_USER = 20


def list_links(services: Services, user_id: str) -> list[Link]:
    with services.database.read() as connection:
        return links.of_user(connection, user_id)


def link(
    services: Services,
    client: Client,
    authorization: AuthorizationRequest,
    provider: Provider,
    person: Person,
) -> None:
    """The sign-in has to have been recent when the browser left, so that a slow visit is not wasted."""
    with begin(services, client) as tx:
        user, _ = tx.signed_in(authorization.identity)
        require_recent_sign_in(
            authorization.auth_time, services.settings.reauth_window, authorization.started_at
        )
        held = links.of_user(tx.connection, user.id)
        if any((each.issuer, each.subject) == (person.issuer, person.subject) for each in held):
            return
        if len(held) >= MAX_PER_USER:
            raise Refusal("forbidden", f"You can link at most {MAX_PER_USER} accounts. Unlink one first.")
        add(tx, user, provider, person)
        credentials.note_way_in_added(tx, user, provider.label, person.email)


def add(
    tx: Transaction, user: User, provider: Provider, person: Person, last_used_at: float | None = None
) -> None:
    _release_if_unfinished(tx, person)
    new = Link(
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
    if not links.add(tx.connection, new):
        raise Refusal(
            "forbidden",
            f"That {provider.label} account is linked to another account here. "
            "Choose a different one, or sign in with it and unlink it first.",
            status=409,
        )


def _release_if_unfinished(tx: Transaction, person: Person) -> None:
    """An account that nobody can sign in to yet has no hold on the person who registered it.

    They could never unlink it, and a refusal would tell them that its email address had been free.
    """
    if not (link := links.of_person(tx.connection, person)):
        return
    # First without the lock: two accounts that can sign in might each be waiting for the other's.
    for lock in (False, True):
        holder = users.by_id(tx.connection, link.user_id, lock=lock)
        if not (holder and is_unfinished(tx, holder)):
            return
    links.remove(tx.connection, links.table.c.id == link.id)
    tx.record(EventKind.WAY_IN_REMOVED, link.user_id, detail=link.label_in(tx.services.settings))


def unlink(services: Services, client: Client, identity: Identity, link_id: str) -> None:
    with credentials.removing_way_in(services, client, identity) as (tx, user):
        remove(tx, user, among(links.of_user(tx.connection, user.id), link_id))


def unlink_as_operator(services: Services, operator: Operator, user_id: str, link_id: str) -> None:
    """Even the last way in, since an intruder's link has to go. The owner then chooses a password by mail."""
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, user):
        remove(tx, user, among(links.of_user(tx.connection, user.id), link_id))


def remove(tx: Transaction, user: User, link: Link) -> None:
    links.remove(tx.connection, links.table.c.id == link.id)
    credentials.note_way_in_removed(tx, user, link.label_in(tx.services.settings), link.email)


def among(held: list[Link], link_id: str) -> Link:
    if not (found := next((each for each in held if each.id == link_id), None)):
        raise Refusal("not_found", "There is no such linked account. It may be unlinked already.")
    return found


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
        name = None if invitations.look_up(services, authorization.invitation).name else person.name
        return invitations.accept(services, client, authorization.invitation, name, options, way_in)
    with begin(services, client) as tx:
        if user := _owner(tx, provider, person):
            is_vouched_for = person.email_verified and is_same_mailbox(person.email or "", user.email)
            if is_unfinished(tx, user) and not is_vouched_for:
                repeat(tx, user)
                return None
            return pipeline.admit(tx, authentication_by(provider, user), options)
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


def authentication_by(provider: Provider, user: User) -> Authentication:
    """One factor, whatever the provider asked for."""
    return Authentication(user, (AMR_PREFIX + provider.name,))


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


def _attach(provider: Provider, person: Person, tx: Transaction, user: User) -> Authentication:
    add(tx, user, provider, person, last_used_at=tx.now)
    return authentication_by(provider, user)


_TICKET_LIFETIME = 300
_VAULT_PURPOSE = "provider tickets"


def refuse_if_password(user: User) -> None:
    """Some providers cannot be made to ask for theirs, so a visit would be the weaker proof."""
    if user.password_hash:
        raise Refusal("forbidden", "Your account has a password. Confirm with that.")


def ticket_for(services: Services, identity: Identity, provider: Provider, person: Person) -> str:
    with services.database.read() as connection:
        link = links.of_person(connection, person)
    if not (link and link.user_id == identity.user_id):
        raise _not_linked(provider)
    fields = [identity.session_id, provider.name, link.id, ids.new_secret(), clock.now() + _TICKET_LIFETIME]
    return services.vault(_VAULT_PURPOSE).seal(json.dumps(fields))


def confirm(
    services: Services, client: Client, identity: Identity, provider: Provider, ticket: str, fields: Fields
) -> Grant:
    """Refuses with `mfa_required` if a second step is due and `fields` has none. The ticket is then still good."""
    text = services.vault(_VAULT_PURPOSE).unseal(ticket)
    if not (carried := vault.from_json(tuple[str, str, str, str, float], text)):
        raise authorization_requests.no_longer_open()
    session_id, name, link_id, secret, expires_at = carried
    if (session_id, name) != (identity.session_id, provider.name) or clock.now() > expires_at:
        raise authorization_requests.no_longer_open()

    def check(tx: Transaction) -> Authentication:
        user, _ = tx.signed_in(identity)
        refuse_if_password(user)
        if authorization_requests.is_spent(tx.connection, secret):
            raise authorization_requests.no_longer_open()
        if not any(link.id == link_id for link in links.of_user(tx.connection, user.id)):
            raise _not_linked(provider)
        return authentication_by(provider, user)

    grant = pipeline.reauthenticate_by_check(services, client, identity, check, fields)
    # Not in `check`, where a mistyped code would spend it too. Of two at once, only one gets past this.
    authorization_requests.spend(services, secret, expires_at)
    return grant


def _not_linked(provider: Provider) -> Refusal:
    return Refusal("forbidden", f"That {provider.label} account is not the one that is linked to yours.")
