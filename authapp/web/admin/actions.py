"""What an administrator does. A GET shows what would happen, and the POST from that page does it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from flask import Blueprint, request
from flask.typing import ResponseReturnValue

from authapp.domain.users import ADMIN_ROLE
from authapp.errors import Refusal
from authapp.flows.account import review_account
from authapp.flows.operator import administer, overview
from authapp.flows.operator.administer import Operator
from authapp.flows.services import Services
from authapp.web.account.forms import done, form_page, typed
from authapp.web.account.viewer import Viewer
from authapp.web.admin.guard import acting_as, admin_only
from authapp.web.context import services, site

pages = Blueprint("actions", __name__)

_FORM = ["GET", "POST"]


@pages.route("/users/<user_id>/sessions/<session_id>/sign-out", methods=_FORM)
@admin_only
def sign_out_session(viewer: Viewer, user_id: str, session_id: str) -> ResponseReturnValue:
    user = overview.user_with_id(services(), user_id)
    live = {session.id: session for session in review_account.live_sessions(services(), user.id)}
    if session_id not in live:
        raise Refusal("not_found", "This user has no such session, or it has already ended.")

    def act(services: Services, operator: Operator, _user_id: str) -> None:
        administer.sign_out_session(services, operator, session_id)

    return _confirm(viewer, user_id, "sign_out_session", act, device=live[session_id])


@pages.route("/users/<user_id>/sign-out", methods=_FORM)
@admin_only
def sign_out_user(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    return _confirm(viewer, user_id, "sign_out_user", administer.sign_out_user)


@pages.route("/users/<user_id>/disable", methods=_FORM)
@admin_only
def disable(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    return _confirm(viewer, user_id, "disable", administer.disable_user)


@pages.route("/users/<user_id>/enable", methods=_FORM)
@admin_only
def enable(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    return _confirm(viewer, user_id, "enable", administer.enable_user)


@pages.route("/users/<user_id>/reset-second-factor", methods=_FORM)
@admin_only
def reset_second_factor(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    viewer.require_recent_sign_in()
    return _confirm(viewer, user_id, "reset_second_factor", administer.reset_second_factor)


@pages.route("/users/<user_id>/roles", methods=_FORM)
@admin_only
def roles(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        wanted = typed("roles").split(",")
        # A theme's older form does not say what it showed.
        shown = typed("shown").split(",") if "shown" in request.form else None
        held = administer.set_roles(services(), acting_as(viewer), user_id, wanted, shown=shown)
        if user_id == viewer.user.id and ADMIN_ROLE not in held:
            return done("account.activity.show", None)
        return done("admin.users.show", "roles", user_id=user_id)

    viewer.require_recent_sign_in()
    return form_page("admin/roles.html", submit, user=overview.user_with_id(services(), user_id))


@pages.route("/sign-out-everyone", methods=_FORM)
@admin_only
def sign_out_everyone(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        operator, own = acting_as(viewer), viewer.identity.session_id
        administer.start_signing_out_everyone(
            services(), operator, spare=own if typed("keep_current") else None
        )
        if typed("keep_current"):
            return done("admin.overview", "sign_out_everyone")
        # Its turn might otherwise come minutes after its cookies are gone. It may also have come already.
        administer.sign_out_session(services(), replace(operator, session_id=None), own)
        return done("account.sign_in.login", "signed_out", site().cookies.signing_out())

    viewer.require_recent_sign_in()
    return form_page("admin/sign_out_everyone.html", submit)


def _confirm(
    viewer: Viewer, user_id: str, name: str, act: Callable[[Services, Operator, str], object], **context: Any
) -> ResponseReturnValue:
    """`name` is that of the action's template, and of its notice."""

    def submit() -> ResponseReturnValue:
        act(services(), acting_as(viewer), user_id)
        return done("admin.users.show", name, user_id=user_id)

    return form_page(f"admin/{name}.html", submit, user=overview.user_with_id(services(), user_id), **context)
