"""The decorators that guard a view of the host's: a page by its cookie, or an API call by its access token."""

import copy
import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from typing import Any, ParamSpec, overload

from flask import current_app, request
from werkzeug import Response

from authapp.domain.text import clean_roles
from authapp.domain.tokens import access
from authapp.domain.users import User
from authapp.embedding.results import Identity
from authapp.errors import Refusal
from authapp.flows.core import require_recent_sign_in
from authapp.flows.sessions.grants import active_user
from authapp.infra import clock
from authapp.page_session import guard
from authapp.page_session.identity import user_of, with_latest_sign_in
from authapp.settings import parsers
from authapp.web.context import bearer_identity, installation, ready_services
from authapp.web.responses import refusal_response

P = ParamSpec("P")
Duration = timedelta | int | str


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
    return _decorator("login_required", guard.turn_away, view, role, recent)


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
    return _decorator("require_sign_in", _turn_away_call, view, role, recent)


def current_identity() -> Identity:
    """Who this request is from. In a view with no guard, checks the token now and raises Refusal if it is no good."""
    check = guard.current_check()
    if not (admitted_by := check.identities.admitted_by):
        return _admit_by_token(None, False)
    if not check.public_identity:
        person = guard.by_cookie(check) if admitted_by == "cookie" else guard.by_bearer_token(check)
        with ready_services() as services:
            if not (person and (user := user_of(services, person))):
                raise Refusal("session_revoked")
            claimed = with_latest_sign_in(installation(), request.environ, person)
        check.public_identity = _public(claimed, user)
    identity: Identity = check.public_identity
    return identity


def _decorator(
    name: str,
    turn_away: Callable[[str | None, bool | int], Response | None],
    view: Callable[..., Any] | None,
    role: str | None,
    recent: bool | Duration,
) -> Callable[..., Any]:
    """Check a guard's arguments. Returns the guarded view, or a decorator if there is no view yet."""
    if view is not None and not callable(view):
        raise TypeError(f'Name the argument, as in @{name}(role="admin").')
    if role is not None and not _is_role(role):
        raise ValueError(f"role must be the name of one role, and {role!r} is not.")
    window = recent if isinstance(recent, bool) else seconds_in(recent, "recent")

    def decorate(view: Callable[P, Any]) -> Callable[P, Any]:
        is_async = inspect.iscoroutinefunction(view)

        @functools.wraps(view)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> Any:
            if _is_preflight():
                return current_app.make_default_options_response()
            if (answer := turn_away(role, window)) is not None:
                return _for_socket_io(answer) if guard.is_socket_io_event() else answer
            return (current_app.ensure_sync(view) if is_async else view)(*args, **kwargs)

        setattr(guarded, guard.GUARDED_BY, name)
        return guarded

    return decorate if view is None else decorate(view)


def _is_preflight() -> bool:
    """Whether a browser is asking if CORS allows a request. It sends no credentials, so no view may run for it."""
    environ = request.environ
    return environ["REQUEST_METHOD"] == "OPTIONS" and "HTTP_ACCESS_CONTROL_REQUEST_METHOD" in environ


def _for_socket_io(refusal: Response) -> Any:
    """What a handler returns in place of a response: the error to acknowledge with, or False not to connect."""
    return False if vars(request)["event"]["message"] == "connect" else refusal.json


def _is_role(role: object) -> bool:
    try:
        return isinstance(role, str) and clean_roles([role]) == (role,)
    except Refusal:
        return False


def seconds_in(duration: Duration, name: str) -> int:
    """Read a duration. `name` is the argument's, for the error."""
    if isinstance(duration, timedelta):
        duration = int(duration.total_seconds())
    try:
        return parsers.positive_duration(str(duration))
    except ValueError as error:
        raise ValueError(f"{name} {error}.") from None


def _turn_away_call(role: str | None, recent: bool | int) -> Response | None:
    guard.current_check().is_api_call = True
    try:
        _admit_by_token(role, recent)
    except Refusal as refusal:
        # Not raised: a blueprint's catch-all handler would turn it into a 500.
        return refusal_response(refusal)
    return None


def _admit_by_token(role: str | None, recent: bool | int) -> Identity:
    with ready_services() as services:
        claimed = bearer_identity()
        if role:
            user = active_user(services, claimed)
            if role not in user.roles:
                raise Refusal("forbidden")
            claimed = replace(claimed, email=user.email, roles=user.roles, claims=user.claims)
    if recent:
        seconds = services.settings.reauth_window if recent is True else recent
        require_recent_sign_in(claimed.auth_time, seconds, clock.now())
    check = guard.current_check()
    check.identities.bearer, check.identities.admitted_by = claimed, "bearer"
    check.public_identity = identity = _public(claimed, claimed)
    return identity


def _public(claimed: access.Identity, about_user: access.Identity | User) -> Identity:
    return Identity(
        user_id=claimed.user_id,
        session_id=claimed.session_id,
        email=about_user.email,
        roles=about_user.roles,
        auth_time=clock.as_datetime(claimed.auth_time),
        amr=claimed.amr,
        claims=copy.deepcopy(about_user.claims) if about_user.claims else {},
    )
