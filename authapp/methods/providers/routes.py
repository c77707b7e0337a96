"""The JSON routes that list the providers, and list and remove an account's provider links."""

from datetime import datetime

from flask import Blueprint, Response
from pydantic import Field

from authapp.domain.tokens.access import Identity
from authapp.infra.clock import rfc3339
from authapp.methods.providers import flows
from authapp.web import openapi
from authapp.web.context import client, services
from authapp.web.openapi import Answer, Topic, described, parameter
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
    {200: Answer("In the order of `PROVIDERS`.", Providers)},
    needs_database=False,
)
def list_providers() -> Response:
    """List the providers that people can sign in with."""
    offered = services().settings.providers
    return json_response({"providers": [{"name": each.name, "label": each.label} for each in offered]})


@routes.get("/providers/links")
@described(Topic.ACCOUNT, "listProviderLinks", {200: Answer("The oldest first.", ProviderLinks)})
def list_links(identity: Identity) -> Response:
    """List your linked accounts at providers."""
    held = flows.list_links(services(), identity.user_id)
    return json_response({"links": list(map(_as_json, held))})


@routes.delete("/providers/links/<link_id>")
@described(
    Topic.ACCOUNT,
    "unlinkProvider",
    openapi.DONE,
    refusals=["reauthentication_required", "not_found", "last_way_in"],
    parameters=[parameter("link_id", "path", "The link's id.")],
)
def remove_link(identity: Identity, link_id: str) -> Response:
    """Unlink an account at a provider."""
    flows.unlink(services(), client(), identity, link_id)
    return no_content()


def _as_json(link: flows.ProviderLink) -> dict[str, object]:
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
