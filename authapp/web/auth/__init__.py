"""The auth blueprint: the JSON API under /auth."""

from collections.abc import Iterable

from flask import Blueprint

from authapp.web.auth import account, admin, gate, refresh, sessions


def blueprint_with(methods_routes: Iterable[Blueprint]) -> Blueprint:
    blueprint = Blueprint("auth", __name__, url_prefix="/auth")
    for part in (
        sessions.sign_in_routes,
        refresh.routes,
        sessions.routes,
        gate.routes,
        account.routes,
        admin.routes,
        *methods_routes,
    ):
        blueprint.register_blueprint(part)
    return blueprint
