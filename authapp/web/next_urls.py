"""Check `next`, the URL that a person goes to once they have signed in, so that it leads to no stranger's site."""

import re
from urllib.parse import quote, unquote

from flask import has_request_context, request

from authapp.errors import full_names, invalid
from authapp.settings import Settings
from authapp.settings.origins import web_origin

# What RFC 9110, 4.1, asks every server to take.
_LONGEST_FOR_APP = 8000
# One of our pages may have an app's URL in its query, encoded once more.
_LONGEST_OF_OURS = 16000
_PARTS = re.compile(r"((?i:https?)://[^/?#\\]+)?(/[^?#]*)?([?#].*)?")
# Browsers drop tabs and line breaks from a URL, and could make a "//" of what is left.
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_VISIBLE_BUT_BACKSLASH = "".join(map(chr, range(0x21, 0x7F))).replace("\\", "")


def safe_next(unverified: str | None, settings: Settings) -> str | None:
    """The URL in ASCII, if it is a path of authapp or its host, or a URL of APP_URL's origin or an allowed one."""
    if not unverified or _CONTROL.search(unverified):
        return None
    if not (match := _PARTS.fullmatch(unverified.strip(" "))) or not (match[1] or match[2]):
        return None
    origin, path, rest = web_origin(match[1]) if match[1] else "", match[2] or "", match[3] or ""
    if origin is None or (not origin and path.startswith(("//", "/\\"))):
        return None
    if origin in settings.allowed_origins or origin == settings.app_origin:
        return _fitted(origin, path, rest, "/", _LONGEST_FOR_APP)
    if origin not in ("", settings.public_origin):
        if not (settings.is_mounted and _is_this_host(origin)):
            return None
        # As in Flask's `request.url`. Anyone can send any Host header, so only the path is kept.
        origin, path = "", path or "/"
    if f"{path}/".startswith(f"{settings.mount_prefix}/") and not _climbs(path):
        return _fitted(origin, path, rest, f"{settings.mount_prefix}/", _LONGEST_OF_OURS)
    is_apps = settings.guards_pages or (settings.app_url or "").startswith("/")
    if is_apps and not _climbs(path):
        return _fitted(origin, path, rest, "/", _LONGEST_FOR_APP)
    if settings.public_origin in (*settings.allowed_origins, settings.app_origin):
        # With its origin, since "/a/..//b" must not be read again as a path.
        return _fitted(settings.public_origin, path, rest, "/", _LONGEST_FOR_APP)
    return None


def checked_next(unverified: str | None, settings: Settings) -> str | None:
    """As `safe_next`, but a bad URL is refused: an invitation's sender would never learn that it was dropped."""
    url = safe_next(unverified, settings)
    if unverified and not url:
        raise invalid(
            "next", full_names("next must be a path of this site, or a URL of one of ALLOWED_ORIGINS.")
        )
    return url


def _is_this_host(origin: str) -> bool:
    """Whether the request was sent to that origin's host. A proxy may have hidden which scheme it had."""
    host = request.environ.get("HTTP_HOST", "") if has_request_context() else ""
    return origin == web_origin(f"{origin.partition(':')[0]}://{host}")


def _climbs(path: str) -> bool:
    """Whether a browser could resolve the path to somewhere outside the folder that it begins with."""
    return "\\" in path or path.startswith("//") or bool({".", ".."} & set(unquote(path).split("/")))


def _fitted(origin: str, path: str, rest: str, root: str, longest: int) -> str:
    """Join a URL. If it is too long it loses its query and then its path, so that it still leads to the app."""
    for ending in (path + rest, path):
        if len(url := origin + quote(ending, _VISIBLE_BUT_BACKSLASH, errors="replace")) <= longest:
            return url
    return origin + root
