"""Routes for load balancers and other services."""

from flask import Blueprint, Response

from authapp.domain import ids
from authapp.infra import schema
from authapp.web.context import services
from authapp.web.responses import json_response

blueprint = Blueprint("operations", __name__)


@blueprint.get("/healthz")
def healthz() -> Response:
    return json_response({"status": "ok"})


@blueprint.get("/readyz")
def readyz() -> Response:
    """Only the database decides: without Redis, everything still works."""
    database, blacklist = services().database, services().blacklist
    schema.refuse_if_behind(database)
    if not blacklist:
        return json_response({"status": "ok", "database": "ok", "redis": "off"})
    redis = "degraded" if blacklist.contains(ids.new_id()) is None else "ok"
    return json_response({"status": redis, "database": "ok", "redis": redis})


@blueprint.get("/.well-known/jwks.json")
def jwks() -> Response:
    return json_response(services().access_tokens.jwks, headers=[("Cache-Control", "public, max-age=300")])
