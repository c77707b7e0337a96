"""Which origins may cause a change, and where `next` may lead."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

from authapp.settings import Settings

_MAX_NEXT_LENGTH = 2048
# No space or control character, nor a backslash before the query: browsers could make a "//" of those.
_NEXT = re.compile(r"(https?://[^/?#\\]+)?(/[^?#\\]*)?([?#].*)?")
_VISIBLE_ASCII = re.compile(r"[!-~]+")
_ORIGIN_OF_URL = re.compile(r"[^/]*(//[^/?#]*)?")


def is_forged(environ: Mapping[str, Any], settings: Settings, *, allow_listed: bool) -> bool:
    """Whether a page that we do not trust made a browser send this request.

    Pages cannot set or remove these headers. A request with none of them is not from a browser, and has no
    cookies to be abused.
    """
    origin, fetch_site = environ.get("HTTP_ORIGIN"), environ.get("HTTP_SEC_FETCH_SITE")
    if origin in (None, "null") and fetch_site:
        return fetch_site not in ("same-origin", "none")
    if origin is None and (referrer := environ.get("HTTP_REFERER")):
        origin = (_ORIGIN_OF_URL.match(referrer) or [""])[0]
    if (
        origin is None
        or origin == settings.public_origin
        or (allow_listed and origin in settings.allowed_origins)
    ):
        return False
    # Another name for this server, such as 127.0.0.1 for localhost.
    scheme = "https" if settings.uses_https else "http"
    return bool(origin != f"{scheme}://{environ.get('HTTP_HOST')}")


def safe_next(unverified: str | None, settings: Settings) -> str | None:
    """The same text if it is a path of this app or a URL of an allowed origin."""
    if not unverified or len(unverified) > _MAX_NEXT_LENGTH or not _VISIBLE_ASCII.fullmatch(unverified):
        return None
    if not (match := _NEXT.fullmatch(unverified)):
        return None
    origin, path = match[1], match[2] or ""
    if origin in settings.allowed_origins:
        return unverified
    segments = unquote(path).split("/")
    is_ours = f"{path}/".startswith(f"{settings.mount_prefix}/") and not {".", ".."} & set(segments)
    if (
        origin in (None, settings.public_origin)
        and (path or origin)
        and is_ours
        and not path.startswith("//")
    ):
        return unverified
    return None
