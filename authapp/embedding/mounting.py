"""`mount`, which serves authapp's paths beside a host's, and the host's links to authapp's pages.

authapp keeps a Flask app of its own, and the two meet only in WSGI. So neither sees the other's database
extension, templates, hooks, error handlers or headers.
"""

import logging
import os
import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from wsgiref.types import StartResponse, WSGIEnvironment

import click
from flask import Flask, has_request_context, request, request_finished
from flask.cli import run_command
from jinja2 import Environment
from werkzeug.exceptions import HTTPException, NotFound
from werkzeug.security import safe_join

from authapp.app import build_app
from authapp.cli import add_to
from authapp.embedding.current_user import current_account, current_user, forget_own_user
from authapp.errors import Refusal
from authapp.infra import resources
from authapp.page_session import guard, redirects
from authapp.settings import Settings
from authapp.settings.origins import web_origin
from authapp.signals import user_updated
from authapp.web import navigation
from authapp.web.responses import refusal_response

logger = logging.getLogger(__name__)

_LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
_HOST_AND_PORT = re.compile(r"([a-z0-9.-]+|\[::1\])(?::([0-9]{1,5}))?")


def mount(app: Flask, settings: Mapping[str, object] | None = None) -> None:
    """Add the API and the account pages to `app`. `settings` is as for `create_app`; `app.config` is not read."""
    if "authapp" in app.extensions:
        raise RuntimeError("This app already has authapp.")
    # Imported late, because it needs Alembic, which authapp by itself does without.
    from authapp.infra.database.host_migrations import protect_own_tables

    protect_own_tables()
    guest = build_app(settings, host=app)
    app.extensions["authapp"] = guest.extensions["authapp"]
    if Refusal not in app.error_handler_spec[None][None]:
        app.register_error_handler(Refusal, refusal_response)
    _add_template_globals(app)
    add_to(app, guest)
    user_updated.connect(guard.follow_change, app)
    request_finished.connect(guard.keep_from_caches, app)
    app.teardown_request(guard.note_socket_user)
    app.teardown_appcontext(forget_own_user)
    app.wsgi_app = _Dispatcher(app, guest)  # type: ignore[method-assign]


def login_url(next: str | None = None) -> str:
    """The sign-in page, which leads on to `next`: by default, back to this page."""
    here = navigation.page_to_return_to() if has_request_context() and not next else None
    return redirects.own_url(redirects.LOGIN_PAGE, next=next or here)


def logout_url() -> str:
    """The URL that signs this browser out, as the target of a link or of a form."""
    return redirects.own_url(redirects.LOGOUT_PAGE)


def account_url() -> str:
    """The account pages."""
    return redirects.own_url(redirects.DEVICES_PAGE)


def _add_template_globals(app: Flask) -> None:
    """Add our names to the host's templates, but for any that it has taken. Globals reach macros, and cost nothing."""
    ours = {each.__name__: each for each in (login_url, logout_url, account_url)}

    def extended(environment: Environment) -> Environment:
        people = {"current_user": current_user, "current_account": current_account}
        environment.globals.update({**people, **ours, **environment.globals})
        return environment

    if "jinja_env" in vars(app):
        extended(app.jinja_env)
    else:
        # Making it now would freeze options that the host has yet to set.
        create = app.create_jinja_environment
        app.create_jinja_environment = lambda: extended(create())  # type: ignore[method-assign, assignment, return-value]


class _Dispatcher:
    """The WSGI app that hands each request either to the host or to its guest, authapp."""

    def __init__(self, host: Flask, guest: Flask) -> None:
        services = guest.extensions["authapp"].services
        settings = services.settings
        self._url_finder = _PublicUrlFinder(host, settings) if settings.guesses_public_url else None
        if self._url_finder:
            services.composer.find_public_url = self._url_finder.origin
        self._host, self._host_wsgi, self._guest = host, host.wsgi_app, guest
        self._prefix = settings.mount_prefix
        self._static_folders = resources.search_path("static", settings.theme_dir)
        self._roots = {_root_of(rule.rule) for rule in guest.url_map.iter_rules()}

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        if self._url_finder:
            self._url_finder.note(environ)
        host_path = environ.get("PATH_INFO", "")
        whole_path = environ.get("SCRIPT_NAME", "") + host_path
        if f"{whole_path}/".startswith(f"{self._prefix}/"):
            path = whole_path.removeprefix(self._prefix) or "/"
            if self._is_for_guest(path, host_path or "/"):
                environ.update(SCRIPT_NAME="", PATH_INFO=whole_path)
                return self._guest(environ, start_response)
        return self._host_wsgi(environ, start_response)

    def _is_for_guest(self, path: str, host_path: str) -> bool:
        root = _root_of(path)
        if root not in self._roots or host_path in self._spelled_out_by_host:
            return False
        if root == "static":
            return self._is_guests_file(path.removeprefix("/static/"), host_path)
        # A wrong path under /auth is answered in the API's error format, unless the host has a use for it.
        return _has_route(self._guest, path) or (root == "auth" and not _has_route(self._host, host_path))

    @cached_property
    def _spelled_out_by_host(self) -> set[str]:
        """The host's exact paths. Its patterns do not count, or a single-page app's catch-all would take all ours."""
        return {"/", *(rule.rule for rule in self._host.url_map.iter_rules())}

    def _is_guests_file(self, name: str, host_path: str) -> bool:
        host_folder = self._host.static_folder
        if host_folder and host_path == f"{self._host.static_url_path}/{name}" and _holds(host_folder, name):
            return False
        return any(_holds(folder, name) for folder in self._static_folders)


def _root_of(path: str) -> str:
    return path[1:].partition("/")[0]


def _has_route(app: Flask, path: str) -> bool:
    try:
        app.url_map.bind("").match(path)
    except HTTPException as error:
        return not isinstance(error, NotFound)
    return True


def _holds(folder: str | Path, name: str) -> bool:
    path = safe_join(str(folder), name)
    # Not Path.is_file, which raises for a name that is too long.
    return path is not None and os.path.isfile(path)  # noqa: PTH113


class _PublicUrlFinder:
    """Finds where the host really is, for the links in mail, when PUBLIC_URL does not say.

    Anyone can send any Host header, and a reset link that followed it would hand them the account. So it is believed
    only where it agrees with the host's own configuration, or with the port that the server listens on.
    """

    def __init__(self, host: Flask, settings: Settings) -> None:
        self._config, self._app_origin = host.config, settings.app_origin
        self._last_host: str | None = None
        self._confirmed: str | None = None
        self._on_loopback = _origin_of_flask_run()
        self._has_warned = False

    def note(self, environ: WSGIEnvironment) -> None:
        """Learn from a request. It sees every one, since mail is also caused and sent outside requests."""
        if (host := environ.get("HTTP_HOST", "")) == self._last_host:
            return
        self._last_host, scheme, port = host, environ["wsgi.url_scheme"], environ.get("SERVER_PORT", "")
        self._on_loopback = web_origin(f"{scheme}://localhost:{port}") or self._on_loopback
        self._confirmed = self._confirm(host.lower(), scheme, port) or self._confirmed

    def origin(self) -> str | None:
        """The best origin known, or None in a process that has been told nothing and has served nothing."""
        if name := self._config["SERVER_NAME"]:
            return web_origin(f"{self._config['PREFERRED_URL_SCHEME']}://{name}")
        if has_request_context():
            self.note(request.environ)
        if not self._confirmed and self._on_loopback and not self._has_warned:
            self._has_warned = True
            logger.warning("Links in mail lead to %s. If that is wrong, set PUBLIC_URL.", self._on_loopback)
        return self._confirmed or self._on_loopback

    def _confirm(self, host: str, scheme: str, real_port: str) -> str | None:
        if self._app_origin and self._app_origin.partition("://")[2] == host:
            return self._app_origin
        if not (parts := _HOST_AND_PORT.fullmatch(host)):
            return None
        name, port = parts.groups()
        if name in _LOOPBACK or name.endswith(".localhost"):
            is_real = (port or ("443" if scheme == "https" else "80")) == real_port
            # A health check must not take the place of the name that people use.
            return web_origin(f"{scheme}://{host}") if is_real and not self._public_names() else None
        if name in self._public_names() and port in (None, real_port):
            is_https = "https" in (scheme, self._config["PREFERRED_URL_SCHEME"])
            return web_origin(f"{'https' if is_https else 'http'}://{host}")
        return None

    def _public_names(self) -> set[str]:
        """Flask's TRUSTED_HOSTS, each taken as it is written: a wildcard would let a stranger choose."""
        return {name.lower().lstrip(".") for name in self._config.get("TRUSTED_HOSTS") or ()} - {*_LOOPBACK}


def _origin_of_flask_run() -> str | None:
    """Where `flask run` listens, if this is that command. It sends waiting mail before its first request."""
    context = click.get_current_context(silent=True)
    if context is None or context.command is not run_command:
        return None
    scheme = "https" if context.params.get("cert") else "http"
    return web_origin(f"{scheme}://localhost:{context.params['port']}")
