"""Guard a page of the host's with the page cookie."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, overload

from flask import current_app, request
from werkzeug import Response
from werkzeug.exceptions import Forbidden, ServiceUnavailable

from authapp.embedding import visits
from authapp.embedding.calls import Duration, mounted_site, ready_services
from authapp.embedding.guard import checked_arguments
from authapp.errors import Refusal, SettingsError
from authapp.flows.sessions.visitors import Visitor, user_of
from authapp.infra import clock
from authapp.web import navigation, resume
from authapp.web.context import Site
from authapp.web.middleware.forgery import refusal_of_forgery
from authapp.web.responses import refusal_response
from authapp.web.visitor import with_latest_sign_in

P = ParamSpec("P")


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
