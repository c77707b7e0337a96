"""Read and check every setting, and fill in the defaults."""

import difflib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from authapp.errors import SettingsError, full_names
from authapp.settings import origins, parsers, providers
from authapp.settings.generated_secrets import generated_secrets
from authapp.settings.model import MountedSettings, Settings
from authapp.settings.sources import MAY_BE_IN_A_FILE, PREFIX, SECRET_NAMES, Sources, as_text

_FIELDS = {setting.name.upper(): setting.metadata for setting in fields(Settings) if setting.metadata}
SETTING_NAMES = (*_FIELDS, *(f"{name}_FILE" for name in _FIELDS if name.endswith(MAY_BE_IN_A_FILE)))
# A command to type, or a word in capitals that is no part of a path or of an email address.
_COMMAND_OR_NAME = re.compile(r"`(?:flask )?authapp [^`]*`|(?<![\w/\\.@-])[A-Z][A-Z0-9_]+(?![\w@-])")


def is_setting(name: str) -> bool:
    """Whether `name` is a setting's. That includes each provider's own, which SETTING_NAMES cannot list."""
    return name in SETTING_NAMES or bool(providers.SETTING_NAME.fullmatch(name))


def load_settings(
    given: Mapping[str, object] | Sources | None = None, *, is_mounted: bool = False
) -> Settings:
    """Read and check every setting, or raise a SettingsError that names what is wrong.

    `given` is a mapping that comes before the environment and `.env`, or else all of the sources.
    """
    full_names.rule = str
    sources = given if isinstance(given, Sources) else Sources.usual(given)
    if unknown := sorted(name for name in sources.given if not is_setting(name)):
        raise SettingsError(
            "\n".join(
                _no_such_setting(name, PREFIX if sources.are_the_extensions else "") for name in unknown
            )
        )
    name_settings_for(sources)
    values = _read_all(sources)
    has_public_url = bool(values["public_url"])
    _derive_defaults(values, is_mounted)
    _complete_secrets(values)
    if values["smtp_url"] and not values["mail_from"]:
        raise SettingsError(
            "MAIL_FROM must be set with SMTP_URL, to an email address such as no-reply@example.com."
        )
    if is_mounted:
        return MountedSettings(**values, sources=sources, guesses_public_url=not has_public_url)
    return Settings(**values, sources=sources)


def read_setting(name: str, sources: Sources) -> Any:
    """One setting's value, whatever the others are. None where its default follows from another setting."""
    setting = _FIELDS[name]
    text = sources.text_of(name) or as_text(sources.defaults.get(name)) or setting["default"]
    try:
        with parsers.paths_from(sources.folder):
            return None if text is None else setting["parser"](text)
    except ValueError as error:
        raise SettingsError(f"{name} {error}.") from None


def name_settings_for(sources: Sources) -> None:
    """From now on, have errors and the log name each setting as the user of `sources` has to write it."""
    may_need_prefix = sources.are_the_extensions or any(sources.prefixed)
    full_names.rule = partial(_with_full_names, sources) if may_need_prefix else str


def _with_full_names(sources: Sources, text: str) -> str:
    def in_full(match: re.Match[str]) -> str:
        word = match[0]
        if word.startswith("`authapp") and sources.are_the_extensions:
            # The plain command would not have the app's settings.
            return f"`flask {word[1:]}"
        return PREFIX + word if is_setting(word) and sources.is_prefixed(word) else word

    text = _COMMAND_OR_NAME.sub(in_full, text)
    for name, origin in sources.borrowed_from.items():
        if PREFIX + name in text and origin not in text:
            text = f"{text.rstrip('.')}. By default, {PREFIX}{name} follows the app's {origin}."
    return text


def misspelt_names(sources: Sources) -> Iterator[str]:
    """A warning for each name in the environment or `.env` that has the prefix, but is no setting's."""
    for name in sorted({name for place in sources.prefixed for name in place if not is_setting(name)}):
        yield _no_such_setting(name, PREFIX)


def _no_such_setting(name: str, prefix: str) -> str:
    if is_setting(name.removesuffix("_FILE")):
        advice = "Only secrets and URLs can come from a file."
    elif meant := difflib.get_close_matches(name.upper(), SETTING_NAMES, n=1, cutoff=0.75):
        advice = f"Did you mean {prefix}{meant[0]}?"
    else:
        advice = "The names are in docs/settings.md."
    return f"{prefix}{name}: no such setting. {advice}"


def _read_all(sources: Sources) -> dict[str, Any]:
    values, problems = {}, []
    for name in _FIELDS:
        try:
            values[name.lower()] = read_setting(name, sources)
        except SettingsError as error:
            problems.append(str(error))
    if problems:
        raise SettingsError("\n".join(problems))
    return {**values, "providers": _read_providers(values["providers"], sources)}


def _read_providers(names: Sequence[str], sources: Sources) -> tuple[providers.Provider, ...]:
    def read(name: str, parser: Callable[[str], str]) -> str:
        try:
            return parser(text) if (text := sources.text_of(name)) else ""
        except ValueError as error:
            raise SettingsError(f"{name} {error}.") from None

    return tuple(providers.provider(name, read) for name in names)


def _derive_defaults(values: dict[str, Any], is_mounted: bool) -> None:
    """Fill in the settings whose default follows from another, and check that they fit it."""
    values["database_url"] = values["database_url"] or f"sqlite:///{values['data_dir'] / 'authapp.db'}"
    values["public_url"] = values["public_url"] or origins.public_url(f"http://localhost:{values['port']}")
    values["jwt_issuer"] = values["jwt_issuer"] or values["public_url"]
    values["jwt_audience"] = values["jwt_audience"] or values["public_url"]

    account = f"{urlsplit(values['public_url']).path}/account"
    values["page_cookie_path"] = values["page_cookie_path"] or ("/" if is_mounted else account)
    if not origins.covers(values["page_cookie_path"], account):
        raise SettingsError(f"PAGE_COOKIE_PATH must be {account} or a path above it, such as /.")

    host = urlsplit(values["public_url"]).hostname or ""
    values["passkey_rp_id"] = values["passkey_rp_id"] or host
    if not origins.is_within(host, values["passkey_rp_id"]):
        raise SettingsError(
            f"PASSKEY_RP_ID must be {host}, which is PUBLIC_URL's host, or a domain above it."
        )


def _complete_secrets(values: dict[str, Any]) -> None:
    """Generate the secrets that are not set, and refuse one that serves two purposes."""
    if missing := [name for name in SECRET_NAMES if not values[name.lower()]]:
        # A secret made on one node would differ from its neighbour's and sign people out at random.
        if not values["database_url"].startswith("sqlite"):
            raise SettingsError(
                f"{', '.join(missing)} must be set when the database is PostgreSQL, the same on every node. "
                "`authapp keys generate` prints them as lines for .env."
            )
        stored = generated_secrets(values["data_dir"])
        values.update({name.lower(): stored[name] for name in missing})
    owners: dict[str, str] = {}
    for name in SECRET_NAMES:
        for secret in values[name.lower()]:
            if owners.setdefault(secret, name) != name:
                raise SettingsError(f"{name} must differ from {owners[secret]}. {parsers.HOW_TO_MAKE_ONE}.")
