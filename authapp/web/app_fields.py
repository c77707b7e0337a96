"""The app's own fields in a registration: draw them in the form, and hand what was sent to the app's code."""

import functools
import io
import json
from collections.abc import Callable
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import jinja2
from flask import request
from markupsafe import Markup
from werkzeug.datastructures import ImmutableMultiDict

from authapp.errors import Refusal
from authapp.web import bodies
from authapp.web.context import services
from authapp.web.layout import HOSTS_PATHS

P = ParamSpec("P")
Answer = TypeVar("Answer")

_TEMPLATE = "authapp/registration_fields.html"
_OUR_FIELDS = frozenset(bodies.Register.model_fields)
_sent: "ContextVar[ImmutableMultiDict[str, str] | None]" = ContextVar("registration_fields", default=None)


def registration_fields() -> "ImmutableMultiDict[str, str] | None":
    """The app's own fields in the registration that is under way, as text. None if no form or JSON body sent it."""
    return _sent.get()


def takes_app_fields(view: Callable[P, Answer]) -> Callable[P, Answer]:
    """Let the checks and the signal receivers that a view sets off call `registration_fields`."""

    @functools.wraps(view)
    def taking(*args: P.args, **kwargs: P.kwargs) -> Answer:
        pairs = request.form.items(multi=True) if request.blueprints[-1] == "account" else _json_as_form()
        token = _sent.set(ImmutableMultiDict([pair for pair in pairs if pair[0] not in _OUR_FIELDS]))
        try:
            return view(*args, **kwargs)
        finally:
            _sent.reset(token)

    return taking


def _json_as_form() -> list[tuple[str, str]]:
    """The body as a form would have sent it, so that one check serves both. False is a box that is not ticked."""
    return [
        (name, value if isinstance(value, str) else json.dumps(value))
        for name, given in json.loads(request.get_data()).items()
        for value in (given if isinstance(given, list) else [given])
        if value is not None and value is not False
    ]


def draw_app_fields() -> Markup:
    """The app's template for its fields, or nothing if it has none."""
    host = services().host_app.app
    try:
        template = host.jinja_env.get_template(_TEMPLATE)
    except jinja2.TemplateNotFound:
        return Markup()
    # In a request of the app's, for its `url_for` and its translations. The body, with the password, stays here.
    bodiless = {"REQUEST_METHOD": "GET", "CONTENT_LENGTH": "0", "wsgi.input": io.BytesIO()}
    with host.request_context(request.environ | request.environ.get(HOSTS_PATHS, {}) | bodiless):
        # The template has escaped what it shows.
        return Markup(template.render(fields=registration_fields() or ImmutableMultiDict()))  # noqa: S704


def app_field_problems(refusal: Refusal | None) -> list[str]:
    """What a refusal says of the app's fields, which none of our fields would show."""
    return [text for name, text in refusal.fields.items() if name not in _OUR_FIELDS] if refusal else []
