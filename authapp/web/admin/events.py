"""The event log and its filters."""

import ipaddress
from datetime import UTC, datetime
from typing import Any

from flask import Blueprint
from flask.typing import ResponseReturnValue

from authapp.domain import audit, ids
from authapp.domain.audit import EventKind
from authapp.domain.email_addresses import clean_email
from authapp.domain.event_search import EventFilter
from authapp.domain.statistics import DAY_SECONDS
from authapp.errors import Refusal, invalid
from authapp.flows.operator import administer, overview
from authapp.web.account.forms import requested_page
from authapp.web.account.viewer import Viewer
from authapp.web.admin.common import admin_only, asked, list_page
from authapp.web.context import services

pages = Blueprint("events", __name__)


@pages.get("/events")
@admin_only
def search(_viewer: Viewer) -> ResponseReturnValue:
    return list_page("admin/events.html", _search)


def _search() -> dict[str, Any]:
    wanted = EventFilter(_user_id(), _ip_address(), _actors(), _kind(), *_period())
    page = requested_page(
        lambda limit, offset: overview.find_events(services(), wanted, limit=limit, offset=offset)
    )
    return {"page": page, "is_filtered": wanted != EventFilter()}


def _user_id() -> str | None:
    if not (text := asked("user")) or ids.is_id(text):
        return text or None
    try:
        return administer.user_named(services(), text).id
    except Refusal as refusal:
        raise invalid("user", refusal.message) from None


def _actors() -> tuple[str, ...]:
    if not (text := asked("by").lower()):
        return ()
    if ids.is_id(text) or text in (audit.COMMAND_LINE, audit.APPLICATION):
        return (text,)
    if found := overview.ids_of_actor(services(), clean_email(text, "by")):
        return tuple(found)
    raise invalid("by", "No administrator has had that email address.")


def _ip_address() -> str | None:
    """In the spelling under which IP addresses are stored."""
    if not (text := asked("ip")):
        return None
    try:
        ip = ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        raise invalid("ip", "Enter a whole IP address, such as 203.0.113.9.") from None
    return str(getattr(ip, "ipv4_mapped", None) or ip)


def _kind() -> str | None:
    if (text := asked("kind")) and text not in set(EventKind):
        raise invalid("kind", "Choose one of these.")
    return text or None


def _period() -> tuple[float | None, float | None]:
    """Both days are included."""
    first, last = _start_of_day("from"), _start_of_day("to")
    if last is None:
        return first, None
    if first is not None and last < first:
        raise invalid("to", "The last day is before the first.")
    return first, last + DAY_SECONDS


def _start_of_day(name: str) -> float | None:
    if not (text := asked(name)):
        return None
    try:
        return datetime.strptime(text, "%Y-%m-%d").replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise invalid(name, "Enter a date as year-month-day, such as 2030-01-31.") from None
