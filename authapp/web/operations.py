"""The routes for load balancers and other services: health, metrics, public keys and the OpenAPI document."""

import hmac
from functools import partial

from flask import Blueprint, Response, current_app

from authapp.binding.incidents import share_for_metrics
from authapp.errors import Refusal, full_names
from authapp.infra.database import schema
from authapp.web import openapi, schemas
from authapp.web.context import installation, services, unverified_bearer_token
from authapp.web.openapi import METRICS_TOKEN, Answer, Topic, described, header
from authapp.web.responses import json_response

blueprint = Blueprint("operations", __name__)
openapi_blueprint = Blueprint("openapi", __name__)

_described = partial(described, Topic.SERVICE, needs_database=False)
_KEEP_FIVE_MINUTES = [("Cache-Control", "public, max-age=300")]


@blueprint.get("/healthz")
@_described("getHealth", {200: Answer("It does.", schemas.Health)})
def healthz() -> Response:
    """Whether the process answers."""
    return json_response({"status": "ok"})


@blueprint.get("/readyz")
@_described(
    "getReadiness",
    {200: Answer("It can. Without Redis it is degraded, but everything works.", schemas.Readiness)},
    needs_database=True,
)
def readyz() -> Response:
    """Whether the node can serve."""
    schema.refuse_if_behind(services().database)
    redis = {None: "off", False: "ok", True: "degraded"}[_is_redis_degraded()]
    return json_response({"status": "ok" if redis == "off" else redis, "database": "ok", "redis": redis})


@blueprint.get("/metrics")
@_described(
    "getMetrics",
    {200: Answer("The text exposition format.", "text/plain")},
    credentials=[METRICS_TOKEN],
    refusals=[*openapi.BAD_ACCESS_TOKEN, "not_found"],
)
def metrics() -> Response:
    """Prometheus metrics.

    Not found unless METRICS_TOKEN is set.
    """
    if not (expected := services().settings.metrics_token):
        raise Refusal("not_found")
    if not hmac.compare_digest(unverified_bearer_token().encode(), expected.encode()):
        raise Refusal("access_token_invalid", full_names("The bearer token is not METRICS_TOKEN."))
    text = current_app.extensions["authapp.metrics"].exposition(
        redis_degraded=_is_redis_degraded(), bound_share=share_for_metrics(services())
    )
    return Response(text, content_type="text/plain; version=0.0.4; charset=utf-8")


@blueprint.get("/.well-known/jwks.json")
@_described(
    "getKeys",
    {200: Answer("A JWK set.", schemas.KeySet, {"Cache-Control": header("How long it may be kept.")})},
)
def jwks() -> Response:
    """The public keys that verify access tokens."""
    return json_response(services().access_tokens.jwks, headers=_KEEP_FIVE_MINUTES)


@openapi_blueprint.get("/openapi.json")
@_described("getOpenApi", {200: Answer("OpenAPI 3.1.", schemas.Document)})
def show() -> Response:
    """This document."""
    kept = current_app.extensions
    if "authapp.openapi" not in kept:
        kept["authapp.openapi"] = openapi.build_document(
            current_app, services().settings, installation().cookies.refresh.name
        )
    document = kept["authapp.openapi"]
    if services().settings.guesses_public_url:
        # Relative to wherever the reader found it.
        document = {**document, "servers": [{"url": "."}]}
    return json_response(document, headers=_KEEP_FIVE_MINUTES)


def _is_redis_degraded() -> bool | None:
    """Whether sign-outs are being checked in the database for want of Redis. None if Redis is not set up."""
    blacklist = services().blacklist
    return not blacklist.is_believed() if blacklist else None
