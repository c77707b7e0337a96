"""Owners link and unlink their accounts at providers, and operators unlink them."""

from authapp.domain import ids, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.account import ways_in
from authapp.flows.operator.administer import Operator, working_on
from authapp.flows.services import Services
from authapp.flows.sign_in.register import is_unfinished
from authapp.flows.transaction import Transaction, begin, require_recent_sign_in
from authapp.methods.providers import links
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
        ways_in.note_added(tx, user, provider.label, person.email)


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
    with ways_in.owner_removing(services, client, identity) as (tx, user):
        remove(tx, user, among(links.of_user(tx.connection, user.id), link_id))


def unlink_as_operator(services: Services, operator: Operator, user_id: str, link_id: str) -> None:
    """Even the last way in, since an intruder's link has to go. The owner then chooses a password by mail."""
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, user):
        remove(tx, user, among(links.of_user(tx.connection, user.id), link_id))


def remove(tx: Transaction, user: User, link: Link) -> None:
    links.remove(tx.connection, links.table.c.id == link.id)
    ways_in.note_removed(tx, user, link.label_in(tx.services.settings), link.email)


def among(held: list[Link], link_id: str) -> Link:
    if not (found := next((each for each in held if each.id == link_id), None)):
        raise Refusal("not_found", "There is no such linked account. It may be unlinked already.")
    return found
