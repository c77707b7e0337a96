"""The administration pages, under /account/admin."""

from flask import Blueprint, render_template
from flask.typing import ResponseReturnValue

from authapp.flows.overview import session_count, user_count
from authapp.web.account.viewer import Viewer
from authapp.web.admin.guard import admin_only
from authapp.web.context import services

blueprint = Blueprint("admin", __name__, url_prefix="/account/admin")


@blueprint.get("")
@admin_only
def overview(_viewer: Viewer) -> ResponseReturnValue:
    return render_template(
        "admin/overview.html", sessions=session_count(services()), users=user_count(services())
    )
