"""The page guard for the host's views: who is asking, whether they may pass, and who may cache the answer.

Nothing is looked up until a view or a template wants to know. An ordinary request is checked once, so that its view
has one user throughout. What lives longer is checked again: each Socket.IO event, and each second of a WebSocket, a
streamed response or a context that a thread has kept.
"""

import contextlib
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal
from wsgiref.types import WSGIEnvironment

from flask import after_this_request, current_app, has_request_context, redirect, request, session
from werkzeug import Response
from werkzeug.exceptions import Forbidden, ServiceUnavailable

from authapp.domain.public_user import User
from authapp.domain.tokens.access import Identity
from authapp.errors import Refusal, SettingsError
from authapp.flows.sessions.grants import active_user, authenticate
from authapp.infra import clock
from authapp.page_session import redirects
from authapp.page_session.identity import (
    SignedIn,
    find_signed_in,
    from_database,
    user_of,
    with_latest_sign_in,
)
from authapp.settings.origins import covers
from authapp.web import navigation
from authapp.web.context import bearer_token_in, installation, ready_services, services
from authapp.web.middleware.request_checks import may_be_forged_change, refusal_of_forgery
from authapp.web.responses import refusal_response

# An attribute of the request, and keys of its environ. Never `g`, which can outlive a request, and would hand its
# user to the next.
_CHECK = "authapp_check"
_IDENTITIES, _CACHE_CONTROL, _FINISHED = "authapp.identities", "authapp.cache_control", "authapp.finished"
# Marks the request in which the host draws its layout round a page of ours. Its answer cannot be a redirect.
IS_LAYOUT = "authapp.is_layout"
# An attribute of a guarded view, which other decorators pass on: the guard's name.
GUARDED_BY = "authapp_guard"
_RECHECK_SECONDS = 1
# No-store for someone who is signed in, or the Back button would show the page after a sign-out.
_NOT_STORED, _PRIVATE = "private, no-store", "private, no-cache"


@dataclass(slots=True, repr=False)
class Identities:
    """Whom the cookie and the bearer token were found to stand for. They stay in the environ of a connection."""

    # An environ that was copied for a subrequest may have been given other headers.
    headers: tuple[str | None, str | None]
    cookie: Identity | None = None
    bearer: Identity | None = None
    admitted_by: Literal["cookie", "bearer"] | None = None


@dataclass(slots=True, repr=False)
class Check:
    """What one check of the credentials has found so far. It stays on the request object."""

    environ: WSGIEnvironment
    identities: Identities
    began_at: float
    is_first: bool
    # By "cookie" or "bearer", once that has been looked up.
    found: dict[str, SignedIn | None] = field(default_factory=dict)
    # What `authapp.current_identity()` returns.
    public_identity: Any = None
    # Whether `require_sign_in` has judged the request. A new page cookie would then change nothing.
    is_api_call: bool = False
    # Why the app's user loader gave no user.
    loader_error: Exception | None = None
    # Whether the app has since answered with an error or a redirect.
    is_refused: bool = False


def turn_away(role: str | None, recent: bool | int) -> Response | None:
    """The answer of `login_required` to a request that may not pass, or None if it may."""
    check = current_check()
    try:
        if _is_forged(check.environ):
            raise refusal_of_forgery(check.environ, services().settings, is_api=False)
        if not (person := by_cookie(check)):
            if is_socket_io_event():
                raise Refusal("sign_in_required")
            return _detour()
        if role:
            with ready_services() as ready:
                user = user_of(ready, person)
            if not (user and role in user.roles):
                raise Refusal("forbidden")
        if recent and not _is_recent(person, recent):
            stale = Refusal("reauthentication_required", status=401)
            if is_socket_io_event():
                raise stale
            navigation.discard_body()
            url = redirects.own_url("/account/confirm", next=navigation.page_to_return_to())
            return redirects.send_to(url, stale)
    except Refusal as refusal:
        if (error := as_raised(refusal)) is refusal:
            return refusal_response(refusal)
        raise error from refusal
    check.identities.admitted_by, check.public_identity = "cookie", None
    return None


def as_raised(refusal: Refusal) -> Exception:
    """A 403 or an outage as Flask's own error if a person will see it, so that they get the host's error page."""
    if navigation.is_navigation() and not (current_check().is_api_call or is_socket_io_event()):
        if refusal.status == 403:
            return Forbidden(refusal.message)
        if refusal.status == 503:
            return ServiceUnavailable(refusal.message, retry_after=refusal.retry_after)
    return refusal


def _detour() -> Response:
    if not _cookie_reaches_here():
        path = services().settings.page_cookie_path
        raise SettingsError(
            f"PAGE_COOKIE_PATH is {path}, so the page cookie never reaches this view. Set it to /."
        )
    if installation().cookies.may_have_session(request.environ):
        navigation.discard_body()
    with ready_services():
        return redirects.detour(on_account_page=False)


def _is_recent(person: SignedIn, recent: bool | int) -> bool:
    seconds = services().settings.reauth_window if recent is True else recent
    return clock.now() - with_latest_sign_in(installation(), request.environ, person).auth_time <= seconds


def _is_forged(environ: WSGIEnvironment) -> bool:
    return may_be_forged_change(environ, installation().services.settings, environ["REQUEST_METHOD"])


def _cookie_reaches_here() -> bool:
    return covers(services().settings.page_cookie_path, request.script_root + request.path)


def current_check() -> Check:
    """This request's check. A new one begins if the request lives on and the last is a second old."""
    check: Check | None = getattr(request, _CHECK, None)
    now = clock.now()
    if check and not (abs(now - check.began_at) >= _RECHECK_SECONDS and _lives_on()):
        return check
    environ = request.environ
    headers = environ.get("HTTP_COOKIE"), environ.get("HTTP_AUTHORIZATION")
    earlier = environ.get(_IDENTITIES)
    if is_first := not earlier or earlier.headers != headers:
        environ[_IDENTITIES] = Identities(headers)
    check = Check(environ, environ[_IDENTITIES], now, is_first)
    setattr(request, _CHECK, check)
    return check


def _lives_on() -> bool:
    environ = request.environ
    return _FINISHED in environ or "HTTP_SEC_WEBSOCKET_KEY" in environ or is_socket_io_event()


def is_socket_io_event() -> bool:
    """Whether Flask-SocketIO made this request. It makes one for each event, on the connection's environ."""
    return "sid" in vars(request)


def by_cookie(check: Check) -> SignedIn | None:
    """Whom the page cookie stands for. Raises Refusal in an outage."""
    if not (person := check.found.get("cookie")):
        environ, known = check.environ, check.identities.cookie
        with ready_services() as ready:
            person = (
                from_database(ready, known, live_at=clock.now())
                if known
                else find_signed_in(installation(), environ)
            )
        if person:
            check.identities.cookie = person.identity
        check.found["cookie"] = person
        environ[_CACHE_CONTROL] = _NOT_STORED if person else _PRIVATE
    return person


def by_bearer_token(check: Check) -> SignedIn | None:
    """Whom the bearer token stands for, once it has passed. It costs a query, so it waits until someone asks."""
    if "bearer" not in check.found and (claimed := check.identities.bearer):
        with ready_services() as ready:
            if check.is_first:
                user = active_user(ready, claimed)
                check.found["bearer"] = SignedIn(replace(claimed, email=user.email), user.name, user)
            else:
                check.found["bearer"] = from_database(ready, claimed, live_at=clock.now())
    return check.found.get("bearer")


def whoever_is_signed_in() -> SignedIn | None:
    """Whom a guard let in, or else the cookie's user, or else the bearer token's: a hook runs before any guard.

    An outage or a forged request leaves a page anonymous.
    """
    check = current_check()
    if check.identities.admitted_by == "bearer":
        return by_bearer_token(check)
    if "cookie" not in check.found:
        try:
            is_forged = _is_forged(check.environ)
            is_known = (not is_forged and by_cookie(check)) or _by_any_token(check)
            if not (is_known or is_forged) and check.is_first:
                _renew_if_possible()
        except Refusal:
            request.environ[_CACHE_CONTROL] = _NOT_STORED
        check.found.setdefault("cookie", None)
    return check.found["cookie"] or check.found.get("bearer")


def _by_any_token(check: Check) -> SignedIn | None:
    """Whom the bearer token stands for, where no guard has asked for one. A bad one is as good as none."""
    if (unverified := bearer_token_in(check.environ)) and not _is_for_cookie_only(check):
        check.environ[_CACHE_CONTROL] = _NOT_STORED
        with contextlib.suppress(Refusal), ready_services() as ready:
            check.identities.bearer = check.identities.bearer or authenticate(ready, unverified).identity
            return by_bearer_token(check)
    return None


def _is_for_cookie_only(check: Check) -> bool:
    """Whether `login_required` has judged this request, or is going to."""
    view = current_app.view_functions.get(request.endpoint or "")
    return check.identities.admitted_by == "cookie" or getattr(view, GUARDED_BY, None) == "login_required"


def is_known_to_be_signed_in() -> bool:
    """Whether this request has already been found to have a good page cookie. It looks nothing up."""
    check: Check | None = getattr(request, _CHECK, None) if has_request_context() else None
    return bool(check and check.found.get("cookie"))


def _renew_if_possible() -> None:
    """Have a public page renew its cookie: the view finishes as for a visitor, and a redirect replaces its answer."""
    # Only a GET may run twice.
    if request.method != "GET" or IS_LAYOUT in request.environ or not _cookie_reaches_here():
        return
    if request.headers.get("Sec-Fetch-Site") == "cross-site" and not navigation.is_navigation():
        return
    with ready_services():
        session_id = redirects.renewable_session_id()
    if session_id and session_id not in installation().cookies.not_renewed.read(request.environ):
        url = redirects.renewal_url(navigation.requested_url(), optional=True)
        after_this_request(partial(_redirect_instead, url))


def _redirect_instead(url: str, unseen: Response) -> Response:
    if current_check().is_api_call:
        return unseen
    unseen.close()
    # The run that nobody saw must not use up a flashed message, or anything else that is read once.
    before = current_app.session_interface.open_session(current_app, request)
    if before is not None and session.modified:
        session.clear()
        session.update(before)
    return _made_private(redirect(url), _NOT_STORED)


def keep_from_caches(_sender: object, response: Response, **_more: object) -> None:
    """Keep a page that depends on who asks out of shared caches, whatever its view says.

    It receives `request_finished`, which comes after every hook of the host's that could still ask who this is.
    """
    environ = request.environ
    environ[_FINISHED] = True
    if default := environ.get(_CACHE_CONTROL):
        _made_private(response, default)
    # A generator may yet ask, when the headers have gone.
    elif _is_generated(response) and installation().cookies.access.read(environ):
        _made_private(response, _NOT_STORED)


def _is_generated(response: Response) -> bool:
    return response.is_streamed and not response.direct_passthrough and response.status_code == 200


def _made_private(response: Response, default: str) -> Response:
    headers = response.headers
    if "Cache-Control" not in headers:
        headers.add("Cache-Control", default)
    else:
        control = response.cache_control
        control.public, control.s_maxage, control.private = False, None, True
    if "Vary" in headers:
        response.vary.add("Cookie")
    else:
        headers.add("Vary", "Cookie")
    return response


def note_socket_user(_error: object) -> None:
    """Look a new Socket.IO connection's user up at teardown, as its cookie may expire before an event asks."""
    if is_socket_io_event() and _IDENTITIES not in request.environ:
        whoever_is_signed_in()


def follow_change(_sender: object, user: User, **_more: object) -> None:
    """Receive `user_updated`, so that a view which changes its user's name can show the new one."""
    check: Check | None = getattr(request, _CHECK, None) if has_request_context() else None
    for person in check.found.values() if check else ():
        if person and person.identity.user_id == user.id:
            person.identity = replace(person.identity, email=user.email)
            person.name, person.user, person.token = user.name, None, None
