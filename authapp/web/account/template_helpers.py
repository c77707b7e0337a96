"""The filters and globals that every page may use."""

from typing import Any

from flask import has_request_context
from flask.sansio.app import App
from markupsafe import Markup

from authapp.infra import clock
from authapp.web import method
from authapp.web.context import requested_next, services

_UNITS = (("year", 365 * 86400), ("month", 30 * 86400), ("day", 86400), ("hour", 3600), ("minute", 60))
_ON_THE_WAY_BACK = frozenset(
    (
        "account.sign_in.login",
        "account.sign_in.login_code",
        "account.sign_in.register",
        "account.sign_in.logout",
        "account.links.forgot",
    )
)


def register(app: App) -> None:
    app.context_processor(_about_the_site)
    app.jinja_env.filters["method_in_words"] = method.in_words
    app.url_defaults(_carry_next)
    app.jinja_env.globals.update(requested_next=requested_next)
    app.jinja_env.filters.update(rfc3339=clock.rfc3339, utc=_in_utc, ago=_ago, place=_place, qr_code=_qr_code)


def _carry_next(endpoint: str, values: dict[str, Any]) -> None:
    """Here and not in the templates, so that a theme's links keep the way back too."""
    if endpoint in _ON_THE_WAY_BACK and "next" not in values and has_request_context():
        values["next"] = requested_next()


def _about_the_site() -> dict[str, Any]:
    settings = services().settings
    return {
        "app_name": settings.app_name,
        "app_url": settings.app_link,
        "allow_registration": settings.allow_registration,
        "methods": [each.name for each in services().methods],
        "providers": [{"name": each.name, "label": each.label} for each in settings.providers],
        "require_mfa": settings.require_mfa,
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
    # Late, since few workers ever draw one.
    import segno

    # The drawing holds squares only, none of the text.
    return Markup(segno.make(text, error="m").svg_inline(omitsize=True, light="#fff", svgclass=None))  # noqa: S704
