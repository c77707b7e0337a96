"""The pages that sign a browser in, confirm a recent sign-in, and sign it out."""

from collections.abc import Callable
from urllib.parse import urlsplit

from flask import Blueprint, make_response, redirect, render_template, request
from flask.typing import ResponseReturnValue

from authapp.domain import ids
from authapp.errors import Refusal
from authapp.flows.account import credentials, own_account
from authapp.flows.sessions import sign_out
from authapp.flows.sessions.grants import Grant
from authapp.flows.sign_in import pipeline
from authapp.flows.sign_in.pipeline import SessionOptions
from authapp.page_session import redirects
from authapp.web import method, navigation, prefix
from authapp.web.account.common import Viewer, done, find_viewer, form_page, go_to, signed_in, typed
from authapp.web.context import client, installation, requested_next, services
from authapp.web.middleware.request_checks import is_forged

pages = Blueprint("sign_in", __name__)


@pages.route("/login", methods=["GET", "POST"])
def login() -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        options = SessionOptions(remember=bool(typed("remember")))
        return take_first_step(lambda: pipeline.sign_in(services(), client(), request.form, options))

    if request.method == "POST":
        return form_page("account/login.html", submit, next=requested_next())
    end_reason = own_account.why_browser_was_signed_out(services(), client())
    return page_for_visitors("account/login.html", end_reason=end_reason)


@pages.route("/login/code", methods=["GET", "POST"])
def login_code() -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        try:
            return after_sign_in(pipeline.finish(services(), client(), typed("mfa_token"), request.form))
        except Refusal as refusal:
            if refusal.code != "mfa_token_invalid":
                raise
            return done(".login", "sign_in_timed_out", next=requested_next())

    if request.method != "POST":
        return redirects.to_login(requested_next())
    return form_page("account/login_code.html", submit, **_second_step_variables(typed("mfa_token")))


@pages.route("/confirm", methods=["GET", "POST"])
@signed_in
def confirm(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        return after_sign_in(pipeline.reauthenticate(services(), client(), viewer.identity, request.form))

    needs_code = credentials.is_two_step_on(services(), viewer.user.id)
    variables = method.variables_for(viewer.user)
    return form_page(
        "account/confirm.html", submit, needs_code=needs_code, cancel_url=_cancel_url(), **variables
    )


def _cancel_url() -> str | None:
    """Where Cancel leads: back to the app that asked, but not to a page of ours, which would only ask again."""
    url, ours = requested_next(), f"{request.script_root}/account/"
    if url and url.startswith("/") and not url.startswith(ours) and services().settings.guards_pages:
        # So would a page of the host's that needs a recent sign-in.
        return prefix.app_link(services().settings)
    return None if not url or url.removeprefix(services().settings.public_origin).startswith(ours) else url


def page_for_visitors(template: str, **context: object) -> ResponseReturnValue:
    """Show a page that begins a sign-in, or send on a browser that already has a session."""
    # Whoever sends prompt=login has found the session unusable, and would only send the browser back here.
    if request.args.get("prompt") != "login":
        # The host's pages do not take version 0.1's cookie, and would send it straight back.
        if find_viewer(for_account_page=not (requested_next() and services().settings.guards_pages)):
            return redirect(redirects.destination())
        if resuming := redirects.before_asking_for_a_password():
            return resuming
    response = make_response(render_template(template, next=requested_next(), **context))
    # The form that follows then names a phone's model, which Chrome leaves out of the user agent.
    response.headers["Accept-CH"] = "Sec-CH-UA-Model"
    # The browser gets its device id before the form is sent, so that a double click still leaves one session.
    if not client().device_id:
        response.headers.add(*installation().cookies.setting_device_id(ids.new_secret()))
    return response


def take_first_step(first_step: Callable[[], Grant | None]) -> ResponseReturnValue:
    """Begin a sign-in, and lead on to its second step or its end. With no grant, a mailed link comes next."""
    try:
        grant = first_step()
    except Refusal as refusal:
        if refusal.code != "mfa_required":
            raise
        variables = _second_step_variables(refusal.details["mfa_token"])
        return render_template("account/login_code.html", **variables)
    return after_sign_in(grant) if grant else done(".login", "check_mail", next=requested_next())


def _second_step_variables(mfa_token: str) -> dict[str, object]:
    user, enrollment = pipeline.waiting_sign_in(services(), mfa_token)
    variables = method.variables_for(user) if user else {}
    return {"mfa_token": mfa_token, "enrollment": enrollment, "next": requested_next(), **variables}


def after_sign_in(grant: Grant) -> ResponseReturnValue:
    """Set the session's cookies and send the browser on, showing any new recovery codes first."""
    cookies, url = installation().cookies.granting(grant), redirects.destination()
    if grant.recovery_codes:
        return render_template("account/recovery_codes.html", codes=grant.recovery_codes, next=url), cookies
    return go_to(url, cookies)


@pages.route("/logout", methods=["GET", "POST"])
def logout() -> ResponseReturnValue:
    if request.method != "POST" and not _is_own_link():
        # A browser throws away a prefetch that failed, and so asks again at the click.
        return render_template("account/logout.html"), 503 if navigation.is_prefetch() else 200
    return _sign_out()


@signed_in
def _sign_out(viewer: Viewer) -> ResponseReturnValue:
    sign_out.one_device(services(), client(), viewer.identity, viewer.identity.session_id)
    cookies, app_link = installation().cookies.signing_out(), prefix.app_link(services().settings)
    if app_link and not _came_from_us() and not requested_next():
        response = go_to(app_link, cookies)
    else:
        response = done("account.sign_in.login", "signed_out", cookies)
    if "HX-Request" in request.headers:
        response.status_code, response.headers["HX-Redirect"] = 200, response.headers["Location"]
    return response


def _is_own_link() -> bool:
    """Whether someone followed a link on this site. An image, a prefetch or another site must sign nobody out."""
    headers = request.headers
    names_its_page = headers.get("Sec-Fetch-Site") == "same-origin" or request.referrer
    if request.method != "GET" or navigation.is_prefetch() or not names_its_page:
        return False
    is_click = navigation.is_navigation() and headers.get("Sec-Fetch-Dest", "document") == "document"
    # A link on our own pages does not count, since they pass on any `next` that another site gave them.
    is_own = not (is_forged(request.environ, services().settings, allow_listed=False) or _came_from_us())
    return (is_click or "HX-Request" in headers) and is_own


def _came_from_us() -> bool:
    try:
        path = urlsplit(request.referrer or "").path
    except ValueError:
        return False
    return path.startswith((redirects.own_url("/account/"), redirects.own_url("/auth/")))
