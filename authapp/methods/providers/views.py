"""List the providers, and list and unlink links: the JSON routes, and the pages that unlink.

What `authapp check` says of each provider.

What the sign-in pipeline and the pages know of this method.
"""

from datetime import datetime

import sqlalchemy as sa
from flask import Blueprint, Response
from flask.typing import ResponseReturnValue
from pydantic import Field

from authapp.domain.users import User
from authapp.flows.core import Services, Transaction
from authapp.flows.operator import lookup
from authapp.flows.operator.check import Finding
from authapp.infra.clock import rfc3339
from authapp.infra.database.connections import OUTAGES
from authapp.methods.providers import authorization_requests, flows, links, redirects
from authapp.methods.providers.flows import AMR_PREFIX
from authapp.methods.providers.links import Link
from authapp.methods.providers.protocol import client_of
from authapp.methods.providers.protocol.messages import BadAnswer, Unreachable
from authapp.methods.providers.redirects import pages
from authapp.settings.providers import Provider as providers_Provider
from authapp.settings.providers import prefix_of
from authapp.web import method, openapi
from authapp.web.account.common import done, form_page
from authapp.web.account.viewer import Viewer, signed_in
from authapp.web.admin import acting_as, admin_only
from authapp.web.context import bearer_identity, client, services
from authapp.web.method import WebMethod
from authapp.web.openapi import ACCESS_TOKEN, Answer, Topic, described, parameter
from authapp.web.responses import json_response, no_content
from authapp.web.schemas import Id, Reply

routes = Blueprint("providers", __name__)


class Provider(Reply):
    name: str = Field(description="A browser signs in with it at `/account/providers/{name}`.")
    label: str = Field(description='For a button that says "Continue with".')


class Providers(Reply):
    providers: list[Provider]


class ProviderLink(Reply):
    id: Id
    provider: str
    label: str
    issuer: str
    subject: str = Field(description="The id that the issuer knows the person by.")
    email: str | None = Field(description="What the provider last gave. It may be unverified.")
    is_usable: bool = Field(description="False if the site no longer offers this provider.")
    created_at: datetime
    last_used_at: datetime | None


class ProviderLinks(Reply):
    links: list[ProviderLink]


@routes.get("/providers")
@described(
    Topic.SIGNING_IN,
    "listProviders",
    "List the providers that people can sign in with",
    {200: Answer("In the order of `PROVIDERS`.", Providers)},
    needs_database=False,
)
def list_providers() -> Response:
    offered = services().settings.providers
    return json_response({"providers": [{"name": each.name, "label": each.label} for each in offered]})


@routes.get("/providers/links")
@described(
    Topic.ACCOUNT,
    "listProviderLinks",
    "List your linked accounts at providers",
    {200: Answer("The oldest first.", ProviderLinks)},
    credentials=[ACCESS_TOKEN],
)
def list_links() -> Response:
    held = flows.list_links(services(), bearer_identity().user_id)
    return json_response({"links": list(map(_as_json, held))})


@routes.delete("/providers/links/<link_id>")
@described(
    Topic.ACCOUNT,
    "unlinkProvider",
    "Unlink an account at a provider",
    openapi.DONE,
    credentials=[ACCESS_TOKEN],
    refusals=["reauthentication_required", "not_found", "last_way_in"],
    parameters=[parameter("link_id", "path", "The link's id.")],
)
def remove_link(link_id: str) -> Response:
    flows.unlink(services(), client(), bearer_identity(), link_id)
    return no_content()


@pages.route("/security/providers/<link_id>/unlink", methods=["GET", "POST"])
@signed_in
def unlink(viewer: Viewer, link_id: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        flows.unlink(services(), client(), viewer.identity, link_id)
        return done("account.security.show", "way_in_removed")

    link = flows.among(flows.list_links(services(), viewer.user.id), link_id)
    viewer.require_recent_sign_in()
    return form_page(
        "methods/providers/unlink.html", submit, link=link, label=link.label_in(services().settings)
    )


@pages.route("/admin/users/<user_id>/links/<link_id>/unlink", methods=["GET", "POST"])
@admin_only
def unlink_as_admin(viewer: Viewer, user_id: str, link_id: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        flows.unlink_as_operator(services(), acting_as(viewer), user_id, link_id)
        return done("admin.users.show", "unlink_provider", user_id=user_id)

    viewer.require_recent_sign_in()
    user = lookup.user_with_id(services(), user_id)
    link = flows.among(flows.list_links(services(), user.id), link_id)
    label, variables = link.label_in(services().settings), method.variables_for(user)
    return form_page(
        "methods/providers/admin_unlink.html", submit, user=user, link=link, label=label, **variables
    )


def _as_json(link: Link) -> dict[str, object]:
    provider = link.provider_in(services().settings)
    return {
        "id": link.id,
        "provider": provider.name if provider else link.provider,
        "label": link.label_in(services().settings),
        "issuer": link.issuer,
        "subject": link.subject,
        "email": link.email,
        "is_usable": provider is not None,
        "created_at": rfc3339(link.created_at),
        "last_used_at": rfc3339(link.last_used_at) if link.last_used_at else None,
    }


def check_provider(services: Services, provider: providers_Provider) -> Finding:
    """An outage is only a warning: it affects one button, and is no reason to hold up a reload."""
    part = f"provider {provider.name}"
    register = (
        f"The redirect URI to register is {authorization_requests.redirect_uri(services, provider.name)}"
    )
    try:
        was_tried = client_of(provider).try_out()
    except Unreachable as error:
        return Finding(part, "warning", f"It cannot be reached: {error}. {register}")
    except BadAnswer as error:
        return Finding(
            part, "failed", f"Discovery failed: {error}. Check {prefix_of(provider.name)}ISSUER. {register}"
        )
    return Finding(
        part, "ok", f"{'Discovery works' if was_tried else 'It has no discovery to try'}. {register}"
    )


class MethodProviders(WebMethod):
    name, field = "providers", "provider"
    in_words = "every linked account"
    routes, pages = (routes,), (redirects.pages,)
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
        held = flows.list_links(services, user.id)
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
