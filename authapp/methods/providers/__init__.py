"""Sign in with an account elsewhere: Google, Microsoft, GitHub, GitLab or any OpenID Connect provider.

What is said to a provider is in oauth.py and openid.py, and what the browser carries meanwhile is in visits.py.
"""

from contextlib import suppress

import sqlalchemy as sa

from authapp.domain.users import User
from authapp.flows.core import Services, Transaction
from authapp.flows.operator.check import Finding
from authapp.infra.database.connections import OUTAGES
from authapp.methods.providers import flows, oauth, pages, routes, visits
from authapp.settings.providers import Provider, prefix_of
from authapp.web.method import WebMethod

_LOOK_ALIKE = (
    "It may be an outsider's: a linked provider vouched for another mailbox that looks like this one. Ask whoever "
    "reads its mail. If the account is not theirs, delete it."
)


class Providers(WebMethod):
    name, field = "providers", "provider"
    in_words = "every linked account"
    routes, pages = (routes.routes,), (pages.pages,)
    expiring_keys = (visits.spent.c.digest,)

    @property
    def is_way_in(self) -> bool:
        return True

    def holders(self) -> sa.Select[str]:
        return sa.select(flows.table.c.user_id).distinct()

    def remove(self, tx: Transaction, user: User) -> None:
        tx.connection.execute(flows.table.delete().where(flows.table.c.user_id == user.id))

    def lets_in(self, tx: Transaction, user: User) -> bool:
        return any(link.provider_in(tx.services.settings) for link in flows.of_user(tx.connection, user.id))

    def check_settings(self, services: Services) -> list[Finding]:
        found = [_try_out(services, provider) for provider in services.settings.providers]
        # The check of the database says what is wrong with it.
        with suppress(*OUTAGES, sa.exc.DBAPIError), services.database.read() as connection:
            emails = flows.look_alikes(connection)
            found += [Finding("accounts", "warning", f"{email}: {_LOOK_ALIKE}") for email in emails]
        return found

    def phrase_for(self, services: Services, amr: str) -> str | None:
        if not amr.startswith(flows.AMR_PREFIX):
            return None
        name = amr.removeprefix(flows.AMR_PREFIX)
        return next((each.label for each in services.settings.providers if each.name == name), name)

    def page_variables(self, services: Services, user: User) -> dict[str, object]:
        held = flows.list_links(services, user.id)
        return {"provider_links": [(link, link.provider_in(services.settings)) for link in held]}


def _try_out(services: Services, provider: Provider) -> Finding:
    part = f"provider {provider.name}"
    register = f"The redirect URI to register is {visits.redirect_uri(services, provider)}"
    try:
        verdict = "Discovery works" if visits.client_of(provider).try_out() else "It has no discovery to try"
    except oauth.Unreachable as error:
        # Only a warning: an outage affects one button, and is no reason to hold up a reload.
        return Finding(part, "warning", f"It cannot be reached: {error}. {register}")
    except oauth.BadAnswer as error:
        advice = f"Check {prefix_of(provider.name)}ISSUER."
        return Finding(part, "failed", f"Discovery failed: {error}. {advice} {register}")
    return Finding(part, "ok", f"{verdict}. {register}")
