"""What kind of request a browser is making, and which page it belongs to."""

import contextlib
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

from flask import request
from werkzeug.exceptions import HTTPException
from werkzeug.wsgi import get_input_stream

from authapp.web import prefix
from authapp.web.context import services
from authapp.web.middleware.request_checks import READING_METHODS
from authapp.web.next_urls import safe_next

_PREFETCH_HEADERS = ("Sec-Purpose", "X-Sec-Purpose", "Purpose", "X-Purpose", "X-Moz", "HX-Preloaded")
_MOST_TO_DISCARD = 1024**3


def only_reads() -> bool:
    return request.environ["REQUEST_METHOD"] in READING_METHODS


def is_prefetch() -> bool:
    return any(name in request.headers for name in _PREFETCH_HEADERS)


def is_navigation() -> bool:
    """Whether the answer will be shown as a page, and not handed to a script or put into another page."""
    headers = request.headers
    if mode := headers.get("Sec-Fetch-Mode"):
        return mode == "navigate"
    # Browsers leave that header out on plain http.
    accept = headers.get("Accept", "")
    if "HX-Request" in headers or headers.get("X-Requested-With") == "XMLHttpRequest":
        return False
    is_fetch = "json" in accept or request.is_json or (bool(accept) and "Referer" in headers)
    return "text/html" in accept or not is_fetch


def requested_url() -> str:
    """This request's path, with the query as it was sent."""
    query = quote(request.query_string, safe="%&=+!$'()*,/:;?@[]^`{|}")
    path = quote(request.script_root + request.path, safe="/!$&'()*+,:;=@")
    return path + (f"?{query}" if query else "")


def url_with(**more: int) -> str:
    """The URL of this route of ours again, with more in its query."""
    query = urlencode({**request.args.to_dict(), **more}, safe="/?:@,")
    return f"{request.script_root}{request.path}?{query}"


def referring_page() -> str | None:
    """The path and query of the page that sent this request, if `next` may lead there."""
    settings = services().settings
    try:
        referrer = urlsplit(request.headers.get("HX-Current-URL") or request.referrer or "")
    except ValueError:
        return None
    query = referrer.query
    if referrer.path.startswith(f"{prefix.mount_prefix(settings)}/account/"):
        # Its own `next` is kept. The rest of its query may be a notice that was for then.
        query = urlencode([pair for pair in parse_qsl(query) if pair[0] == "next"])
    return safe_next(referrer.path + (f"?{query}" if query else ""), settings)


def page_to_return_to() -> str | None:
    """Where the user was: this page, or the one that holds this form or script."""
    is_page = is_navigation() or "HX-Boosted" in request.headers
    can_be_shown = request.url_rule and "GET" in (request.url_rule.methods or ())
    return requested_url() if is_page and can_be_shown else referring_page()


def discard_body() -> None:
    """Read the body to its end, or a browser that is still uploading would see a reset and not our answer."""
    with contextlib.suppress(HTTPException, OSError):
        # Not `request.stream`, which has our own small limit. The host may have read from it already.
        stream = vars(request).get("stream") or get_input_stream(request.environ)
        left = _MOST_TO_DISCARD if (request.content_length or 0) <= _MOST_TO_DISCARD else 0
        while left > 0 and (chunk := stream.read(64 * 1024)):
            left -= len(chunk)
