"""Check the whole installation. The checks of its settings are here too."""

import difflib
import os
from collections.abc import Iterator
from urllib.parse import urlsplit

from authapp.flows.core import Services
from authapp.flows.operator.check import Finding
from authapp.flows.operator.check.database import check_database
from authapp.flows.operator.check.delivery import check_mail, check_webhooks
from authapp.flows.operator.check.redis import check_redis
from authapp.settings import Settings, providers
from authapp.settings.env_file import assignments_in
from authapp.settings.load import SETTING_NAMES, is_setting, misspelt_names
from authapp.settings.parsers import unquoted
from authapp.settings.sources import PREFIX, TAKEN_LITERALLY, Sources


def check_installation(services: Services) -> Iterator[Finding]:
    yield from _check_settings(services)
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
    sources = services.settings.sources
    warnings = [
        *services.settings.warnings(),
        *misspelt_names(sources),
        *_env_file_warnings(sources, [*SETTING_NAMES, *of_providers]),
        *_unlisted_provider_warnings(sources, of_providers),
        *_quote_warnings(sources),
        *_url_warnings(services.settings),
    ]
    return [Finding("settings", "warning", each) for each in warnings] or [
        Finding("settings", "ok", "Valid.")
    ]


def _env_file_warnings(sources: Sources, known: list[str]) -> Iterator[str]:
    for path in sources.env_files:
        if path.with_name(".env.txt").is_file() and not path.exists():
            yield ".env.txt is not read. Rename it to .env."
        earlier: dict[str, str] = {}
        for name, value in assignments_in(path, PREFIX):
            if sources.are_the_extensions and not name.startswith(PREFIX):
                # It is the app's own.
                continue
            if not is_setting(name.removeprefix(PREFIX)):
                yield from () if name.startswith(PREFIX) else _bare_name_warnings(name, known)
            elif earlier.setdefault(name, value) != value:
                yield f"{name} is in .env more than once, and only the last counts. Keep one."
            elif "${" in value:
                yield f"{name} in .env holds ${{...}}, which only the flask command expands. Write the value out."


def _bare_name_warnings(name: str, known: list[str]) -> Iterator[str]:
    """For a name that is no setting's. It may be another program's, so only a near miss is worth a warning."""
    if is_setting(name.removesuffix("_FILE")):
        yield f"{name} in .env is not read. Only secrets and URLs can come from a file."
    else:
        for meant in difflib.get_close_matches(name.upper(), known, n=1, cutoff=0.85):
            yield f"{name} in .env is not a setting. Did you mean {meant}?"


def _unlisted_provider_warnings(sources: Sources, listed: list[str]) -> Iterator[str]:
    values = {name: value for place in reversed(sources.places) for name, value in place.items()}
    for name in sorted(values):
        if values[name] and providers.SETTING_NAME.fullmatch(name) and name not in listed:
            yield f"{name} is not read, because PROVIDERS does not list that provider."


def _quote_warnings(sources: Sources) -> Iterator[str]:
    for name in TAKEN_LITERALLY:
        text = os.environ.get(PREFIX + name if sources.is_prefixed(name) else name, "").strip()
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
