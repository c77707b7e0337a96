"""Find where a host app really is, for the links in mail, when PUBLIC_URL does not say.

Anyone can send any Host header, and a reset link that followed it would hand them the account. So it is believed only
where it agrees with the host's own configuration, or with the port that the server listens on. The same goes for a
prefix that came in a header.
"""

import logging
import os
import re
from wsgiref.types import WSGIEnvironment

import click
from flask import Flask, has_request_context, request
from flask.cli import run_command

from authapp.settings import Settings
from authapp.settings.origins import web_origin
from authapp.web import prefix

logger = logging.getLogger(__name__)

_LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
_HOST_AND_PORT = re.compile(r"([a-z0-9.-]+|\[::1\])(?::([0-9]{1,5}))?")
# X-Forwarded-Prefix, X-Script-Name, X-Ingress-Path, gunicorn's SCRIPT_NAME and their like.
_may_set_prefix = re.compile(r"HTTP_.*(PREFIX|SCRIPT|PATH)").match


class PublicUrlFinder:
    def __init__(self, host: Flask, settings: Settings) -> None:
        self._config, self._app_origin = host.config, settings.app_origin
        self._last_host: str | None = None
        self._confirmed: str | None = None
        self._on_loopback = _origin_of_flask_run()
        self._script_name = ""
        self._has_warned = False

    def note(self, environ: WSGIEnvironment) -> None:
        """Learn from a request. It sees every one, since mail is also caused and sent outside requests."""
        script_name = environ.get("SCRIPT_NAME", "")
        # A health check that comes without the prefix must not take it away.
        if script_name and script_name != self._script_name and not any(map(_may_set_prefix, environ)):
            self._script_name = script_name
        if (host := environ.get("HTTP_HOST", "")) == self._last_host:
            return
        self._last_host, scheme, port = host, environ["wsgi.url_scheme"], environ.get("SERVER_PORT", "")
        self._on_loopback = web_origin(f"{scheme}://localhost:{port}") or self._on_loopback
        self._confirmed = self._confirm(host.lower(), scheme, port) or self._confirmed

    def public_url(self) -> str | None:
        """The best URL known, or None in a process that has been told nothing and has served nothing."""
        if has_request_context():
            self.note(request.environ)
        origin = self._origin()
        return origin and origin + self._prefix()

    def _prefix(self) -> str:
        # gunicorn takes SCRIPT_NAME from the environment, which is known before the first request.
        if configured := prefix.plain(self._config["APPLICATION_ROOT"] or "") or os.environ.get(
            "SCRIPT_NAME"
        ):
            return prefix.quoted(prefix.plain(configured))
        return prefix.quoted(prefix.plain(self._script_name).encode("latin-1"))

    def _origin(self) -> str | None:
        if name := self._config["SERVER_NAME"]:
            return web_origin(f"{self._config['PREFERRED_URL_SCHEME']}://{name}")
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
