"""List the providers, and list and unlink links: the JSON routes, and the pages that unlink."""

from datetime import datetime

from flask import Blueprint, Response
from flask.typing import ResponseReturnValue
from pydantic import Field

from authapp.flows.operator import overview
from authapp.infra.clock import rfc3339
from authapp.methods.providers import linking
from authapp.methods.providers.authorize import pages
from authapp.methods.providers.links import Link
from authapp.web import method
from authapp.web.account.forms import done, form_page
from authapp.web.account.viewer import Viewer, signed_in
from authapp.web.admin.guard import acting_as, admin_only
from authapp.web.bearer import bearer_identity
from authapp.web.context import client, services
from authapp.web.openapi import answers
from authapp.web.openapi.description import ACCESS_TOKEN, Answer, Topic, described, parameter
from authapp.web.openapi.replies import Id, Reply
from authapp.web.responses import json_response, no_content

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
    held = linking.list_links(services(), bearer_identity().user_id)
    return json_response({"links": list(map(_as_json, held))})


@routes.delete("/providers/links/<link_id>")
@described(
    Topic.ACCOUNT,
    "unlinkProvider",
    "Unlink an account at a provider",
    answers.DONE,
    credentials=[ACCESS_TOKEN],
    refusals=["reauthentication_required", "not_found", "last_way_in"],
    parameters=[parameter("link_id", "path", "The link's id.")],
)
def remove_link(link_id: str) -> Response:
    linking.unlink(services(), client(), bearer_identity(), link_id)
    return no_content()


@pages.route("/security/providers/<link_id>/unlink", methods=["GET", "POST"])
@signed_in
def unlink(viewer: Viewer, link_id: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        linking.unlink(services(), client(), viewer.identity, link_id)
        return done("account.security.show", "way_in_removed")

    link = linking.among(linking.list_links(services(), viewer.user.id), link_id)
    viewer.require_recent_sign_in()
    return form_page(
        "methods/providers/unlink.html", submit, link=link, label=link.label_in(services().settings)
    )


@pages.route("/admin/users/<user_id>/links/<link_id>/unlink", methods=["GET", "POST"])
@admin_only
def unlink_as_admin(viewer: Viewer, user_id: str, link_id: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        linking.unlink_as_operator(services(), acting_as(viewer), user_id, link_id)
        return done("admin.users.show", "unlink_provider", user_id=user_id)

    viewer.require_recent_sign_in()
    user = overview.user_with_id(services(), user_id)
    link = linking.among(linking.list_links(services(), user.id), link_id)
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
