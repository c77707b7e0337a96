"""The geometry of a bar chart, in percentages, so that it fits any width while its labels keep their size.

The overview page.

The webhooks that are failing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from flask import Blueprint, current_app, render_template, request
from flask.typing import ResponseReturnValue

from authapp.binding.incidents import figures
from authapp.domain.webhooks import KEEP_DAYS
from authapp.flows.operator import webhooks
from authapp.flows.operator.overview import (
    DAYS_SHOWN,
    KEEP_DAYS_SECONDS,
    HistoryCache,
    session_count,
    user_count,
)
from authapp.flows.sessions import sign_out_everyone
from authapp.web.account.forms import done, form_page, requested_page
from authapp.web.account.viewer import Viewer
from authapp.web.admin.common import acting_as, admin_only
from authapp.web.context import services

_GAP = 0.25
# One event on a quiet day has to show beside thousands on a busy one.
_LOWEST_BAR = 3


@dataclass(frozen=True, slots=True)
class Bar:
    x: float
    y: float
    width: float
    height: float


@dataclass(frozen=True, slots=True)
class Chart:
    top: int
    bars: list[Bar]


def chart_of(values: Sequence[int]) -> Chart:
    top, slot = _round_number_from(max(values)), 100 / len(values)
    heights = [round(max(100 * value / top, _LOWEST_BAR), 1) if value else 0 for value in values]
    bars = [
        Bar(
            round((position + _GAP / 2) * slot, 2),
            round(100 - height, 1),
            round(slot * (1 - _GAP), 2),
            height,
        )
        for position, height in enumerate(heights)
    ]
    return Chart(top, bars)


def _round_number_from(value: int) -> int:
    power: int = 10 ** (len(str(value)) - 1)
    return next(step * power for step in (1, 2, 3, 4, 5, 6, 8, 10) if step * power >= value)


@admin_only
def overview(_viewer: Viewer) -> ResponseReturnValue:
    cache: HistoryCache = current_app.extensions.setdefault("authapp.history", HistoryCache())
    return render_template(
        "admin/overview.html",
        sessions=session_count(services()),
        users=user_count(services()),
        history=cache.get(services()),
        kept_minutes=KEEP_DAYS_SECONDS // 60,
        sign_outs=sign_out_everyone.under_way(services()),
        binding=figures(services(), DAYS_SHOWN),
        chart_of=chart_of,
    )


pages = Blueprint("webhooks", __name__, url_prefix="/webhooks")


@pages.route("", methods=["GET", "POST"])
@admin_only
def show(viewer: Viewer) -> ResponseReturnValue:
    def send_again() -> ResponseReturnValue:
        webhooks.retry(services(), acting_as(viewer), request.form.get("id"))
        return done("admin.webhooks.show", "webhooks_retried")

    return form_page(
        "admin/webhooks.html",
        send_again,
        receiver=services().webhook_receiver,
        status=webhooks.status(services()),
        page=requested_page(partial(webhooks.failed, services())),
        keep_days=KEEP_DAYS,
    )


@pages.route("/discard", methods=["GET", "POST"])
@admin_only
def discard(viewer: Viewer) -> ResponseReturnValue:
    webhook_id = request.args.get("id")

    def submit() -> ResponseReturnValue:
        webhooks.discard(services(), acting_as(viewer), webhook_id)
        return done("admin.webhooks.show", "webhooks_discarded")

    viewer.require_recent_sign_in()
    webhook = None if webhook_id is None else webhooks.with_id(services(), webhook_id)
    return form_page("admin/discard_webhooks.html", submit, webhook=webhook)
