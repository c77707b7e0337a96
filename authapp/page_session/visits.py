"""Who is asking for one of the host's pages. Nothing here runs until a view or a template wants to know.

An ordinary request is checked once, so that its view has one user throughout. What lives longer is checked again:
each Socket.IO event, and each second of a WebSocket, a streamed response or a context that a thread has kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

from flask import after_this_request, current_app, has_request_context, redirect, request, session
from werkzeug import Response

from authapp.domain.public_user import User
from authapp.domain.tokens import access
from authapp.embedding.calls import mounted_site, ready_services
from authapp.embedding.results import Identity
from authapp.errors import Refusal
from authapp.flows.sessions.grants import current_user
from authapp.infra import clock
from authapp.page_session import resume
from authapp.page_session.identity import Visitor, find_visitor, still_signed_in, visitor_live_session_id
from authapp.settings.origins import covers
from authapp.web import navigation
from authapp.web.context import site
from authapp.web.middleware.forgery import may_be_forged_change

# Never in `g`, which can outlive a request, and would hand its user to the next.
_VISIT, _CREDENTIALS = "_authapp_visit", "authapp.credentials"
_MARK, _FINISHED = "authapp.cache_mark", "authapp.finished"
_RECHECK_SECONDS = 1


@dataclass(slots=True, repr=False)
class Credentials:
    """Whom the cookie and the bearer token were found to stand for. They stay in the environ of a connection."""

    # An environ that was copied for a subrequest may have been given other headers.
    headers: tuple[str | None, str | None]
    cookie: access.Identity | None = None
    bearer: access.Identity | None = None
    admitted_by: Literal["cookie", "bearer"] | None = None


@dataclass(slots=True, repr=False)
class Visit:
    """What one check of the credentials has found. It stays on the request object."""

    credentials: Credentials
    began_at: float
    is_first: bool
    # By "cookie" or "bearer", once that has been looked up.
    visitors: dict[str, Visitor | None] = field(default_factory=dict)
    identity: Identity | None = None


def current() -> Visit:
    visit: Visit | None = getattr(request, _VISIT, None)
    now = clock.now()
    if visit and not (abs(now - visit.began_at) >= _RECHECK_SECONDS and _lives_on()):
        return visit
    mounted_site()
    environ = request.environ
    headers = environ.get("HTTP_COOKIE"), environ.get("HTTP_AUTHORIZATION")
    earlier = environ.get(_CREDENTIALS)
    if is_first := not earlier or earlier.headers != headers:
        environ[_CREDENTIALS] = Credentials(headers)
    visit = Visit(environ[_CREDENTIALS], now, is_first)
    setattr(request, _VISIT, visit)
    return visit


def _lives_on() -> bool:
    environ = request.environ
    return _FINISHED in environ or "HTTP_SEC_WEBSOCKET_KEY" in environ or _is_socket_io_event()


def _is_socket_io_event() -> bool:
    """Flask-SocketIO gives each event a new request, on the environ of its connection, and sets `request.sid`."""
    return "sid" in vars(request)


def guarded_visitor(visit: Visit) -> Visitor | None:
    """Whom the page cookie stands for. Raises Refusal in an outage."""
    if not (visitor := visit.visitors.get("cookie")):
        environ, known = request.environ, visit.credentials.cookie
        with ready_services() as services:
            visitor = still_signed_in(services, known) if known else find_visitor(site(), environ)
        if visitor:
            visit.credentials.cookie = visitor.identity
        visit.visitors["cookie"] = visitor
        environ[_MARK] = _not_stored if visitor else _private
    return visitor


def bearer_visitor(visit: Visit) -> Visitor | None:
    """Whom `require_sign_in` let in. It costs a query, so it waits until someone asks."""
    if "bearer" not in visit.visitors and (claimed := visit.credentials.bearer):
        with ready_services() as services:
            if visit.is_first:
                user = current_user(services, claimed)
                visit.visitors["bearer"] = Visitor(replace(claimed, email=user.email), user.name, user)
            else:
                visit.visitors["bearer"] = still_signed_in(services, claimed)
    return visit.visitors.get("bearer")


def optional_visitor() -> Visitor | None:
    """Whom a guard let in, or else the cookie's user. An outage or a forged request leaves a page anonymous."""
    visit = current()
    if visit.credentials.admitted_by == "bearer":
        return bearer_visitor(visit)
    if "cookie" not in visit.visitors:
        try:
            if not is_forged_request() and not guarded_visitor(visit) and visit.is_first:
                _renew_if_possible()
        except Refusal:
            request.environ[_MARK] = _not_stored
        visit.visitors.setdefault("cookie", None)
    return visit.visitors["cookie"]


def note_socket_user(_error: object) -> None:
    """Runs as a request is torn down. A connection's cookie may have expired by the first event that asks."""
    if _is_socket_io_event() and _CREDENTIALS not in request.environ:
        optional_visitor()


def keep_from_caches(_sender: object, response: Response, **_more: object) -> None:
    """Receives `request_finished`, which comes after every hook of the host's that could still ask who this is."""
    environ = request.environ
    environ[_FINISHED] = True
    if mark := environ.get(_MARK):
        mark(response)
    elif _may_ask_while_streaming(response):
        _not_stored(response)


def _may_ask_while_streaming(response: Response) -> bool:
    is_generated = response.is_streamed and not response.direct_passthrough and response.status_code == 200
    return is_generated and bool(site().cookies.access.read(request.environ))


def follow_change(_sender: object, user: User, **_more: object) -> None:
    """Receives `user_updated`, so that a view which changes its visitor's name can show the new one."""
    visit: Visit | None = getattr(request, _VISIT, None) if has_request_context() else None
    for visitor in visit.visitors.values() if visit else ():
        if visitor and visitor.identity.user_id == user.id:
            visitor.identity = replace(visitor.identity, email=user.email)
            visitor.name, visitor.user = user.name, None


def is_forged_request() -> bool:
    environ = request.environ
    return may_be_forged_change(environ, site().services.settings, environ["REQUEST_METHOD"])


def cookie_reaches_here() -> bool:
    return covers(site().services.settings.page_cookie_path, request.script_root + request.path)


def _renew_if_possible() -> None:
    """The view has begun, so it finishes as for a visitor, and its answer is replaced. Only a GET may run twice."""
    if request.method != "GET" or not cookie_reaches_here():
        return
    if request.headers.get("Sec-Fetch-Site") == "cross-site" and not navigation.is_navigation():
        return
    with ready_services():
        session_id = visitor_live_session_id(site(), request.environ)
    if session_id and session_id not in site().cookies.not_renewed.read(request.environ):
        after_this_request(partial(_replace, resume.renewal_url(navigation.requested_url(), optional=True)))


def _replace(url: str, unseen: Response) -> Response:
    unseen.close()
    _restore_session()
    return _not_stored(redirect(url))


def _restore_session() -> None:
    """The run that nobody saw must not use up a flashed message, or anything else that is read once."""
    before = current_app.session_interface.open_session(current_app, request)
    if before is not None and session.modified:
        session.clear()
        session.update(before)


def _marking(default: str) -> Callable[[Response], Response]:
    """No shared cache may keep a page that depends on who asks, whatever its view says."""

    def mark(response: Response) -> Response:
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

    return mark


# No-store, or the Back button would show the page after a sign-out.
_not_stored, _private = _marking("private, no-store"), _marking("private, no-cache")
