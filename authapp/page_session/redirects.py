"""Where to send a request for a page that came without a good page cookie: to renew it, or to sign in.

These serve the host's pages too, where `url_for` does not know ours. renewal.py is the route that they lead to.

Each renewal leaves a stamp in a cookie for a minute: `count.time.random`. A page that sends a browser to renew passes
on the stamp that it saw, as `seen`. If the route sees another, a second tab has renewed meanwhile. The count shows a
browser that keeps coming back without its page cookie.
"""

import re
import secrets
from urllib.parse import urlencode
from wsgiref.types import WSGIEnvironment

from flask import redirect, request
from werkzeug import Response

from authapp.domain import ids, sessions
from authapp.errors import Refusal
from authapp.infra import clock
from authapp.web import navigation, prefix
from authapp.web.context import device_id_in, installation, requested_next, services
from authapp.web.cookies import Cookies, Header
from authapp.web.responses import refusal_response

DEVICES_PAGE, LOGIN_PAGE, LOGOUT_PAGE = "/account/sessions", "/account/login", "/account/logout"

NO_STAMP = "0"
_STAMP_SECONDS = 60
_IN_A_ROW_SECONDS = 5
_parse_stamp = re.compile(r"([0-9])\.([0-9]{1,12})\.[0-9a-f]{8}").fullmatch


def detour(*, on_account_page: bool = True) -> Response:
    """The answer of a guarded page to a request with no good page cookie."""
    if not navigation.only_reads():
        return redirect(resend_url(navigation.requested_url(), on_account_page=on_account_page), 307)
    if not browser_is_signed_in():
        return to_login(navigation.page_to_return_to())
    return redirect(renewal_url(navigation.requested_url()))


def before_asking_for_a_password() -> Response | None:
    """Renew instead, if someone whom an app sent to sign in has a session and lacks only its page cookie."""
    if (target := requested_next()) and browser_is_signed_in():
        return redirect(renewal_url(target))
    return None


def to_login(next_url: str | None) -> Response:
    return send_to(login_url(next_url), Refusal("sign_in_required"))


def send_to(url: str, refusal: Refusal) -> Response:
    """Redirect a person. A script gets the refusal and the URL, or it would put a whole page into a fragment."""
    if navigation.is_navigation():
        return redirect(url, 302 if navigation.only_reads() else 303)
    refusal.details["location"] = url
    return refusal_response(refusal, [("Location", url), ("HX-Redirect", url)])


def own_url(path: str, **query: object) -> str:
    """The URL of one of authapp's paths. A parameter whose value is None is left out."""
    given = urlencode({name: value for name, value in query.items() if value is not None}, safe="/?:@,")
    return prefix.mount_prefix(services().settings) + path + (f"?{given}" if given else "")


def destination() -> str:
    """Where a person goes once they are signed in."""
    return requested_next() or services().settings.app_url or own_url(DEVICES_PAGE)


def login_url(next_url: str | None) -> str:
    """The sign-in page, for a browser that could not renew."""
    default = services().settings.app_url or own_url(DEVICES_PAGE)
    if next_url == default or (next_url or "").partition("?")[0] == own_url(LOGOUT_PAGE):
        next_url = None
    # Without it, a browser whose session is live but whose refresh cookie is gone would be sent round for ever.
    prompt = "login" if next_url and browser_is_signed_in() else None
    return own_url(LOGIN_PAGE, next=next_url, prompt=prompt)


def renewal_url(target: str, *, optional: bool = False) -> str:
    """The URL that renews and leads on to `target`. With `optional` it leads on even if renewing fails."""
    seen = stamp_in(installation().cookies, request.environ)
    return own_url("/auth/refresh", next=target, seen=seen, optional=1 if optional else None)


def resend_url(target: str, *, on_account_page: bool = False) -> str:
    """The URL that renews and has a form sent again, by 307s. Nodes of version 0.1 know only the first path."""
    path = "/auth/refresh" if on_account_page else "/auth/refresh/resend"
    return own_url(path, next=target, resend=1, seen=stamp_in(installation().cookies, request.environ))


def browser_is_signed_in() -> bool:
    return renewable_session_id() is not None


def renewable_session_id() -> str | None:
    """The live session that this browser's other cookies point to. They prove nothing about who is asking."""
    current, environ = installation(), request.environ
    device_id = device_id_in(current, environ)
    named = current.cookies.session.read(environ) if current.cookies.session else []
    if not (device_id or named):
        return None
    with current.services.database.read() as connection:
        if device_id:
            session = sessions.latest_in_browser(connection, ids.digest(device_id))
        else:
            session = sessions.by_id(connection, named[0])
    return session.id if session and session.is_live(clock.now()) else None


def stamp_in(cookies: Cookies, environ: WSGIEnvironment) -> str:
    values = cookies.renewed.read(environ)
    return max(filter(_parse_stamp, values), default=NO_STAMP) if values else NO_STAMP


def renewals_in_a_row(stamp: str) -> int:
    parts = _parse_stamp(stamp)
    return int(parts[1]) if parts and clock.now() - int(parts[2]) < _IN_A_ROW_SECONDS else 0


def new_stamp(count: int) -> Header:
    return installation().cookies.renewed.set(
        f"{count}.{int(clock.now())}.{secrets.token_hex(4)}", _STAMP_SECONDS
    )
