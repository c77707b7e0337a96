"""/openapi.json. To add a route to it, see catalogue.py."""

import functools

from flask import Blueprint, Response

from authapp.web.context import site
from authapp.web.openapi.document import build_document
from authapp.web.responses import json_response

blueprint = Blueprint("openapi", __name__)

_built_once = functools.lru_cache(1)(build_document)


@blueprint.get("/openapi.json")
def show() -> Response:
    settings = site().services.settings
    document = _built_once(settings.public_url, settings.app_name, site().cookies.refresh.name)
    return json_response(document, headers=[("Cache-Control", "public, max-age=300")])
