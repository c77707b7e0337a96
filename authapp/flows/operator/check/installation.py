"""Check the whole installation. The checks of its settings and its theme are here too."""

import difflib
import os
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

import jinja2

from authapp.flows.core import Services
from authapp.flows.operator.check import Finding, sentence
from authapp.flows.operator.check.database import check_database
from authapp.flows.operator.check.delivery import check_mail, check_webhooks
from authapp.flows.operator.check.redis import check_redis
from authapp.settings import Settings, providers
from authapp.settings.env_file import assignments_in, read_env_file
from authapp.settings.load import SETTING_NAMES, is_setting
from authapp.settings.parsers import unquoted
from authapp.settings.sources import TAKEN_LITERALLY


def check_installation(services: Services) -> Iterator[Finding]:
    yield from _check_settings(services)
    yield from _check_theme(services)
    yield from check_database(services)
    yield check_redis(services)
    yield check_mail(services)
    yield from check_webhooks(services)
    for method in services.methods:
        yield from method.check_settings(services)


def _check_settings(services: Services) -> list[Finding]:
    """Warn of settings that are allowed, but unwise or mistyped."""
    of_providers = [
        name for each in services.settings.providers for name in providers.setting_names(each.name)
    ]
    warnings = [
        *services.settings.warnings(),
        *_env_file_warnings([*SETTING_NAMES, *of_providers]),
        *_unlisted_provider_warnings(of_providers),
        *_quote_warnings(),
        *_url_warnings(services.settings),
    ]
    return [Finding("settings", "warning", each) for each in warnings] or [
        Finding("settings", "ok", "Valid.")
    ]


def _env_file_warnings(known: list[str]) -> Iterator[str]:
    if Path(".env.txt").is_file() and not Path(".env").exists():
        yield ".env.txt is not read. Rename it to .env."
    earlier: dict[str, str] = {}
    for name, value in assignments_in(Path(".env")):
        if not is_setting(name) and is_setting(name.removesuffix("_FILE")):
            yield f"{name} in .env is not read. Only secrets and URLs can come from a file."
        elif not is_setting(name):
            for meant in difflib.get_close_matches(name.upper(), known, n=1, cutoff=0.85):
                yield f"{name} in .env is not a setting. Did you mean {meant}?"
        elif earlier.setdefault(name, value) != value:
            yield f"{name} is in .env more than once, and only the last counts. Keep one."
        elif "${" in value:
            yield f"{name} in .env holds ${{...}}, which only the flask command expands. Write the value out."


def _unlisted_provider_warnings(listed: list[str]) -> Iterator[str]:
    for name, value in sorted({**read_env_file(Path(".env")), **os.environ}.items()):
        if value and providers.SETTING_NAME.fullmatch(name) and name not in listed:
            yield f"{name} is not read, because PROVIDERS does not list that provider."


def _quote_warnings() -> Iterator[str]:
    for name in TAKEN_LITERALLY:
        text = os.environ.get(name, "").strip()
        if unquoted(text) not in (text, ""):
            yield (
                f"{name} has quotes around it, as `docker run --env-file` leaves them, and they count as part "
                "of it. Every node and service must have the same value; docs/settings.md says how to change it."
            )


def _url_warnings(settings: Settings) -> Iterator[str]:
    if urlsplit(settings.smtp_url or "").query:
        yield "Options after the ? in SMTP_URL are ignored. For TLS, use smtps:// or smtp+starttls://."
    if "/" in settings.host or settings.host.count(":") == 1:
        yield "HOST takes an IP address or a host name alone. The port goes in PORT, and a URL in PUBLIC_URL."


def _check_theme(services: Services) -> Iterator[Finding]:
    """Parse the theme's templates, which are otherwise read only when a page or a message needs them."""
    theme = services.settings.theme_dir
    for path in sorted((theme / "templates").rglob("*")) if theme else ():
        if path.suffix in (".html", ".jinja", ".txt") and not path.name.startswith("."):
            try:
                jinja2.Environment(autoescape=True).parse(path.read_text("utf-8"))
            except jinja2.TemplateSyntaxError as error:
                yield Finding("theme", "failed", sentence(f"{path}, line {error.lineno}: {error.message}"))
            except (OSError, UnicodeError):
                yield Finding("theme", "failed", f"{path} cannot be read as UTF-8 text.")
