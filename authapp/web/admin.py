"""The administration pages, under /account/admin. A GET shows what an action would do, and a POST does it."""

import functools
import ipaddress
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, Concatenate, ParamSpec

from flask import Blueprint, current_app, render_template, request
from flask.typing import ResponseReturnValue

from authapp.binding import incidents
from authapp.domain import audit, ids
from authapp.domain.email_addresses import clean_email
from authapp.domain.users import ADMIN_ROLE
from authapp.domain.webhooks import KEEP_DAYS
from authapp.errors import Refusal, invalid
from authapp.flows.account import credentials, invitations, own_account
from authapp.flows.core import Services
from authapp.flows.operator import administer, lookup, overview, webhooks
from authapp.flows.operator.administer import Operator
from authapp.flows.operator.lookup import EventFilter, UserFilter
from authapp.flows.operator.overview import DAY_SECONDS
from authapp.flows.sessions import sign_out_everyone
from authapp.web import method
from authapp.web.account.common import Viewer, done, form_page, refused_page, requested_page, signed_in, typed
from authapp.web.context import client, installation, services

P = ParamSpec("P")

blueprint = Blueprint("admin", __name__, url_prefix="/account/admin")
# Themes name the endpoints, such as "admin.users.show", so each page stays in its blueprint.
_users = Blueprint("users", __name__)
_new_users = Blueprint("new_users", __name__)
_actions = Blueprint("actions", __name__)
_events = Blueprint("events", __name__)
_webhooks = Blueprint("webhooks", __name__)
for _part in (_users, _new_users, _actions, _events, _webhooks):
    blueprint.register_blueprint(_part)

_FORM = ["GET", "POST"]
_LATEST_EVENTS = 10
# What the "Show" menu of the user search offers: (role, is_active)
_GROUPS = {"": ("", None), "admins": (ADMIN_ROLE, None), "active": ("", True), "disabled": ("", False)}
# The share of a day's width that the chart leaves between two bars.
_GAP = 0.25
# In percent. One event on a quiet day has to show beside thousands on a busy one.
_LOWEST_BAR = 3


def admin_only(
    view: Callable[Concatenate[Viewer, P], ResponseReturnValue],
) -> Callable[P, ResponseReturnValue]:
    """Like `signed_in`, for a page that only administrators may see."""

    @functools.wraps(view)
    def guarded(viewer: Viewer, /, *args: P.args, **kwargs: P.kwargs) -> ResponseReturnValue:
        # The user's row, not the token's claims, which outlive a demotion.
        if not viewer.user.is_admin:
            raise Refusal("forbidden", "These pages are for administrators.")
        return view(viewer, *args, **kwargs)

    return signed_in(guarded)


def acting_as(viewer: Viewer) -> Operator:
    return Operator(viewer.user.id, client(), viewer.identity.auth_time, viewer.identity.session_id)


def _list_page(template: str, search: Callable[[], dict[str, Any]]) -> ResponseReturnValue:
    """Show what `search` finds, or the filters again with what was wrong with them."""
    try:
        found = search()
    except Refusal as refusal:
        if not refusal.fields or "page" in refusal.fields:
            raise
        return refused_page(template, refusal)
    return render_template(template, **found)


def _asked(name: str) -> str:
    return request.args.get(name, "").strip()


# The overview


@blueprint.get("", endpoint="overview")
@admin_only
def show_overview(_viewer: Viewer) -> ResponseReturnValue:
    cache = current_app.extensions.setdefault("authapp.history", overview.HistoryCache())
    return render_template(
        "admin/overview.html",
        sessions=overview.session_count(services()),
        users=overview.user_count(services()),
        history=cache.get(services()),
        kept_minutes=overview.KEEP_DAYS_SECONDS // 60,
        sign_outs=sign_out_everyone.under_way(services()),
        binding=incidents.figures(services(), overview.DAYS_SHOWN),
        chart_of=chart_of,
    )


def chart_of(values: Sequence[int]) -> dict[str, Any]:
    """Lay out a bar chart in percentages, so that it fits any width while its labels keep their size."""
    power = 10 ** (len(str(max(values))) - 1)
    top = next(step * power for step in (1, 2, 3, 4, 5, 6, 8, 10) if step * power >= max(values))
    slot, bars = 100 / len(values), []
    for position, value in enumerate(values):
        height = round(max(100 * value / top, _LOWEST_BAR), 1) if value else 0
        x, width = round((position + _GAP / 2) * slot, 2), round(slot * (1 - _GAP), 2)
        bars.append({"x": x, "y": round(100 - height, 1), "width": width, "height": height})
    return {"top": top, "bars": bars}


# Finding, creating and inviting users


@_users.get("/users", endpoint="search")
@admin_only
def search_users(_viewer: Viewer) -> ResponseReturnValue:
    def search() -> dict[str, Any]:
        if not (group := _GROUPS.get(_asked("show"))):
            raise invalid("show", "Choose one of these.")
        text = _asked("q")
        start_only = bool(text) and not _asked("anywhere") and not overview.user_count(services()).is_exact
        wanted = UserFilter(text, *group, start_only=start_only)
        return {"page": requested_page(lookup.find_users, wanted), "start_only": start_only}

    return _list_page("admin/users.html", search)


@_users.get("/users/<user_id>", endpoint="show")
@admin_only
def show_user(_viewer: Viewer, user_id: str) -> ResponseReturnValue:
    user = lookup.user_with_id(services(), user_id)
    return render_template(
        "admin/user.html",
        user=user,
        claims={name: json.dumps(value, ensure_ascii=False) for name, value in user.claims.items()},
        sessions=own_account.live_sessions(services(), user.id),
        has_second_factor=credentials.is_two_step_on(services(), user.id),
        entries=lookup.find_events(services(), EventFilter(user.id), limit=_LATEST_EVENTS, offset=0),
        **method.variables_for(user),
    )


@_new_users.route("/users/new", methods=_FORM)
@admin_only
def create(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        email, password, roles = typed("email"), typed("password") or None, typed("roles").split(",")
        user = administer.create_user(
            services(),
            acting_as(viewer),
            email,
            password,
            name=typed("name"),
            roles=roles,
            username=typed("username"),
        )
        return done("admin.users.show", "create", user_id=user.id)

    viewer.require_recent_sign_in()
    return form_page("admin/create_user.html", submit)


@_new_users.get("/invitations", endpoint="invitations")
@admin_only
def list_invitations(_viewer: Viewer) -> ResponseReturnValue:
    return render_template("admin/invitations.html", page=requested_page(invitations.waiting))


@_new_users.route("/invitations/new", methods=_FORM)
@admin_only
def invite(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        roles = typed("roles").split(",")
        invitations.invite(services(), acting_as(viewer), typed("email"), name=typed("name"), roles=roles)
        return done(".invitations", "invite")

    viewer.require_recent_sign_in()
    return form_page("admin/invite.html", submit)


@_new_users.post("/invitations/withdraw")
@admin_only
def withdraw(viewer: Viewer) -> ResponseReturnValue:
    invitations.withdraw(services(), acting_as(viewer), typed("email"))
    return done(".invitations", "withdraw")


# Acting on users


@_actions.route("/users/<user_id>/sessions/<session_id>/sign-out", methods=_FORM)
@admin_only
def sign_out_session(viewer: Viewer, user_id: str, session_id: str) -> ResponseReturnValue:
    user = lookup.user_with_id(services(), user_id)
    live = {session.id: session for session in own_account.live_sessions(services(), user.id)}
    if session_id not in live:
        raise Refusal("not_found", "This user has no such session, or it has already ended.")

    def act(services: Services, operator: Operator, _user_id: str) -> None:
        administer.sign_out_session(services, operator, session_id)

    return _confirm(viewer, user_id, "sign_out_session", act, device=live[session_id])


@_actions.route("/users/<user_id>/sign-out", methods=_FORM)
@admin_only
def sign_out_user(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    return _confirm(viewer, user_id, "sign_out_user", administer.sign_out_user)


@_actions.route("/users/<user_id>/disable", methods=_FORM)
@admin_only
def disable(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    return _confirm(viewer, user_id, "disable", administer.disable_user)


@_actions.route("/users/<user_id>/enable", methods=_FORM)
@admin_only
def enable(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    return _confirm(viewer, user_id, "enable", administer.enable_user)


@_actions.route("/users/<user_id>/reset-second-factor", methods=_FORM)
@admin_only
def reset_second_factor(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    viewer.require_recent_sign_in()
    return _confirm(viewer, user_id, "reset_second_factor", administer.reset_second_factor)


def _confirm(
    viewer: Viewer, user_id: str, name: str, act: Callable[[Services, Operator, str], object], **context: Any
) -> ResponseReturnValue:
    """Ask before doing something to a user. `name` is that of the action's template, and of its notice."""

    def submit() -> ResponseReturnValue:
        act(services(), acting_as(viewer), user_id)
        return done("admin.users.show", name, user_id=user_id)

    return form_page(f"admin/{name}.html", submit, user=lookup.user_with_id(services(), user_id), **context)


@_actions.route("/users/<user_id>/roles", methods=_FORM)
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
    return form_page("admin/roles.html", submit, user=lookup.user_with_id(services(), user_id))


@_actions.route("/users/<user_id>/username", methods=_FORM)
@admin_only
def username(viewer: Viewer, user_id: str) -> ResponseReturnValue:
    def act(services: Services, operator: Operator, user_id: str) -> None:
        administer.update_user(services, operator, user_id, {"username": typed("username")})

    viewer.require_recent_sign_in()
    return _confirm(viewer, user_id, "username", act)


@_actions.route("/sign-out-everyone", endpoint="sign_out_everyone", methods=_FORM)
@admin_only
def sign_out_all_users(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        operator, own = acting_as(viewer), viewer.identity.session_id
        spare = own if typed("keep_current") else None
        administer.start_signing_out_everyone(services(), operator, spare=spare)
        if spare:
            return done("admin.overview", "sign_out_everyone")
        # The batches may reach this session minutes after its cookies are gone, or may have ended it already.
        administer.sign_out_session(services(), replace(operator, session_id=None), own)
        return done("account.sign_in.login", "signed_out", installation().cookies.signing_out())

    viewer.require_recent_sign_in()
    return form_page("admin/sign_out_everyone.html", submit)


# The event log


@_events.get("/events", endpoint="search")
@admin_only
def search_events(_viewer: Viewer) -> ResponseReturnValue:
    def search() -> dict[str, Any]:
        wanted = EventFilter(_asked_user_id(), _asked_ip(), _asked_actors(), _asked_kind(), *_asked_period())
        return {"page": requested_page(lookup.find_events, wanted), "is_filtered": wanted != EventFilter()}

    return _list_page("admin/events.html", search)


def _asked_user_id() -> str | None:
    if not (text := _asked("user")) or ids.is_id(text):
        return text or None
    try:
        return administer.user_named(services(), text).id
    except Refusal as refusal:
        raise invalid("user", refusal.message) from None


def _asked_actors() -> tuple[str, ...]:
    if not (text := _asked("by").lower()):
        return ()
    if ids.is_id(text) or text in (audit.COMMAND_LINE, audit.APPLICATION):
        return (text,)
    if found := lookup.ids_of_actor(services(), clean_email(text, "by")):
        return tuple(found)
    raise invalid("by", "No administrator has had that email address.")


def _asked_ip() -> str | None:
    """The IP address to filter by, spelt as it is stored."""
    if not (text := _asked("ip")):
        return None
    try:
        ip = ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        raise invalid("ip", "Enter a whole IP address, such as 203.0.113.9.") from None
    return str(getattr(ip, "ipv4_mapped", None) or ip)


def _asked_kind() -> str | None:
    if (text := _asked("kind")) and text not in set(audit.EventKind):
        raise invalid("kind", "Choose one of these.")
    return text or None


def _asked_period() -> tuple[float | None, float | None]:
    """From the start of the first day to the end of the last."""
    first, last = _asked_day("from"), _asked_day("to")
    if last is None:
        return first, None
    if first is not None and last < first:
        raise invalid("to", "The last day is before the first.")
    return first, last + DAY_SECONDS


def _asked_day(name: str) -> float | None:
    if not (text := _asked(name)):
        return None
    try:
        return datetime.strptime(text, "%Y-%m-%d").replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise invalid(name, "Enter a date as year-month-day, such as 2030-01-31.") from None


# Webhooks that are failing


@_webhooks.route("/webhooks", endpoint="show", methods=_FORM)
@admin_only
def show_webhooks(viewer: Viewer) -> ResponseReturnValue:
    def send_again() -> ResponseReturnValue:
        webhooks.retry(services(), acting_as(viewer), request.form.get("id"))
        return done("admin.webhooks.show", "webhooks_retried")

    return form_page(
        "admin/webhooks.html",
        send_again,
        receiver=services().webhook_receiver,
        status=webhooks.status(services()),
        page=requested_page(webhooks.failed),
        keep_days=KEEP_DAYS,
    )


@_webhooks.route("/webhooks/discard", methods=_FORM)
@admin_only
def discard(viewer: Viewer) -> ResponseReturnValue:
    webhook_id = request.args.get("id")

    def submit() -> ResponseReturnValue:
        webhooks.discard(services(), acting_as(viewer), webhook_id)
        return done("admin.webhooks.show", "webhooks_discarded")

    viewer.require_recent_sign_in()
    webhook = None if webhook_id is None else webhooks.with_id(services(), webhook_id)
    return form_page("admin/discard_webhooks.html", submit, webhook=webhook)
