"""Guard a view of the host's with the access token in the Authorization header.

Guard a page of the host's with the page cookie.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec, overload

from flask import current_app, request
from werkzeug import Response
from werkzeug.exceptions import Forbidden, ServiceUnavailable

from authapp.domain.text import clean_roles
from authapp.domain.tokens import access
from authapp.embedding.calls import Duration, mounted_site, ready_services, seconds_in
from authapp.embedding.results import Identity
from authapp.errors import Refusal, SettingsError
from authapp.flows.sessions.grants import current_user
from authapp.flows.transaction import require_recent_sign_in
from authapp.infra import clock
from authapp.page_session import resume, visits
from authapp.page_session.identity import Visitor, user_of, with_latest_sign_in
from authapp.web import navigation
from authapp.web.context import Site, bearer_identity
from authapp.web.middleware.forgery import refusal_of_forgery
from authapp.web.responses import refusal_response

P = ParamSpec("P")


@overload
def require_sign_in(view: Callable[P, Any], /) -> Callable[P, Any]: ...
@overload
def require_sign_in(
    *, role: str | None = None, recent: bool | Duration = False
) -> Callable[[Callable[P, Any]], Callable[P, Any]]: ...
def require_sign_in(
    view: Callable[..., Any] | None = None, /, *, role: str | None = None, recent: bool | Duration = False
) -> Callable[..., Any]:
    """Let only signed-in requests reach the view. Put it below the route's decorator.

    `role` must be one that the database gives the user now. `recent` asks for a sign-in within that long, or
    within REAUTH_WINDOW if it is True. Any other request is answered in the API's error format.
    """
    window = checked_arguments("require_sign_in", view, role, recent)

    def guard(view: Callable[P, Any]) -> Callable[P, Any]:
        @functools.wraps(view)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> Any:
            try:
                _admit(role, window)
            except Refusal as refusal:
                # Not raised: a blueprint's catch-all handler would turn it into a 500.
                return refusal_response(refusal)
            return current_app.ensure_sync(view)(*args, **kwargs)

        return guarded

    return guard if view is None else guard(view)


def checked_arguments(guard: str, view: object, role: str | None, recent: bool | Duration) -> bool | int:
    """Returns `recent`, in seconds unless it is True or False."""
    if view is not None and not callable(view):
        raise TypeError(f'Name the argument, as in @{guard}(role="admin").')
    if role is not None and not _is_role(role):
        raise ValueError(f"role must be the name of one role, and {role!r} is not.")
    return recent if isinstance(recent, bool) else seconds_in(recent, "recent")


def current_identity() -> Identity:
    """Who this request is from. In a view with no guard, checks the token now and raises Refusal if it is no good."""
    visit = visits.current()
    if not (admitted_by := visit.credentials.admitted_by):
        return _admit(None, False)
    if not visit.identity:
        find = visits.guarded_visitor if admitted_by == "cookie" else visits.bearer_visitor
        visit.identity = _identity_of(find(visit))
    return visit.identity


def _identity_of(visitor: Visitor | None) -> Identity:
    with ready_services() as services:
        if not (visitor and (user := user_of(services, visitor))):
            raise Refusal("session_revoked")
        claimed = with_latest_sign_in(mounted_site(), request.environ, visitor)
    return _public(replace(claimed, email=user.email, roles=user.roles, claims=user.claims))


def _admit(role: str | None, window: bool | int) -> Identity:
    with ready_services() as services:
        claimed = bearer_identity()
        if role:
            user = current_user(services, claimed)
            if role not in user.roles:
                raise Refusal("forbidden")
            claimed = replace(claimed, email=user.email, roles=user.roles, claims=user.claims)
    if window:
        seconds = services.settings.reauth_window if window is True else window
        require_recent_sign_in(claimed.auth_time, seconds, clock.now())
    visit = visits.current()
    visit.credentials.bearer, visit.credentials.admitted_by = claimed, "bearer"
    visit.identity = _public(claimed)
    return visit.identity


def _public(claimed: access.Identity) -> Identity:
    return Identity(
        user_id=claimed.user_id,
        session_id=claimed.session_id,
        email=claimed.email,
        roles=claimed.roles,
        auth_time=clock.as_datetime(claimed.auth_time),
        amr=claimed.amr,
        claims=copy.deepcopy(claimed.claims) if claimed.claims else {},
    )


def _is_role(role: object) -> bool:
    try:
        return isinstance(role, str) and clean_roles([role]) == (role,)
    except Refusal:
        return False


@overload
def login_required(view: Callable[P, Any], /) -> Callable[P, Any]: ...
@overload
def login_required(
    *, role: str | None = None, recent: bool | Duration = False
) -> Callable[[Callable[P, Any]], Callable[P, Any]]: ...
def login_required(
    view: Callable[..., Any] | None = None, /, *, role: str | None = None, recent: bool | Duration = False
) -> Callable[..., Any]:
    """Let only signed-in people see the page, and send others to sign in. Put it below the route's decorator.

    `role` must be one that the database gives the user now. `recent` asks for a sign-in within that long, or
    within REAUTH_WINDOW if it is True. A request that another origin forged is refused.
    """
    window = checked_arguments("login_required", view, role, recent)

    def guard(view: Callable[P, Any]) -> Callable[P, Any]:
        @functools.wraps(view)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> Any:
            try:
                elsewhere = _turn_away(mounted_site(), role, window)
            except Refusal as refusal:
                return _refuse(refusal)
            return current_app.ensure_sync(view)(*args, **kwargs) if elsewhere is None else elsewhere

        return guarded

    return guard if view is None else guard(view)


def _turn_away(site: Site, role: str | None, window: bool | int) -> Response | None:
    if visits.is_forged_request():
        raise refusal_of_forgery(request.environ, site.services.settings, is_api=False)
    visit = visits.current()
    if not (visitor := visits.guarded_visitor(visit)):
        return _detour(site)
    if role:
        with ready_services() as services:
            user = user_of(services, visitor)
        if not (user and role in user.roles):
            raise Refusal("forbidden")
    if window and not _is_recent(site, visitor, window):
        navigation.discard_body()
        return resume.to_confirm(navigation.page_to_return_to())
    visit.credentials.admitted_by, visit.identity = "cookie", None
    return None


def _detour(site: Site) -> Response:
    if not visits.cookie_reaches_here():
        raise SettingsError(
            f"PAGE_COOKIE_PATH is {site.services.settings.page_cookie_path}, so the page cookie never reaches "
            "this view. Set it to /."
        )
    if site.cookies.may_have_session(request.environ):
        navigation.discard_body()
    with ready_services():
        return resume.detour(on_account_page=False)


def _is_recent(site: Site, visitor: Visitor, window: bool | int) -> bool:
    seconds = site.services.settings.reauth_window if window is True else window
    return clock.now() - with_latest_sign_in(site, request.environ, visitor).auth_time <= seconds


def _refuse(refusal: Refusal) -> Response:
    """A person gets the host's own error page."""
    if not navigation.is_navigation():
        return refusal_response(refusal)
    if refusal.status == 403:
        raise Forbidden(refusal.message)
    raise ServiceUnavailable(refusal.message, retry_after=refusal.retry_after)
