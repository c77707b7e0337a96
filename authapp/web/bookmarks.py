"""Lead a browser that opens a path under /auth to the page that it meant.

An app's own sign-in pages often had those paths before it moved to authapp, and bookmarks and links still do.
"""

from flask import redirect, request
from werkzeug import Response

from authapp.page_session.redirects import DEVICES_PAGE, LOGIN_PAGE, LOGOUT_PAGE, own_url
from authapp.web import navigation
from authapp.web.context import requested_next

_PATHS_BY_PAGE = {
    LOGIN_PAGE: "login signin sign-in",
    LOGOUT_PAGE: "logout signout sign-out",
    DEVICES_PAGE: "sessions",
    "/account/register": "register signup sign-up",
    "/account/forgot-password": "password/forgot password/reset forgot-password reset reset-password-request",
    "/account/security": "profile password email change-password change-email",
}
_PAGES = {f"/auth/{path}": page for page, paths in _PATHS_BY_PAGE.items() for path in paths.split()}


def lead_to_page() -> Response | None:
    """The redirect for such a request, or None for any other."""
    page = _PAGES.get(request.path.rstrip("/").replace("_", "-"))
    if not page or request.method not in ("GET", "HEAD") or "Authorization" in request.headers:
        return None
    # Only browsers send Sec-Fetch-Mode, but not on plain http. Some HTTP libraries ask for HTML too, so that counts
    # only where the API has no GET.
    asks_for_html = "text/html" in request.headers.get("Accept", "") and navigation.is_navigation()
    if request.headers.get("Sec-Fetch-Mode") == "navigate" or (request.routing_exception and asks_for_html):
        return redirect(own_url(page, next=requested_next()))
    return None
