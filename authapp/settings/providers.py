"""Parse PROVIDERS, and the settings of each provider that it names."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal
from urllib.parse import urlsplit

from authapp.errors import SettingsError
from authapp.settings import parsers

Kind = Literal["openid", "google", "microsoft", "github"]

# Gives the value of a setting, by its name and parser. Empty if it is not set.
_Reader = Callable[[str, Callable[[str], str]], str]

SETTING_NAME = re.compile(r"PROVIDER_[A-Z0-9_]+_(ISSUER|LABEL|CLIENT_ID|CLIENT_SECRET|CLIENT_SECRET_FILE)")
DISCOVERY_PATH = "/.well-known/openid-configuration"
# How many requests of one process may wait for one provider.
MAX_WAITING = 8

_NAME = re.compile(r"[a-z][a-z0-9_-]{0,29}")
_is_loopback = re.compile(r"([a-z0-9-]+\.)*localhost|127(\.[0-9]{1,3}){3}|::1").fullmatch
# name: (label, issuer, kind)
_KNOWN: dict[str, tuple[str, str, Kind]] = {
    "google": ("Google", "https://accounts.google.com", "google"),
    "microsoft": ("Microsoft", "https://login.microsoftonline.com/common/v2.0", "microsoft"),
    "gitlab": ("GitLab", "https://gitlab.com", "openid"),
    "github": ("GitHub", "https://github.com", "github"),
}
_KINDS_BY_HOST = {urlsplit(issuer).hostname: kind for _, issuer, kind in _KNOWN.values()}


@dataclass(frozen=True, slots=True)
class Provider:
    name: str
    label: str
    kind: Kind
    issuer: str
    client_id: str
    client_secret: str = field(repr=False)


def names(text: str) -> tuple[str, ...]:
    listed = parsers.listed(text.lower())
    if not all(map(_NAME.fullmatch, listed)):
        raise ValueError(
            "must be a list of names such as google,acme, each of up to 30 letters, digits, - and _"
        )
    if len(set(map(prefix_of, listed))) < len(listed):
        raise ValueError("must name each provider once")
    return listed


def prefix_of(name: str) -> str:
    return f"PROVIDER_{name.upper().replace('-', '_')}_"


def setting_names(name: str) -> list[str]:
    endings = ("ISSUER", "LABEL", "CLIENT_ID", "CLIENT_SECRET", "CLIENT_SECRET_FILE")
    return [prefix_of(name) + ending for ending in endings]


def provider(name: str, read: _Reader) -> Provider:
    """Read one provider's settings. A well-known name brings its own label and issuer."""
    prefix = prefix_of(name)
    label, issuer, kind = _KNOWN.get(name, (name.capitalize(), "", "openid"))
    issuer = read(f"{prefix}ISSUER", _issuer) or issuer
    client_id, secret = read(f"{prefix}CLIENT_ID", _credential), read(f"{prefix}CLIENT_SECRET", _credential)
    required = {"ISSUER": issuer, "CLIENT_ID": client_id, "CLIENT_SECRET": secret}
    if missing := [prefix + ending for ending, value in required.items() if not value]:
        raise SettingsError(f"{', '.join(missing)} must be set, since PROVIDERS lists {name}.")
    label = read(f"{prefix}LABEL", parsers.line) or label
    kind = _KINDS_BY_HOST.get(urlsplit(issuer).hostname, kind)
    return Provider(name, label, kind, issuer.rstrip("/"), client_id, secret)


def is_safe_url(text: str) -> bool:
    """Whether a secret may be sent there: over https, or to this machine."""
    try:
        url = parsers.split_url(text, ("http", "https"), "")
    except ValueError:
        return False
    is_plain = re.fullmatch(r"[!-~]+", text) and not re.search(r"[#\\]", text) and "@" not in url.netloc
    return bool(is_plain and (url.scheme == "https" or _is_loopback(url.hostname or "")))


def _issuer(text: str) -> str:
    if is_safe_url(text) and "?" not in text:
        return text.removesuffix(DISCOVERY_PATH)
    raise ValueError("must be an https:// URL with no ? or #. Plain http is allowed on loopback alone")


def _credential(text: str) -> str:
    if re.fullmatch(r"[ -~]{1,4096}", text):
        return text
    raise ValueError("must be one line of ASCII, as the provider gave it")
