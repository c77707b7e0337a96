"""The path that authapp is served under: PUBLIC_URL's or, in a host app with no PUBLIC_URL, the host's own.

The host's is its SCRIPT_NAME, which a proxy may take from a header. So it counts only for the answer to that same
request. Links in mail have a stricter rule, in embedding/public_url.py.
"""

import re
from collections.abc import Iterable
from urllib.parse import quote

from flask import current_app, has_request_context, request

from authapp.settings import Settings
from authapp.web.cookies import Header

# Nothing that would make a URL lead to another site, or end a cookie's path.
_is_plain_path = re.compile(r"(/(?!\.\.?(/|$))[^/\\?#;%\x00-\x1f]+)*").fullmatch
_BEFORE_OWN_PATH = re.compile(r"(?<=; Path=)(?=/auth|/account)")


def plain(script_name: str) -> str:
    """A SCRIPT_NAME without its last slash, or nothing if it is no plain path."""
    path = script_name.rstrip("/")
    return path if _is_plain_path(path) else ""


def host_prefix() -> str:
    """The path of the current app's root, for a URL. Outside a request, that is APPLICATION_ROOT."""
    root = request.script_root if has_request_context() else current_app.config["APPLICATION_ROOT"]
    return quoted(plain(root or ""))


def quoted(path: str | bytes) -> str:
    return quote(path, safe="/!$&'()*+,:=@")


def mount_prefix(settings: Settings) -> str:
    """What goes before authapp's paths in a URL."""
    return host_prefix() if settings.guesses_public_url else settings.mount_prefix


def app_link(settings: Settings) -> str | None:
    """The URL in the app that the account pages link back to."""
    if settings.guesses_public_url and not settings.app_url:
        return f"{host_prefix()}/"
    return settings.app_link


def with_cookies_under(prefix: str, headers: Iterable[Header]) -> list[Header]:
    """The headers, with each cookie for one of authapp's paths moved under the host's prefix."""
    return [
        (name, _BEFORE_OWN_PATH.sub(prefix, value) if name == "Set-Cookie" else value)
        for name, value in headers
    ]
