"""The devices page."""

from flask import Blueprint, render_template
from flask.typing import ResponseReturnValue

from authapp.binding import incidents
from authapp.flows.account import review_account
from authapp.flows.account.review_account import recent_theft
from authapp.flows.sessions import sign_out
from authapp.web.account.forms import done, form_page, typed
from authapp.web.account.viewer import Viewer, signed_in
from authapp.web.context import client, services, site

pages = Blueprint("devices", __name__)


@pages.get("/sessions")
@signed_in
def show(viewer: Viewer) -> ResponseReturnValue:
    return render_template("account/devices.html", **_devices(viewer))


@pages.route("/sessions/<session_id>/rename", methods=["GET", "POST"])
@signed_in
def rename(viewer: Viewer, session_id: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        review_account.rename_device(services(), client(), viewer.identity, session_id, typed("device_name"))
        return done(".show", "device_renamed")

    return form_page("account/devices.html", submit, renaming=session_id, **_devices(viewer))


@pages.post("/sessions/<session_id>/sign-out")
@signed_in
def sign_out_one(viewer: Viewer, session_id: str) -> ResponseReturnValue:
    sign_out.one_device(services(), client(), viewer.identity, session_id)
    if session_id == viewer.identity.session_id:
        return done("account.sign_in.login", "signed_out", site().cookies.signing_out())
    return done(".show", "device_signed_out")


@pages.post("/sessions/sign-out-others")
@signed_in
def sign_out_others(viewer: Viewer) -> ResponseReturnValue:
    sign_out.everywhere(services(), client(), viewer.identity, keep_current=True)
    return done(".show", "others_signed_out")


def _devices(viewer: Viewer) -> dict[str, object]:
    return {
        "sessions": review_account.live_sessions(services(), viewer.user.id, viewer.identity.session_id),
        "binding": services().binding,
        "copied": incidents.to_warn_of(services(), viewer.user.id) if services().binding.is_on else None,
        "theft": recent_theft(services(), viewer.user.id),
    }
