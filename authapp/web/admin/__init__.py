"""The administration pages, under /account/admin."""

from flask import Blueprint

from authapp.web.admin import events, overview, users

blueprint = Blueprint("admin", __name__, url_prefix="/account/admin")
blueprint.add_url_rule("", view_func=overview.overview)
for _part in (users.pages, users.new_users_pages, users.actions_pages, events.pages, overview.pages):
    blueprint.register_blueprint(_part)
