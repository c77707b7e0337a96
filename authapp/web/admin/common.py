"""Who may see the administration pages.

Show a page of a filtered list, or its filters again with what was wrong.
"""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

from flask import render_template, request
from flask.typing import ResponseReturnValue

from authapp.errors import Refusal
from authapp.flows.operator.administer import Operator
from authapp.web.account.forms import refused_page
from authapp.web.account.viewer import Viewer, signed_in
from authapp.web.context import client

P = ParamSpec("P")


def admin_only(
    view: Callable[Concatenate[Viewer, P], ResponseReturnValue],
) -> Callable[P, ResponseReturnValue]:
    @functools.wraps(view)
    def guarded(viewer: Viewer, /, *args: P.args, **kwargs: P.kwargs) -> ResponseReturnValue:
        # The user's row, not the token's claims, which outlive a demotion.
        if not viewer.user.is_admin:
            raise Refusal("forbidden", "These pages are for administrators.")
        return view(viewer, *args, **kwargs)

    return signed_in(guarded)


def acting_as(viewer: Viewer) -> Operator:
    return Operator(viewer.user.id, client(), viewer.identity.auth_time, viewer.identity.session_id)


def list_page(template: str, search: Callable[[], dict[str, Any]]) -> ResponseReturnValue:
    try:
        found = search()
    except Refusal as refusal:
        if not refusal.fields or "page" in refusal.fields:
            raise
        return refused_page(template, refusal)
    return render_template(template, **found)


def asked(name: str) -> str:
    return request.args.get(name, "").strip()
