"""Where to send a request for a page that came without a good page cookie: to renew it, or to sign in.

These serve the host's pages too, where `url_for` does not know ours. renewal.py has the other end.
"""

from urllib.parse import urlencode

from flask import redirect, request
from werkzeug import Response

from authapp.errors import Refusal
from authapp.page_session import marks
from authapp.page_session.identity import visitor_live_session_id
from authapp.web import navigation
from authapp.web.context import requested_next, services, site
from authapp.web.responses import refusal_response

DEVICES_PAGE, LOGIN_PAGE, LOGOUT_PAGE = "/account/sessions", "/account/login", "/account/logout"
CONFIRM_PAGE = "/account/confirm"


def own_url(path: str, **query: object) -> str:
    given = urlencode({name: value for name, value in query.items() if value is not None}, safe="/?:@,")
    return services().settings.mount_prefix + path + (f"?{given}" if given else "")


def detour(*, on_account_page: bool = True) -> Response:
    if not navigation.only_reads():
        return redirect(resend_url(navigation.requested_url(), on_account_page=on_account_page), 307)
    if not browser_is_signed_in():
        return to_login(navigation.page_to_return_to())
    return redirect(renewal_url(navigation.requested_url()))


def renewal_url(target: str, *, optional: bool = False) -> str:
    """With `optional`, a browser that cannot renew goes back to the page, and not to sign in."""
    return own_url("/auth/refresh", next=target, seen=_mark(), optional=1 if optional else None)


def resend_url(target: str, *, on_account_page: bool = False) -> str:
    """For a 307, which repeats the method and the body. Nodes of version 0.1 know only the first path."""
    path = "/auth/refresh" if on_account_page else "/auth/refresh/resend"
    return own_url(path, next=target, resend=1, seen=_mark())


def _mark() -> str:
    return marks.current(site().cookies, request.environ)


def before_asking_for_a_password() -> Response | None:
    """Someone whom an app sent to sign in may have a session, and lack only its page cookie."""
    if (target := requested_next()) and browser_is_signed_in():
        return redirect(renewal_url(target))
    return None


def destination() -> str:
    return requested_next() or services().settings.app_url or own_url(DEVICES_PAGE)


def to_login(next_url: str | None) -> Response:
    return send_to(login_url(next_url), Refusal("sign_in_required"))


def to_confirm(next_url: str | None) -> Response:
    return send_to(own_url(CONFIRM_PAGE, next=next_url), Refusal("reauthentication_required", status=401))


def send_to(url: str, refusal: Refusal) -> Response:
    """A script is told where the person has to go, or it would put the sign-in page into a fragment."""
    if navigation.is_navigation():
        return redirect(url, 302 if navigation.only_reads() else 303)
    refusal.details["location"] = url
    return refusal_response(refusal, [("Location", url), ("HX-Redirect", url)])


def login_url(next_url: str | None) -> str:
    """For a browser that could not renew."""
    default = services().settings.app_url or own_url(DEVICES_PAGE)
    if next_url == default or (next_url or "").partition("?")[0] == own_url(LOGOUT_PAGE):
        next_url = None
    # Or a browser whose session is live, but whose refresh cookie is gone, would be sent round for ever.
    prompt = "login" if next_url and browser_is_signed_in() else None
    return own_url(LOGIN_PAGE, next=next_url, prompt=prompt)


def browser_is_signed_in() -> bool:
    return visitor_live_session_id(site(), request.environ) is not None
