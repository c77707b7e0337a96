"""Renew a browser's page cookie at /auth/refresh, by redirects alone, and send the browser back to its page.

The first request sets an idempotency key in a cookie, and the second rotates with it and clears it. So a lost reply
leaves the token and its key together in the browser. A step that has been taken is noted in the query, so that none
repeats: `keyed` (a key was set), `linked` (a link from another site was followed again) and `asked` (the browser
client had its turn). docs/sessions.md has the whole path.
"""

from flask import make_response, redirect, render_template, request
from werkzeug import Response

from authapp.binding.checks import ProofWanted, has_key
from authapp.binding.routes import ask_for_proof
from authapp.errors import Refusal
from authapp.flows.sessions import refresh
from authapp.flows.sessions.browser_cookies import CookieJar
from authapp.infra import logs
from authapp.page_session import redirects
from authapp.page_session.redirects import NO_STAMP, destination, new_stamp, renewals_in_a_row
from authapp.web import navigation
from authapp.web.context import client, installation, requested_next, services
from authapp.web.cookies import Header
from authapp.web.middleware.request_checks import is_forged, refusal_of_forgery
from authapp.web.openapi import Answer, Topic, described, header

# Each renewal takes three redirects, and browsers follow twenty.
_MOST_IN_A_ROW = 5
_ONWARD = {"Location": header("The next step, the page that asked, or the sign-in page.")}


@described(
    Topic.SESSIONS,
    "showResumePage",
    {
        200: Answer("After a link from another site: a page that moves on by itself.", "text/html"),
        302: Answer("The browser is sent on.", "text/html", _ONWARD),
        303: Answer("The browser is sent back to its page.", "text/html", _ONWARD),
    },
    refusals=["sign_in_required", "rate_limited"],
)
def renew() -> Response:
    """Renew a browser's page cookie, and send it back to its page.

    For browsers, not programs. A prefetch changes nothing.
    """
    if request.method == "HEAD" or navigation.is_prefetch():
        # Browsers throw away a prefetch that failed, and ask again when the link is followed.
        return Response(status=503 if request.method == "GET" else 200, mimetype="text/html")
    cookies, args = installation().cookies, request.args
    jar, stamp = cookies.jar(request.environ), redirects.stamp_in(cookies, request.environ)
    if not jar.refresh_tokens:
        if _cookie_may_be_withheld():
            return _page_that_asks_again("linked")
        logs.trace().refusal = "refresh_token_missing"
        return _give_up([])
    if request.method == "GET" and "next" not in args:
        # No page asked, so nothing is spent. The page that this leads to renews if it has to.
        return redirect(destination())
    if stamp not in (NO_STAMP, args.get("seen", stamp)):
        # Another tab has renewed since the page was asked for. A second rotation could overtake a third tab.
        return _go_back(cookies.clearing_keys(jar.renewal_keys))
    if renewals_in_a_row(stamp) >= _MOST_IN_A_ROW:
        return _end_loop()
    # A form of version 0.1, which has no `seen`, is answered in one step as it was then.
    if not jar.renewal_keys and "keyed" not in args and (navigation.only_reads() or "seen" in args):
        again = redirect(navigation.url_with(keyed=1), 302 if navigation.only_reads() else 307)
        return _with(again, [cookies.new_key()])
    return _rotate(jar, stamp)


@described(
    Topic.SESSIONS,
    "resend",
    {
        303: Answer("There is no session.", "text/html", _ONWARD),
        307: Answer("The browser is sent on, with its method and body.", "text/html", _ONWARD),
    },
    refusals=["sign_in_required", "origin_not_allowed", "rate_limited"],
    # The body may be of any size, so the view checks the origin itself.
    checks_origin=False,
)
def resend() -> Response:
    """Renew a browser's page cookie, and have it send its form again.

    For browsers, not programs. The body is meant for the page, and is thrown away here.
    """
    settings = services().settings
    if is_forged(request.environ, settings, allow_listed=False):
        raise refusal_of_forgery(request.environ, settings, is_api=False)
    if installation().cookies.device_ids(request.environ):
        navigation.discard_body()
    return renew()


def _rotate(jar: CookieJar, stamp: str) -> Response:
    cookies, args = installation().cookies, request.args
    can_ask_script = "asked" not in args and (navigation.only_reads() or "resend" in args)
    try:
        grant = refresh.refresh(services(), client(), None, jar, None, can_ask_script=can_ask_script)
    except refresh.ScriptMayHoldKey:
        if navigation.only_reads() and navigation.is_navigation():
            return _page_that_asks_again("asked")
        url = redirects.renewal_url(_page_to_return_to() or destination())
        return redirects.send_to(url, Refusal("sign_in_required"))
    except ProofWanted:
        return ask_for_proof()
    except Refusal as refusal:
        if refusal.status != 401 and "optional" not in args:
            raise
        logs.trace().refusal = refusal.code
        # Unless the session is over, the keys stay, since they may be what recovers a lost reply.
        ended = cookies.after(refusal)
        return _give_up(ended + cookies.clearing_keys(jar.renewal_keys if ended else ()))
    # A node of version 0.1 sends no `seen`, and sends a browser with a page token straight back here.
    is_for_old_node = stamp != NO_STAMP and "seen" not in args and _is_account_page(destination())
    # The cookie that it takes is a bearer token, which would work wherever a bound session's was copied to.
    for_first_release = is_for_old_node and not has_key(services(), grant.session_id)
    granting = cookies.granting(grant, for_first_release=for_first_release)
    # The stamp first: a request that sees the new refresh cookie then sees the new stamp too.
    return _go_back([new_stamp(renewals_in_a_row(stamp) + 1), *granting])


def _go_back(cookies: list[Header]) -> Response:
    target = requested_next() or ""
    is_ours = _is_account_page(target) or (services().settings.guards_pages and target.startswith("/"))
    # A 307 repeats the form, which may hold a password; so it goes to this origin and nowhere else.
    return _with(redirect(destination(), 307 if "resend" in request.args and is_ours else 303), cookies)


def _give_up(cookies: list[Header]) -> Response:
    """Send the browser to sign in, or back to a public page, which then does not try again at once."""
    if "optional" not in request.args:
        return _with(redirects.to_login(_page_to_return_to()), cookies)
    if session_id := redirects.renewable_session_id():
        cookies = [*cookies, installation().cookies.giving_up(session_id)]
    return _go_back(cookies)


def _end_loop() -> Response:
    """The answer to a browser that renews again and again, because it does not keep the page cookie."""
    if "optional" in request.args or not navigation.is_navigation():
        return _give_up([new_stamp(0)])
    message = "This browser is not keeping your sign-in. Clear this site's cookies, then try again."
    page = render_template("error.html", refusal=Refusal("invalid_request", message))
    return make_response(page, 400, [new_stamp(0)])


def _page_that_asks_again(step: str) -> Response:
    """A small page that comes back here by itself, so that the next request is this site's own."""
    onward = navigation.url_with(**{step: 1})
    login_url = onward if "optional" in request.args else redirects.login_url(destination())
    page = render_template(
        "resume.html", next=destination(), login_url=login_url, onward=onward, needs_client=step == "asked"
    )
    return make_response(page)


def _cookie_may_be_withheld() -> bool:
    """Whether this may follow a link on another site, after which a browser withholds the Strict refresh cookie."""
    if "linked" in request.args or not (navigation.only_reads() and navigation.is_navigation()):
        return False
    would_be_here = request.headers.get("Sec-Fetch-Site") in ("same-origin", "same-site", "none")
    return not would_be_here and bool(client().device_id)


def _is_account_page(url: str) -> bool:
    return url.startswith(redirects.own_url("/account/"))


def _page_to_return_to() -> str | None:
    """Where to go after signing in, which for a form or a script is the page that holds it."""
    is_page = navigation.is_navigation() or "HX-Boosted" in request.headers
    return destination() if is_page and "resend" not in request.args else navigation.referring_page()


def _with(response: Response, cookies: list[Header]) -> Response:
    response.headers.extend(cookies)
    return response
