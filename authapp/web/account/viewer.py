"""The guard of authapp's own pages, which hands each view the signed-in person who is looking at it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Concatenate, ParamSpec

from flask import g, redirect, request, url_for
from flask.typing import ResponseReturnValue

from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.core import require_recent_sign_in
from authapp.infra import clock
from authapp.page_session import redirects
from authapp.page_session.identity import find_signed_in, user_of, with_latest_sign_in
from authapp.web import navigation
from authapp.web.context import services, site

P = ParamSpec("P")


@dataclass(frozen=True, slots=True)
class Viewer:
    identity: Identity
    user: User

    def require_recent_sign_in(self) -> None:
        """Ask before a sensitive form is shown, so that nobody fills it in only to be turned back."""
        require_recent_sign_in(self.identity.auth_time, services().settings.reauth_window, clock.now())


def find_viewer(*, for_account_page: bool = True) -> Viewer | None:
    person = find_signed_in(site(), request.environ, on_account_page=for_account_page)
    if not (person and (user := user_of(services(), person))):
        return None
    identity = with_latest_sign_in(site(), request.environ, person)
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
