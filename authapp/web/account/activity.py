"""The account's security history."""

from flask import Blueprint, render_template
from flask.typing import ResponseReturnValue

from authapp.flows.account.review_account import history
from authapp.web.account.forms import requested_page
from authapp.web.account.viewer import Viewer, signed_in
from authapp.web.context import services

pages = Blueprint("activity", __name__)


@pages.get("/activity")
@signed_in
def show(viewer: Viewer) -> ResponseReturnValue:
    page = requested_page(
        lambda limit, offset: history(services(), viewer.user.id, limit=limit, offset=offset)
    )
    return render_template("account/activity.html", page=page)
