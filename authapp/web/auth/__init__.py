"""The auth blueprint: the JSON API under /auth."""

from flask import Blueprint

from authapp.web.auth import account, passwords, refresh, second_factor, sessions, sign_in

blueprint = Blueprint("auth", __name__, url_prefix="/auth")
for _part in (sign_in, refresh, sessions, passwords, second_factor, account):
    blueprint.register_blueprint(_part.routes)
