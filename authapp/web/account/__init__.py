"""The account pages, under /account."""

from collections.abc import Iterable

from flask import Blueprint, redirect, request, url_for
from werkzeug import Response

from authapp.web import navigation
from authapp.web.account import manage, sign_in


def blueprint_with(methods_pages: Iterable[Blueprint]) -> Blueprint:
    """All the account pages, with those that the sign-in methods add."""
    blueprint = Blueprint("account", __name__)
    blueprint.before_request(_leave_the_apps_page)
    for part in (sign_in.pages, *manage.BLUEPRINTS, *methods_pages):
        blueprint.register_blueprint(part, url_prefix="/account")
    for path in ("/account/", "/account", "/"):
        blueprint.get(path)(home)
    blueprint.get("/.well-known/change-password")(change_password)
    return blueprint


def _leave_the_apps_page() -> Response | None:
    """Have htmx load a boosted link as a whole page. It would put ours, without its styles, inside the app's."""
    is_boosted = "HX-Boosted" in request.headers and request.method == "GET"
    if is_boosted and request.endpoint != "account.sign_in.logout":
        return Response(headers={"HX-Redirect": navigation.requested_url()})
    return None


def home() -> Response:
    return redirect(url_for("account.devices.show"))


def change_password() -> Response:
    """Where password managers send someone whose password they found weak or leaked."""
    return redirect(url_for("account.security.show"))
