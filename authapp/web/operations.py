"""Routes for load balancers and other services."""

import hmac

from flask import Blueprint, Response, current_app

from authapp.binding.incidents import share_for_metrics
from authapp.errors import Refusal
from authapp.infra.database import schema
from authapp.web.context import services, unverified_bearer_token
from authapp.web.openapi import replies
from authapp.web.openapi.description import (
    METRICS_TOKEN,
    Answer,
    Topic,
    described,
    header,
)
from authapp.web.responses import json_response

blueprint = Blueprint("operations", __name__)


@blueprint.get("/healthz")
@described(
    Topic.SERVICE,
    "getHealth",
    "Whether the process answers",
    {200: Answer("It does.", replies.Health)},
    needs_database=False,
)
def healthz() -> Response:
    return json_response({"status": "ok"})


@blueprint.get("/readyz")
@described(
    Topic.SERVICE,
    "getReadiness",
    "Whether the node can serve",
    {200: Answer("It can. Without Redis it is degraded, but everything works.", replies.Readiness)},
)
def readyz() -> Response:
    """Only the database decides: without Redis, everything still works."""
    schema.refuse_if_behind(services().database)
    redis = {None: "off", False: "ok", True: "degraded"}[_is_redis_degraded()]
    return json_response({"status": "ok" if redis == "off" else redis, "database": "ok", "redis": redis})


@blueprint.get("/metrics")
@described(
    Topic.SERVICE,
    "getMetrics",
    "Prometheus metrics",
    {200: Answer("The text exposition format.", "text/plain")},
    credentials=[METRICS_TOKEN],
    refusals=["access_token_missing", "access_token_invalid", "not_found"],
    description="Not found unless METRICS_TOKEN is set.",
    needs_database=False,
)
def metrics() -> Response:
    if not (expected := services().settings.metrics_token):
        raise Refusal("not_found")
    if not hmac.compare_digest(unverified_bearer_token().encode(), expected.encode()):
        raise Refusal("access_token_invalid", "The bearer token is not METRICS_TOKEN.")
    text = current_app.extensions["authapp.metrics"].exposition(
        redis_degraded=_is_redis_degraded(), bound_share=share_for_metrics(services())
    )
    return Response(text, content_type="text/plain; version=0.0.4; charset=utf-8")


@blueprint.get("/.well-known/jwks.json")
@described(
    Topic.SERVICE,
    "getKeys",
    "The public keys that verify access tokens",
    {200: Answer("A JWK set.", replies.KeySet, {"Cache-Control": header("How long it may be kept.")})},
    needs_database=False,
)
def jwks() -> Response:
    return json_response(services().access_tokens.jwks, headers=[("Cache-Control", "public, max-age=300")])


def _is_redis_degraded() -> bool | None:
    """None where there is no Redis."""
    blacklist = services().blacklist
    return not blacklist.is_believed() if blacklist else None
