"""Renew a page's cookie at /auth/refresh, by redirects alone, and send the browser back.

The first request there sets an idempotency key in a cookie, and the second rotates with it and clears it. So a lost
reply leaves the token and its key together in the browser. docs/sessions.md has the whole path.
"""

from urllib.parse import urlencode

from flask import make_response, redirect, render_template, request
from werkzeug import Response

from authapp.binding.ask_again import ask_for_proof
from authapp.binding.checks import ProofWanted, has_key
from authapp.errors import Refusal
from authapp.flows.sessions import refresh
from authapp.flows.sessions.browser_cookies import CookieJar
from authapp.flows.sessions.grants import Grant
from authapp.infra import logs
from authapp.page_session import marks, resume
from authapp.page_session.identity import visitor_live_session_id
from authapp.web import navigation
from authapp.web.context import client, requested_next, services, site
from authapp.web.cookies import Header


def renew() -> Response:
    if request.method == "HEAD" or navigation.is_prefetch():
        # Browsers throw away a prefetch that failed, and ask again when the link is followed.
        return Response(status=503 if request.method == "GET" else 200, mimetype="text/html")
    cookies, environ = site().cookies, request.environ
    jar, mark = cookies.jar(environ), marks.current(cookies, environ)
    if not jar.refresh_tokens:
        if _cookie_may_be_withheld():
            return _small_page("linked")
        logs.trace().refusal = "refresh_token_missing"
        return _give_up([])
    if request.method == "GET" and "next" not in request.args:
        # No page asked, so nothing is spent. The page that this leads to renews if it has to.
        return redirect(resume.destination())
    if mark not in (marks.NONE, request.args.get("seen", mark)):
        # Another tab has renewed since the page was asked for. A second rotation could overtake a third tab.
        return _go_back(cookies.clearing_keys(jar.renewal_keys))
    if marks.is_going_round(cookies, environ):
        return _going_round()
    if not jar.renewal_keys and _can_wait_for_key():
        return _with(redirect(_here("keyed"), 302 if navigation.only_reads() else 307), [cookies.new_key()])
    return _rotate(jar, was_just_here=mark != marks.NONE)


def _can_wait_for_key() -> bool:
    """A form of version 0.1, which has no `seen`, is answered in one step as it was then."""
    return "keyed" not in request.args and (navigation.only_reads() or "seen" in request.args)


def _rotate(jar: CookieJar, *, was_just_here: bool) -> Response:
    cookies = site().cookies
    can_ask_script = "asked" not in request.args and (navigation.only_reads() or "resend" in request.args)
    try:
        grant = refresh.refresh(services(), client(), None, jar, None, can_ask_script=can_ask_script)
    except refresh.ScriptMayHoldKey:
        if navigation.only_reads() and navigation.is_navigation():
            return _small_page("asked")
        return resume.send_to(
            resume.renewal_url(_page() or resume.destination()), Refusal("sign_in_required")
        )
    except ProofWanted:
        return ask_for_proof()
    except Refusal as refusal:
        if refusal.status != 401 and "optional" not in request.args:
            raise
        logs.trace().refusal = refusal.code
        # After any other failure the keys stay, since they may be what recovers a lost reply.
        ended = cookies.after(refusal)
        return _give_up(ended + cookies.clearing_keys(jar.renewal_keys if ended else ()))
    # The mark first: a request that sees the new refresh cookie then sees the new mark too.
    return _go_back([marks.following(cookies, request.environ), *_granting(grant, was_just_here)])


def _granting(grant: Grant, was_just_here: bool) -> list[Header]:
    # A node of version 0.1 sends no `seen`, and sends a page token straight back here.
    is_for_old_node = was_just_here and "seen" not in request.args and _is_account_page(resume.destination())
    # That cookie is a bearer token, which would work wherever it was copied to.
    is_bound = is_for_old_node and has_key(services(), grant.session_id)
    return site().cookies.granting(grant, for_first_release=is_for_old_node and not is_bound)


def _go_back(cookies: list[Header]) -> Response:
    return _with(redirect(resume.destination(), 307 if _is_resent() else 303), cookies)


def _give_up(cookies: list[Header]) -> Response:
    if "optional" not in request.args:
        return _with(resume.to_login(_page()), cookies)
    if session_id := visitor_live_session_id(site(), request.environ):
        cookies = [*cookies, site().cookies.giving_up(session_id)]
    return _go_back(cookies)


def _going_round() -> Response:
    starting_over = [marks.starting_over(site().cookies)]
    if "optional" in request.args or not navigation.is_navigation():
        return _give_up(starting_over)
    message = "This browser is not keeping your sign-in. Clear this site's cookies, then try again."
    page = render_template("error.html", refusal=Refusal("invalid_request", message))
    return make_response(page, 400, starting_over)


def _small_page(reason: str) -> Response:
    """It comes back here by itself, and that request is the site's own."""
    onward = _here(reason)
    page = render_template(
        "resume.html",
        next=resume.destination(),
        login_url=onward if "optional" in request.args else resume.login_url(resume.destination()),
        onward=onward,
        needs_client=reason == "asked",
    )
    return make_response(page)


def _cookie_may_be_withheld() -> bool:
    """After a link on another site the Strict cookie is withheld, so its absence proves nothing."""
    if "linked" in request.args or not (navigation.only_reads() and navigation.is_navigation()):
        return False
    would_be_here = request.headers.get("Sec-Fetch-Site") in ("same-origin", "same-site", "none")
    return not would_be_here and bool(client().device_id)


def _is_resent() -> bool:
    """A 307 repeats the form, which may hold a password; so it goes to this origin and nowhere else."""
    target = requested_next() or ""
    is_ours = _is_account_page(target) or (services().settings.guards_pages and target.startswith("/"))
    return "resend" in request.args and is_ours


def _is_account_page(url: str) -> bool:
    return url.startswith(resume.own_url("/account/"))


def _page() -> str | None:
    """Where to go after signing in, which for a form or a script is the page that holds it."""
    is_page = navigation.is_navigation() or "HX-Boosted" in request.headers
    return resume.destination() if is_page and "resend" not in request.args else navigation.referring_page()


def _here(step: str) -> str:
    return (
        f"{request.script_root}{request.path}?{urlencode({**request.args.to_dict(), step: 1}, safe='/?:@,')}"
    )


def _with(response: Response, cookies: list[Header]) -> Response:
    response.headers.extend(cookies)
    return response
