"""The JSON API, under /auth."""

from collections.abc import Iterable

from flask import Blueprint

from authapp.web.auth import account, admin, gate, refresh, sessions


def blueprint_with(methods_routes: Iterable[Blueprint]) -> Blueprint:
    """All the API's routes, with those that the sign-in methods add."""
    blueprint = Blueprint("auth", __name__, url_prefix="/auth")
    ours = (module.routes for module in (refresh, sessions, gate, account, admin))
    for part in (sessions.sign_in_routes, *ours, *methods_routes):
        blueprint.register_blueprint(part)
    return blueprint
