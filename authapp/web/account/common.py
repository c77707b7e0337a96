"""What the pages' views share: the guard that hands each its viewer, and showing a form or a list, or redirecting."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Concatenate, ParamSpec

from flask import g, make_response, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from werkzeug import Response

from authapp.domain.invitations import Invitation
from authapp.domain.tokens.access import Identity
from authapp.domain.tokens.one_time import Purpose
from authapp.domain.users import User
from authapp.errors import Refusal, invalid
from authapp.flows.account import invitations, links
from authapp.flows.core import require_recent_sign_in
from authapp.infra import clock
from authapp.infra.database.connections import OUTAGES
from authapp.page_session import redirects
from authapp.page_session.identity import find_signed_in, user_of, with_latest_sign_in
from authapp.web import navigation
from authapp.web.context import adopt_next, client, installation, requested_next, services
from authapp.web.cookies import Header
from authapp.web.middleware.errors import as_refusal
from authapp.web.responses import refusal_headers

P = ParamSpec("P")

PAGE_SIZE = 25
# Nothing the user could type would mend these.
_LEAVE_THE_FORM = frozenset(("session_revoked", "reauthentication_required", "link_invalid", "not_found"))


@dataclass(frozen=True, slots=True)
class Viewer:
    """The signed-in person who is looking at one of authapp's own pages."""

    identity: Identity
    user: User

    def require_recent_sign_in(self) -> None:
        """Ask before a sensitive form is shown, so that nobody fills it in only to be turned back."""
        require_recent_sign_in(self.identity.auth_time, services().settings.reauth_window, clock.now())


def find_viewer(*, for_account_page: bool = True) -> Viewer | None:
    person = find_signed_in(installation(), request.environ, on_account_page=for_account_page)
    if not (person and (user := user_of(services(), person))):
        return None
    identity = with_latest_sign_in(installation(), request.environ, person)
    return Viewer(replace(identity, email=user.email, roles=user.roles), user)


def signed_in(
    view: Callable[Concatenate[Viewer, P], ResponseReturnValue],
) -> Callable[P, ResponseReturnValue]:
    """Hand the view its viewer, and send anyone else to renew their cookie, sign in or confirm their password."""

    @functools.wraps(view)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> ResponseReturnValue:
        g.viewer = viewer = find_viewer()
        if not viewer:
            return redirects.detour()
        if request.form.get("drawn_for", viewer.user.id) != viewer.user.id:
            raise Refusal("forbidden", "That page was opened for another account, so nothing was changed.")
        try:
            return view(viewer, *args, **kwargs)
        except Refusal as refusal:
            if refusal.code == "session_revoked":
                return redirects.to_login(navigation.page_to_return_to())
            if refusal.code == "reauthentication_required":
                return redirect(url_for("account.sign_in.confirm", next=navigation.page_to_return_to()), 303)
            raise

    return guarded


def form_page(
    template: str, submit: Callable[[], ResponseReturnValue], **context: Any
) -> ResponseReturnValue:
    """Show a form. On a POST call `submit`, and if that is refused, show the form again with the reason."""
    if request.method != "POST":
        return render_template(template, **context)
    try:
        return submit()
    except (Refusal, *OUTAGES) as error:
        refusal = as_refusal(error)
        if refusal.code in _LEAVE_THE_FORM:
            raise
        return refused_page(template, refusal, **context)


def refused_page(template: str, refusal: Refusal, **context: Any) -> Response:
    page = render_template(template, refusal=refusal, **context)
    return make_response(page, refusal.status, refusal_headers(refusal))


def typed(name: str) -> str:
    """The value of a field of the submitted form, or an empty string."""
    return request.form.get(name, "")


def done(endpoint: str, notice: str | None, cookies: Sequence[Header] = (), **values: Any) -> Response:
    """Redirect to a page, which then shows a notice.

    `notice` names a sentence in templates/parts/notices.html, so a link cannot put its own words on a page.
    """
    return go_to(url_for(endpoint, notice=notice, **values), cookies)


def go_to(url: str, cookies: Sequence[Header] = ()) -> Response:
    response = redirect(url, 303)
    response.headers.extend(cookies)
    return response


@dataclass(frozen=True, slots=True)
class Page:
    items: Sequence[object]
    number: int
    has_next: bool


def requested_page(fetch: Callable[..., Sequence[object]], *args: object) -> Page:
    """The part of a list that `?page=` asks for, from `fetch(services(), *args, limit=..., offset=...)`."""
    text = request.args.get("page", "1")
    if not re.fullmatch(r"[1-9][0-9]{0,4}", text):
        raise invalid("page", "A page number is a whole number from 1 to 99999.")
    # One row more tells whether a page follows, without counting the list.
    found = fetch(services(), *args, limit=PAGE_SIZE + 1, offset=(int(text) - 1) * PAGE_SIZE)
    return Page(found[:PAGE_SIZE], int(text), len(found) > PAGE_SIZE)


def link_token() -> str:
    return request.args.get("token", "")


def open_link(purpose: Purpose) -> User:
    """The user whom this link was mailed to. Opening it changes nothing, so a mail scanner cannot use it up."""
    adopt_next(links.next_of_link(services(), purpose, link_token()))
    return links.owner_of_link(services(), purpose, link_token())


def open_invitation() -> Invitation:
    invitation = invitations.look_up(services(), link_token())
    adopt_next(invitation.next_url)
    return invitation


def after_link(owner: User, notice: str) -> Response:
    """Send on someone who has used a mailed link."""
    if requested_next():
        # The sign-in page sends on whoever is signed in, which must not be someone other than the link's owner.
        is_owner = links.is_signed_in_here(services(), client(), owner)
        return done("account.sign_in.login", notice, prompt=None if is_owner else "login")
    return done(
        "account.security.show" if redirects.browser_is_signed_in() else "account.sign_in.login", notice
    )
