"""Pages that set up and remove an authenticator app."""

from flask.typing import ResponseReturnValue

from authapp.flows.account import second_factor
from authapp.methods.recovery_codes.views import pages, show_codes
from authapp.methods.totp import enrollment as set_up
from authapp.web import method
from authapp.web.account.forms import done, form_page, typed
from authapp.web.account.viewer import Viewer, signed_in
from authapp.web.context import client, services


@pages.route("/security/totp", methods=["GET", "POST"])
@signed_in
def start(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        set_up.start(services(), client(), viewer.identity)
        return done(".confirm", None)

    viewer.require_recent_sign_in()
    return form_page("account/totp_start.html", submit)


@pages.route("/security/totp/confirm", methods=["GET", "POST"])
@signed_in
def confirm(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        return show_codes(set_up.confirm(services(), client(), viewer.identity, typed("code")))

    viewer.require_recent_sign_in()
    if not (enrollment := set_up.pending(services(), viewer.user, viewer.identity.session_id)):
        return done("account.security.show", None)
    return form_page("account/totp_confirm.html", submit, enrollment=enrollment)


@pages.route("/security/totp/remove", methods=["GET", "POST"])
@signed_in
def remove(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        second_factor.remove(services(), client(), viewer.identity, "totp")
        return done("account.security.show", "second_factor_changed")

    viewer.require_recent_sign_in()
    return form_page("account/totp_remove.html", submit, **method.variables_for(viewer.user))
