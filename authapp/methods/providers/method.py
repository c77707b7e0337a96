"""What the sign-in pipeline and the pages know of this method."""

import sqlalchemy as sa

from authapp.domain.users import User
from authapp.flows.operator.check.findings import Finding
from authapp.flows.services import Services
from authapp.flows.transaction import Transaction
from authapp.infra.database.connections import OUTAGES
from authapp.methods.providers import authorization_requests, authorize, callback, linking, links, views  # noqa: F401
from authapp.methods.providers.check import check_provider
from authapp.methods.providers.sign_in import AMR_PREFIX
from authapp.web.method import WebMethod


class Providers(WebMethod):
    name, field = "providers", "provider"
    in_words = "every linked account"
    routes, pages = (views.routes,), (authorize.pages,)
    expiring_keys = (authorization_requests.spent.c.digest,)

    @property
    def is_way_in(self) -> bool:
        return True

    def holders(self) -> sa.Select[str]:
        return sa.select(links.table.c.user_id).distinct()

    def remove(self, tx: Transaction, user: User) -> None:
        links.remove(tx.connection, links.table.c.user_id == user.id)

    def lets_in(self, tx: Transaction, user: User) -> bool:
        return any(link.provider_in(tx.services.settings) for link in links.of_user(tx.connection, user.id))

    def check_settings(self, services: Services) -> list[Finding]:
        return [
            *(check_provider(services, provider) for provider in services.settings.providers),
            *_look_alikes(services),
        ]

    def phrase_for(self, services: Services, amr: str) -> str | None:
        if not amr.startswith(AMR_PREFIX):
            return None
        name = amr.removeprefix(AMR_PREFIX)
        return next((each.label for each in services.settings.providers if each.name == name), name)

    def page_variables(self, services: Services, user: User) -> dict[str, object]:
        held = linking.list_links(services, user.id)
        return {"provider_links": [(link, link.provider_in(services.settings)) for link in held]}


def _look_alikes(services: Services) -> list[Finding]:
    try:
        with services.database.read() as connection:
            found = links.look_alikes(connection)
    except (*OUTAGES, sa.exc.DBAPIError):
        # The check of the database says what is wrong with it.
        return []
    advice = (
        "It may be an outsider's: a linked provider vouched for another mailbox that looks like this one. Ask whoever "
        "reads its mail. If the account is not theirs, delete it."
    )
    return [Finding("accounts", "warning", f"{email}: {advice}") for email in found]
