"""Show a form, submit it, and show it again with what was wrong.

Numbered pages of a list, without counting it.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from flask import make_response, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from werkzeug import Response

from authapp.errors import Refusal, invalid
from authapp.infra.database.connections import OUTAGES
from authapp.web.cookies import Header
from authapp.web.middleware.errors import as_refusal
from authapp.web.responses import refusal_headers

# Nothing the user could type would mend these.
_LEAVE_THE_FORM = frozenset(("session_revoked", "reauthentication_required", "link_invalid", "not_found"))


def form_page(
    template: str, submit: Callable[[], ResponseReturnValue], **context: Any
) -> ResponseReturnValue:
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
    return make_response(
        render_template(template, refusal=refusal, **context), refusal.status, refusal_headers(refusal)
    )


def typed(name: str) -> str:
    return request.form.get(name, "")


def done(endpoint: str, notice: str | None, cookies: Sequence[Header] = (), **values: Any) -> Response:
    """`notice` names a sentence in templates/parts/notices.html, so a link cannot put its own words on a page."""
    return go_to(url_for(endpoint, notice=notice, **values), cookies)


def go_to(url: str, cookies: Sequence[Header] = ()) -> Response:
    response = redirect(url, 303)
    response.headers.extend(cookies)
    return response


T = TypeVar("T")

PAGE_SIZE = 25


@dataclass(frozen=True, slots=True)
class Page(Generic[T]):
    items: Sequence[T]
    number: int
    has_next: bool


def requested_page(fetch: Callable[[int, int], Sequence[T]]) -> Page[T]:
    """`fetch` takes a limit and an offset."""
    text = request.args.get("page", "1")
    if not re.fullmatch(r"[1-9][0-9]{0,4}", text):
        raise invalid("page", "A page number is a whole number from 1 to 99999.")
    found = fetch(PAGE_SIZE + 1, (int(text) - 1) * PAGE_SIZE)
    return Page(found[:PAGE_SIZE], int(text), len(found) > PAGE_SIZE)
