"""Parse the settings that say where the site is, as a browser would spell them.

They are PUBLIC_URL, ALLOWED_ORIGINS, APP_URL, PAGE_COOKIE_PATH and PASSKEY_RP_ID.
"""

import re
from collections.abc import Iterable
from urllib.parse import urlsplit

from authapp.settings.parsers import listed, split_url

_DEFAULT_PORTS = {"http": 80, "https": 443}
_WEB_SCHEMES = tuple(_DEFAULT_PORTS)
_NEVER_A_PAGES_SCHEME = ("", "about", "blob", "data", "file", "ftp", "javascript", "ws", "wss")
_LONGEST_HOST = 253
_APP_URL = re.compile(r"((?i:https?)://[^/?#\\]+)?(/(?![/\\])[!-\[\]-~]*)?")
# A last label that is a number would make it an IP address.
_is_domain = re.compile(r"localhost|([a-z0-9_-]+\.)+[a-z][a-z0-9-]*").fullmatch


def public_url(text: str) -> str:
    allowed = "an http:// or https:// URL such as https://example.com/sso, with no query or user name"
    origin, prefix = _origin_and_path(text, allowed)
    if not re.fullmatch(r"(/[A-Za-z0-9_~-][A-Za-z0-9_.~-]*)*", prefix):
        raise ValueError(f"must be {allowed}")
    return origin + prefix


def origins(text: str) -> tuple[str, ...]:
    allowed = (
        "a list of origins such as https://app.example.com or capacitor://localhost, "
        "with no path and no wildcard"
    )
    found = [_origin_and_path(part, allowed, _schemes_for(part)) for part in listed(text)]
    if any(prefix for _, prefix in found):
        raise ValueError(f"must be {allowed}")
    return tuple(origin for origin, _ in found)


def web_origin(text: str) -> str | None:
    """An http or https origin as a browser spells it, however it was written. None for anything else."""
    try:
        scheme, _, place = text.partition("://")
        host, colon, port = place.partition(":")
        if len(host) <= _LONGEST_HOST and not host.isascii():
            text = f"{scheme}://{host.encode('idna').decode()}{colon}{port}"
        origin, path = _origin_and_path(text, "an origin")
    except ValueError:
        return None
    return None if path else origin


def app_url(text: str) -> str:
    match = _APP_URL.fullmatch(text)
    origin = web_origin(match[1]) if match and match[1] else ""
    if not match or origin is None:
        raise ValueError("must be a path such as /notes, or an http:// or https:// URL, in ASCII")
    return origin + (match[2] or "/")


def cookie_path(text: str) -> str:
    if not re.fullmatch(r"/|(/[A-Za-z0-9_~-][A-Za-z0-9_.~-]*)+/?", text):
        raise ValueError("must be a path such as / or /account")
    return text.rstrip("/") or "/"


def covers(cookie_path: str, path: str) -> bool:
    """Whether a browser sends a cookie of the first path with a request for the second."""
    return cookie_path == "/" or f"{path}/".startswith(f"{cookie_path}/")


def passkey_rp_id(text: str) -> str:
    if not _is_domain(text.lower()):
        raise ValueError(
            "must be a domain such as example.com, with no scheme or port, and not an IP address"
        )
    return text.lower()


def is_within(host: str, domain: str) -> bool:
    """Whether a passkey made for `domain` works on `host`."""
    return host == domain or (domain != "localhost" and host.endswith(f".{domain}"))


def passkey_origins(domain: str, origins: Iterable[str]) -> tuple[str, ...]:
    """Those of `origins` on which browsers allow passkeys: on the domain or below, over https or on localhost."""
    return tuple(origin for origin in origins if _is_domain(domain) and _allows_passkeys(domain, origin))


def _allows_passkeys(domain: str, origin: str) -> bool:
    url = urlsplit(origin)
    host = url.hostname or ""
    is_local = url.scheme == "http" and host.rpartition(".")[2] == "localhost"
    return (url.scheme == "https" or is_local) and is_within(host, domain)


def _schemes_for(origin: str) -> tuple[str, ...]:
    """The schemes that `origin` may have. A hybrid app or a browser extension serves its pages from its own."""
    scheme = origin.partition(":")[0].lower()
    return _WEB_SCHEMES if scheme in _NEVER_A_PAGES_SCHEME else (scheme,)


def _origin_and_path(text: str, allowed: str, schemes: tuple[str, ...] = _WEB_SCHEMES) -> tuple[str, str]:
    """Split a URL into its origin, as a browser spells it in the Origin header, and its path."""
    url = split_url(text, schemes, allowed)
    host = url.hostname or ""
    if url.query or url.fragment or "@" in url.netloc or not re.fullmatch(r"[a-z0-9._:-]+", host):
        raise ValueError(f"must be {allowed}")
    host = f"[{host}]" if ":" in host else host
    port = "" if url.port in (None, _DEFAULT_PORTS.get(url.scheme)) else f":{url.port}"
    return f"{url.scheme}://{host}{port}", url.path.rstrip("/")
