"""The user search, and one user's page.

The pages that create and invite users.

What an administrator does. A GET shows what would happen, and the POST from that page does it.
"""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from flask import Blueprint, render_template, request
from flask.typing import ResponseReturnValue

from authapp.domain.event_search import EventFilter
from authapp.domain.user_search import UserFilter
from authapp.domain.users import ADMIN_ROLE
from authapp.errors import Refusal, invalid
from authapp.flows.account import credentials, review_account
from authapp.flows.account import invitations as inviting
from authapp.flows.operator import administer, overview
from authapp.flows.operator.administer import Operator
from authapp.flows.services import Services
from authapp.web import method
from authapp.web.account.forms import done, form_page, requested_page, typed
from authapp.web.account.viewer import Viewer
from authapp.web.admin.common import acting_as, admin_only, asked, list_page
from authapp.web.context import services, site

pages = Blueprint("users", __name__)

_LATEST_EVENTS = 10
# What the "Show" menu offers: (role, is_active)
_GROUPS = {"": ("", None), "admins": (ADMIN_ROLE, None), "active": ("", True), "disabled": ("", False)}


@pages.get("/users")
@admin_only
def search(_viewer: Viewer) -> ResponseReturnValue:
    return list_page("admin/users.html", _search)


@pages.get("/users/<user_id>")
@admin_only
def show(_viewer: Viewer, user_id: str) -> ResponseReturnValue:
    user = overview.user_with_id(services(), user_id)
    return render_template(
        "admin/user.html",
        user=user,
        claims={name: json.dumps(value, ensure_ascii=False) for name, value in user.claims.items()},
        sessions=review_account.live_sessions(services(), user.id),
        has_second_factor=credentials.is_on(services(), user.id),
        entries=overview.find_events(
            services(), EventFilter(user_id=user.id), limit=_LATEST_EVENTS, offset=0
        ),
        **method.variables_for(user),
    )


def _search() -> dict[str, Any]:
    if not (group := _GROUPS.get(asked("show"))):
        raise invalid("show", "Choose one of these.")
    start_only = bool(asked("q")) and not asked("anywhere") and not overview.user_count(services()).is_exact
    wanted = UserFilter(asked("q"), *group, start_only=start_only)
    page = requested_page(
        lambda limit, offset: overview.find_users(services(), wanted, limit=limit, offset=offset)
    )
    return {"page": page, "start_only": start_only}


new_users_pages = Blueprint("new_users", __name__)


@new_users_pages.route("/users/new", methods=["GET", "POST"])
@admin_only
def create(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        user = administer.create_user(
            services(),
            acting_as(viewer),
            typed("email"),
            typed("password") or None,
            name=typed("name"),
            roles=typed("roles").split(","),
        )
        return done("admin.users.show", "create", user_id=user.id)

    viewer.require_recent_sign_in()
    return form_page("admin/create_user.html", submit)


@new_users_pages.get("/invitations")
@admin_only
def invitations(_viewer: Viewer) -> ResponseReturnValue:
    page = requested_page(lambda limit, offset: inviting.waiting(services(), limit=limit, offset=offset))
    return render_template("admin/invitations.html", page=page)


@new_users_pages.route("/invitations/new", methods=["GET", "POST"])
@admin_only
def invite(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        roles = typed("roles").split(",")
        inviting.invite(services(), acting_as(viewer), typed("email"), name=typed("name"), roles=roles)
        return done(".invitations", "invite")

    viewer.require_recent_sign_in()
    return form_page("admin/invite.html", submit)


@new_users_pages.post("/invitations/withdraw")
@admin_only
def withdraw(viewer: Viewer) -> ResponseReturnValue:
    inviting.withdraw(services(), acting_as(viewer), typed("email"))
    return done(".invitations", "withdraw")


actions_pages = Blueprint("actions", __name__)

_FORM = ["GET", "POST"]


@actions_pages.route("/users/<user_id>/sessions/<session_id>/sign-out", methods=_FORM)
@admin_only
def sign_out_session(viewer: Viewer, user_id: str, session_id: str) -> ResponseReturnValue:
    user = overview.user_with_id(services(), user_id)
    live = {session.id: session for session in review_account.live_sessions(services(), user.id)}
    if session_id not in live:
        raise Refusal("not_found", "This user has no such session, or it has already ended.")

    def act(services: Services, operator: Operator, _user_id: str) -> None:
        administer.sign_out_session(services, operator, session_id)

    return _confirm(viewer, user_id, "sign_out_session", act, device=live[session_id])


@actions_pages.route("/users/<user_id>/sign-out", methods=_FORM)
@admin_only
def sign_out_user(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    return _confirm(viewer, user_id, "sign_out_user", administer.sign_out_user)


@actions_pages.route("/users/<user_id>/disable", methods=_FORM)
@admin_only
def disable(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    return _confirm(viewer, user_id, "disable", administer.disable_user)


@actions_pages.route("/users/<user_id>/enable", methods=_FORM)
@admin_only
def enable(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    return _confirm(viewer, user_id, "enable", administer.enable_user)


@actions_pages.route("/users/<user_id>/reset-second-factor", methods=_FORM)
@admin_only
def reset_second_factor(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    viewer.require_recent_sign_in()
    return _confirm(viewer, user_id, "reset_second_factor", administer.reset_second_factor)


@actions_pages.route("/users/<user_id>/roles", methods=_FORM)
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


@actions_pages.route("/sign-out-everyone", methods=_FORM)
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
