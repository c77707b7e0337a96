"""Show a page of a filtered list, or its filters again with what was wrong."""

from collections.abc import Callable
from typing import Any

from flask import render_template, request
from flask.typing import ResponseReturnValue

from authapp.errors import Refusal
from authapp.web.account.forms import refused_page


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
