"""What pages are drawn with: the templates, their filters and variables, and the static files.

A file in THEME_DIR takes the place of ours with the same name.
"""

import contextlib
from typing import Any

import jinja2
from flask import Flask, Response, has_request_context, send_from_directory
from markupsafe import Markup
from werkzeug.exceptions import NotFound

from authapp.infra import clock, resources
from authapp.settings import Settings
from authapp.web import app_fields, method, prefix
from authapp.web.context import requested_next, services

# On Windows, Python would look these up in the registry, where any program may have changed them.
_MEDIA_TYPES = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml", "ts": "text/plain"}
_UNITS = (("year", 365 * 86400), ("month", 30 * 86400), ("day", 86400), ("hour", 3600), ("minute", 60))
# The pages that someone may pass on their way to `next`.
_CARRY_NEXT = {
    *(f"account.sign_in.{view}" for view in ("login", "login_code", "register", "logout")),
    "account.links.forgot",
}


def register(app: Flask, settings: Settings) -> None:
    app.jinja_options = {"trim_blocks": True, "lstrip_blocks": True}
    app.jinja_loader = jinja2.FileSystemLoader(resources.search_path("templates", settings.theme_dir))
    app.jinja_env.filters.update(rfc3339=clock.rfc3339, utc=_in_utc, ago=_ago, place=_place, qr_code=_qr_code)
    app.add_template_filter(method.in_words, "method_in_words")
    app.add_template_global(requested_next)
    app.add_template_global(app_fields.draw_app_fields)
    app.add_template_global(app_fields.app_field_problems)
    app.context_processor(_about_the_site)
    app.url_defaults(_carry_next)
    static_folders = resources.search_path("static", settings.theme_dir)

    @app.get("/static/<path:filename>")
    def static(filename: str) -> Response:
        media_type = _MEDIA_TYPES.get(filename.rpartition(".")[2])
        for folder in static_folders:
            with contextlib.suppress(NotFound):
                return send_from_directory(folder, filename, mimetype=media_type)
        raise NotFound


def _carry_next(endpoint: str, values: dict[str, Any]) -> None:
    """Add `next` to the links between the sign-in pages. Done here, so that a theme's links get it too."""
    if endpoint in _CARRY_NEXT and "next" not in values and has_request_context():
        values["next"] = requested_next()


def _about_the_site() -> dict[str, Any]:
    settings = services().settings
    return {
        "app_name": settings.app_name,
        "app_url": prefix.app_link(settings),
        "allow_registration": settings.allow_registration,
        "methods": [each.name for each in services().methods],
        "providers": [{"name": each.name, "label": each.label} for each in settings.providers],
        "require_mfa": settings.require_mfa,
        "usernames": settings.usernames,
    }


def _in_utc(moment: float) -> str:
    when = clock.as_datetime(moment)
    return f"{when.day} {when:%b %Y, %H:%M} UTC"


def _ago(moment: float) -> str:
    elapsed = clock.now() - moment
    for unit, seconds in _UNITS:
        if (count := int(elapsed // seconds)) > 0:
            return f"{count} {unit}{'s' * (count > 1)} ago"
    return "just now"


def _place(ip: str | None) -> str | None:
    return services().geoip.locate(ip)


def _qr_code(text: str) -> Markup:
    # Imported late, since few workers ever draw one.
    import segno

    # The drawing holds squares only, none of the text.
    return Markup(segno.make(text, error="m").svg_inline(omitsize=True, light="#fff", svgclass=None))  # noqa: S704
