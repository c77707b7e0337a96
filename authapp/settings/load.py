"""Gather the settings from a mapping, the environment and `.env`, in that order of precedence.

Each setting is found under its own name, or in the file that NAME_FILE names.
"""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from authapp.errors import SettingsError
from authapp.settings import origins, parsers, providers
from authapp.settings.env_file import decoded, read_env_file
from authapp.settings.generated_secrets import generated_secrets
from authapp.settings.model import SECRET_NAMES, MountedSettings, Settings
from authapp.text_encoding import first_undecoded

_Source = Mapping[str, object]

# Issued tokens and stored data depend on these to the letter, so quotes around them are part of the value.
TAKEN_LITERALLY = (*SECRET_NAMES, "JWT_ISSUER", "JWT_AUDIENCE")
_MAX_FILE_BYTES = 65536
# Only a setting that holds a secret or a URL can come from a file.
_MAY_BE_IN_A_FILE = ("_URL", "_SECRET", "_KEY", "_TOKEN")
_NAMES = [setting.name.upper() for setting in fields(Settings)]
SETTING_NAMES = (*_NAMES, *(f"{name}_FILE" for name in _NAMES if name.endswith(_MAY_BE_IN_A_FILE)))


def is_setting(name: str) -> bool:
    """Whether `name` is a setting's. That includes each provider's own, which SETTING_NAMES cannot list."""
    return name in SETTING_NAMES or bool(providers.SETTING_NAME.fullmatch(name))


def load_settings(overrides: Mapping[str, object] | None = None, *, is_mounted: bool = False) -> Settings:
    """Read and check every setting, or raise a SettingsError that names what is wrong."""
    overrides = overrides or {}
    if unknown := sorted(name for name in map(str, overrides) if not is_setting(name)):
        raise SettingsError(f"{', '.join(unknown)}: no such setting. The names are in docs/settings.md.")
    sources = [overrides, os.environ, read_env_file(Path(".env"))]
    values = _parse(sources)
    values["providers"] = _read_providers(values["providers"], sources)
    has_public_url = bool(values["public_url"])
    _derive_defaults(values, is_mounted)
    _complete_secrets(values)
    if values["smtp_url"] and not values["mail_from"]:
        raise SettingsError(
            "MAIL_FROM must be set with SMTP_URL, to an email address such as no-reply@example.com."
        )
    return (
        MountedSettings(**values, guesses_public_url=not has_public_url) if is_mounted else Settings(**values)
    )


def _parse(sources: Sequence[_Source]) -> dict[str, Any]:
    values, problems = {}, []
    for setting in fields(Settings):
        name = setting.name.upper()
        try:
            text = _text_of(name, sources) or setting.metadata["default"]
            values[setting.name] = None if text is None else setting.metadata["parser"](text)
        except SettingsError as error:
            problems.append(str(error))
        except ValueError as error:
            problems.append(f"{name} {error}.")
    if problems:
        raise SettingsError("\n".join(problems))
    return values


def _read_providers(names: Sequence[str], sources: Sequence[_Source]) -> tuple[providers.Provider, ...]:
    def read(name: str, parser: Callable[[str], str]) -> str:
        try:
            return parser(text) if (text := _text_of(name, sources)) else ""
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
                f"{parsers.HOW_TO_MAKE_ONE}."
            )
        stored = generated_secrets(values["data_dir"])
        values.update({name.lower(): stored[name] for name in missing})
    owners: dict[str, str] = {}
    for name in SECRET_NAMES:
        for secret in values[name.lower()]:
            if owners.setdefault(secret, name) != name:
                raise SettingsError(f"{name} must differ from {owners[secret]}. {parsers.HOW_TO_MAKE_ONE}.")


def _text_of(name: str, sources: Sequence[_Source]) -> str:
    """A setting's text, from the first source that has it in either form. Empty for the default."""
    file_name = f"{name}_FILE" if name.endswith(_MAY_BE_IN_A_FILE) else None
    for source in sources:
        text = _as_text(source.get(name))
        if file_name and file_name in source:
            if path := parsers.unquoted(_as_text(source[file_name])):
                if parsers.unquoted(text):
                    raise SettingsError(f"{name} and {file_name} are both set. Keep one.")
                return _from_file(name, path)
            # An empty NAME_FILE hides the NAME_FILE of later sources, but not their NAME.
            file_name = None
        if name in source:
            return text if _keeps_quotes(name, text) else parsers.unquoted(text)
    return ""


def _as_text(value: object) -> str:
    if isinstance(value, timedelta):
        return str(int(value.total_seconds()))
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return "" if value is None else str(value).strip()


def _keeps_quotes(name: str, text: str) -> bool:
    if name == "DATA_DIR":
        # A folder with the quotes in its name may hold the accounts already.
        return os.path.isdir(text)  # noqa: PTH112
    return name in TAKEN_LITERALLY and bool(parsers.unquoted(text))


def _from_file(name: str, path: str) -> str:
    """The value in NAME_FILE. No error repeats the path, which may be the secret itself under the wrong name."""
    try:
        with parsers.existing_file(path).open("rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except ValueError as error:
        raise SettingsError(f"{name}_FILE {error}.") from None
    except OSError as error:
        raise SettingsError(f"{name}_FILE names a file that cannot be read: {error.strerror}.") from None
    text = parsers.unquoted(decoded(data).strip())
    if problem := "is over 64 KB" if len(data) > _MAX_FILE_BYTES else _problem_with_file(name, text):
        raise SettingsError(f"{name}_FILE names a file that {problem}. It must hold the value alone.")
    return text


def _problem_with_file(name: str, text: str) -> str | None:
    if not text:
        return "is empty"
    if first_undecoded(text) is not None:
        return "is not UTF-8 text"
    if len(text.splitlines()) > 1:
        return "has more than one line"
    return f"starts with {name}=" if re.match(rf"(export )?{name} *=", text) else None
