"""Answer an ordinary refresh or token check ahead of Flask, whose own work costs about as much as theirs.

The lane only ever answers 200. Any other request goes on to its view before anything has changed, and so does
every request while the app has hooks or signal receivers that are not ours.
"""

import io
import re
from collections.abc import Iterable
from wsgiref.types import StartResponse, WSGIEnvironment

import flask
from flask import Flask
from pydantic import ValidationError
from werkzeug.exceptions import ClientDisconnected

from authapp.flows.sessions.grants import authenticate
from authapp.flows.sessions.refresh import refresh_if_ordinary
from authapp.infra import logs
from authapp.web.auth.refresh import KEY_LENGTHS, tokens_sent
from authapp.web.auth.replies import claims_reply, token_reply
from authapp.web.bodies import Refresh
from authapp.web.context import Installation, bearer_token_in, client_ip
from authapp.web.middleware.request_checks import FAILURE, has_body, is_forged
from authapp.web.responses import JsonReply

_SIGNALS = (
    flask.appcontext_pushed,
    flask.request_started,
    flask.request_finished,
    flask.request_tearing_down,
    flask.appcontext_tearing_down,
    flask.appcontext_popped,
)
_REFRESH, _VERIFY = "auth.refresh.refresh", "auth.sessions.verify"
# Flask refuses some hosts, such as one with an empty label.
_is_plain_host = re.compile(r"([a-z0-9-]{1,63}\.)*[a-z0-9-]{1,63}(:[0-9]{1,5})?").fullmatch
_is_short_length = re.compile(r"[1-9][0-9]{0,2}").fullmatch
_JSON_TYPES = ("application/json", "application/json; charset=utf-8", "application/json;charset=utf-8")


class FastLane:
    """WSGI middleware in front of Flask. Make it once the app has all its own routes and hooks."""

    def __init__(self, app: Flask, installation: Installation) -> None:
        self._flask, self._installation, self._hooks = app.wsgi_app, installation, _Hooks(app)
        self._routes = {("GET", "/auth/verify"): self._verify, ("POST", "/auth/refresh"): self._refresh}

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        path = environ.get("PATH_INFO", "")
        answer = self._routes.get((environ["REQUEST_METHOD"], path))
        if answer and self._is_open_to(environ):
            try:
                reply = answer(environ)
            except Exception as error:
                # Flask answers it without trying again: a rotation whose reply was lost may have committed.
                environ[FAILURE], reply = error, None
            if reply:
                logs.trace().route = path
                return _send(reply, start_response)
        return self._flask(environ, start_response)

    def _is_open_to(self, environ: WSGIEnvironment) -> bool:
        return bool(
            self._hooks.are_only_ours()
            and _is_plain_host(environ.get("HTTP_HOST", "").lower())
            # A debugger, or a test client in a `with` block, wants Flask's context afterwards.
            and "werkzeug.debug.preserve_context" not in environ
        )

    def _verify(self, environ: WSGIEnvironment) -> JsonReply | None:
        if environ.get("QUERY_STRING") or not (unverified := bearer_token_in(environ)):
            return None
        self._installation.runtime.start()
        return claims_reply(authenticate(self._installation.services, unverified))

    def _refresh(self, environ: WSGIEnvironment) -> JsonReply | None:
        installation, key = self._installation, environ.get("HTTP_IDEMPOTENCY_KEY")
        settings = installation.services.settings
        if environ.get("QUERY_STRING") or (key is not None and len(key) not in KEY_LENGTHS):
            return None
        if is_forged(environ, settings, allow_listed=True):
            return None
        body = None
        if has_body(environ) and not (body := _small_json_body(environ)):
            return None
        in_body, jar = tokens_sent(installation, environ, body)
        if not (in_body or jar.refresh_tokens):
            return None
        installation.runtime.start()
        ip, evidence = client_ip(environ, settings.trusted_proxies), installation.cookies.evidence(environ)
        grant = refresh_if_ordinary(installation.services, in_body, jar, key, ip, evidence)
        return token_reply(grant, installation.cookies) if grant else None


def _small_json_body(environ: WSGIEnvironment) -> Refresh | None:
    """The body, if it is short and valid JSON. What is read is put back for the view."""
    length = environ.get("CONTENT_LENGTH", "")
    is_json = environ.get("CONTENT_TYPE", "").lower() in _JSON_TYPES
    if not (is_json and _is_short_length(length)) or "HTTP_TRANSFER_ENCODING" in environ:
        return None
    try:
        content = environ["wsgi.input"].read(int(length))
    except OSError:
        raise ClientDisconnected from None
    environ["wsgi.input"] = io.BytesIO(content)
    try:
        return Refresh.model_validate_json(content) if len(content) == int(length) else None
    except ValidationError:
        return None


def _send(reply: JsonReply, start_response: StartResponse) -> Iterable[bytes]:
    content, headers = reply
    start_response(
        "200 OK", [*headers, ("Content-Type", "application/json"), ("Content-Length", str(len(content)))]
    )
    return [content]


class _Hooks:
    """Notices code that is put in the way of the app's requests. Whatever the app has at first counts as ours."""

    def __init__(self, app: Flask) -> None:
        self._app = app
        self._by_blueprint = (
            app.url_value_preprocessors,
            app.before_request_funcs,
            app.after_request_funcs,
            app.teardown_request_funcs,
        )
        self._ours = tuple({name: list(hooks) for name, hooks in each.items()} for each in self._by_blueprint)
        self._our_teardowns, self._our_views = list(app.teardown_appcontext_funcs), dict(app.view_functions)

    def are_only_ours(self) -> bool:
        """Whether nothing has been added. Ask for each request, since a receiver can be connected at any time."""
        app = self._app
        for signal in _SIGNALS:
            if signal.receivers and signal.has_receivers_for(app):
                return False
        return (
            self._by_blueprint == self._ours
            and app.teardown_appcontext_funcs == self._our_teardowns
            # An extension may wrap a view, as Flask-Limiter does. Adding a view changes nothing.
            and app.view_functions[_REFRESH] is self._our_views[_REFRESH]
            and app.view_functions[_VERIFY] is self._our_views[_VERIFY]
            and not app.config.get("TRUSTED_HOSTS")
        )
