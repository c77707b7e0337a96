"""Re-authenticate someone who has no password, by a fresh visit to their provider.

A code would go stale during the visit, so the second step comes after it. A ticket carries the visit until then.
"""

import json

from authapp.domain import ids
from authapp.domain.devices import Client
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.services import Services
from authapp.flows.sessions.grants import Grant
from authapp.flows.sign_in import reauthenticate
from authapp.flows.sign_in.method import Fields, Proof
from authapp.flows.transaction import Transaction
from authapp.infra import clock, shapes
from authapp.methods.providers import authorization_requests, links
from authapp.methods.providers.protocol.messages import Person
from authapp.methods.providers.sign_in import proof_by
from authapp.settings.providers import Provider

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
    if not (carried := shapes.from_json(tuple[str, str, str, str, float], text)):
        raise authorization_requests.no_longer_open()
    session_id, name, link_id, secret, expires_at = carried
    if (session_id, name) != (identity.session_id, provider.name) or clock.now() > expires_at:
        raise authorization_requests.no_longer_open()

    def check(tx: Transaction) -> Proof:
        user, _ = tx.signed_in(identity)
        refuse_if_password(user)
        if authorization_requests.is_spent(tx.connection, secret):
            raise authorization_requests.no_longer_open()
        if not any(link.id == link_id for link in links.of_user(tx.connection, user.id)):
            raise _not_linked(provider)
        return proof_by(provider, user)

    grant = reauthenticate.with_check(services, client, identity, check, fields)
    # Not in `check`, where a mistyped code would spend it too. Of two at once, only one gets past this.
    authorization_requests.spend(services, secret, expires_at)
    return grant


def _not_linked(provider: Provider) -> Refusal:
    return Refusal("forbidden", f"That {provider.label} account is not the one that is linked to yours.")
