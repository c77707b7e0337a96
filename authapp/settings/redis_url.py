"""Parse REDIS_URL, which names one server or the Sentinels that watch a group of them."""

import re
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import redis
from redis.connection import parse_url

from authapp.settings.parsers import split_url

Endpoint = tuple[str, int]

_ALLOWED = "a URL such as redis://localhost:6379/0 (or rediss://, unix://, redis+sentinel://)"
_SENTINEL_FORM = "of the form redis+sentinel://host:26379,host:26379/service, and may end with /0"
_SENTINEL_PORT = 26379
# These tune a client's decoding, pool and retries. They are in URLs that other programs use too.
_IGNORED = frozenset(
    {"decode_responses", "encoding", "encoding_errors", "protocol", "legacy_responses", "max_connections"}
    | {"timeout", "health_check_interval", "retry_on_timeout", "retry_on_error"}
)


def _switch(text: str) -> bool:
    return text.lower() not in ("0", "f", "false", "n", "no", "off")


def _verify_flags(text: str) -> list[ssl.VerifyFlags]:
    return [ssl.VerifyFlags[name.strip()] for name in text.strip("[]").split(",")]


# Each option and its parser. They are not left to redis-py, whose older versions pass most values on as text.
_Parsers = dict[str, Callable[[str], Any]]
_COMMON: _Parsers = {
    **dict.fromkeys(("username", "password", "client_name", "lib_name", "lib_version"), str),
    **dict.fromkeys(("db", "socket_read_size"), int),
    **dict.fromkeys(("socket_timeout", "socket_connect_timeout"), float),
}
_TCP: _Parsers = {**_COMMON, "socket_keepalive": _switch, "host": str, "port": int}
_TLS: _Parsers = {
    **_TCP,
    **dict.fromkeys(("ssl_ca_certs", "ssl_ca_path", "ssl_ca_data", "ssl_certfile", "ssl_keyfile"), str),
    **dict.fromkeys(("ssl_password", "ssl_ciphers", "ssl_ocsp_expected_cert"), str),
    **dict.fromkeys(("ssl_check_hostname", "ssl_validate_ocsp", "ssl_validate_ocsp_stapled"), _switch),
    **dict.fromkeys(("ssl_include_verify_flags", "ssl_exclude_verify_flags"), _verify_flags),
    # Celery's documentation writes CERT_REQUIRED.
    "ssl_cert_reqs": lambda word: word.lower().removeprefix("cert_"),
    "ssl_min_version": lambda number: ssl.TLSVersion(int(number)),
}
_SENTINEL: _Parsers = {"sentinel_username": str, "sentinel_password": str}
_OPTIONS = {
    "redis": _TCP,
    "rediss": _TLS,
    "unix": _COMMON | {"path": str},
    "redis+sentinel": _TCP | _SENTINEL,
    "rediss+sentinel": _TLS | _SENTINEL,
}
_IS_IN_RANGE: dict[str, Callable[[Any], bool]] = {
    "db": lambda number: number >= 0,
    "socket_timeout": lambda seconds: 0 < seconds <= 3600,
    "socket_connect_timeout": lambda seconds: 0 < seconds <= 3600,
    "socket_read_size": lambda size: 0 < size <= 2**24,
    "ssl_cert_reqs": lambda word: word in ("none", "optional", "required"),
    "ssl_ca_data": str.isascii,
}
# An older redis-py has no public way to pass these on.
_SINCE = {
    "ssl_min_version": "5.0.2",
    "ssl_ciphers": "5.0.4",
    "ssl_include_verify_flags": "7",
    "ssl_exclude_verify_flags": "7",
}
_OCSP_MODULES = {"ssl_validate_ocsp": ["requests"], "ssl_validate_ocsp_stapled": ["requests", "OpenSSL"]}
_NEEDS = {"ssl_keyfile": "ssl_certfile", "ssl_validate_ocsp_stapled": "ssl_keyfile"}


@dataclass(frozen=True, slots=True)
class RedisTarget:
    """Where Redis is, and how to connect to it."""

    # Arguments for redis-py's connections, among them `connection_class` unless it is plain TCP.
    options: dict[str, Any] = field(repr=False)
    sentinels: tuple[Endpoint, ...] = ()
    service: str = ""
    sentinel_options: dict[str, Any] = field(default_factory=dict, repr=False)


def redis_url(text: str) -> str:
    redis_target(text)
    return text


def redis_target(text: str) -> RedisTarget:
    if text.lower().startswith(("redis+sentinel://", "rediss+sentinel://")):
        return _sentinel_target(text)
    url = urlsplit(text) if text.startswith("unix://") else split_url(text, ("redis", "rediss"), _ALLOWED)
    return RedisTarget(_options(url.scheme, url.scheme + text[len(url.scheme) :]))


def _sentinel_target(text: str) -> RedisTarget:
    parts = re.fullmatch(r"([^:]+)://([^/?#]*@)?([^/?#@]+)/([^/?#@]+)(/[0-9]*)?(\?[^#]*)?", text)
    if not parts:
        raise ValueError(f"must be {_SENTINEL_FORM}")
    scheme, login, hosts, service, db, query = parts.groups("")
    sentinels = tuple(_endpoint(host.strip()) for host in hosts.split(","))
    options = _options(scheme.lower(), f"{scheme.lower().partition('+')[0]}://{login}{db}{query}")
    own_login = {name.removeprefix("sentinel_"): options.pop(name) for name in _SENTINEL if name in options}
    shared = {name: options[name] for name in options.keys() - {"db", "username", "password", "client_name"}}
    return RedisTarget(options, sentinels, unquote(service), shared | own_login)


def _endpoint(host: str) -> Endpoint:
    url = split_url(f"redis://{host}", ("redis",), _SENTINEL_FORM)
    return url.hostname or "", url.port or _SENTINEL_PORT


def _options(scheme: str, text: str) -> dict[str, Any]:
    base, _, query = text.partition("#")[0].partition("?")
    options: dict[str, Any] = parse_url(base)  # type: ignore[no-untyped-call,unused-ignore]
    for name, given in parse_qsl(query):
        if name in _IGNORED:
            continue
        if name not in _OPTIONS[scheme]:
            # Before an @, the "option" may be the rest of a password with a ? in it.
            which = "an option" if "@" in query else f"the option {name[:40]!a}"
            raise ValueError(f"has {which}, which a {scheme}:// URL does not take")
        value = _value(name, _OPTIONS[scheme][name], given)
        # As in redis-py, only the database's number overrides the rest of the URL.
        options[name] = value if name == "db" else options.get(name, value)
    if scheme.startswith("rediss"):
        _refuse_what_cannot_work(options)
        # Before version 6, redis-py takes a certificate for any name unless it is told not to.
        is_verified = options.get("ssl_cert_reqs") != "none"
        options["ssl_check_hostname"] = is_verified and options.get("ssl_check_hostname", True)
    return options


def _value(name: str, parse: Callable[[str], Any], text: str) -> Any:
    with suppress(ValueError, KeyError):
        value = parse(text)
        if "\0" not in text and (name not in _IS_IN_RANGE or _IS_IN_RANGE[name](value)):
            return value
    raise ValueError(f"has a value that its option {name} does not take")


def _refuse_what_cannot_work(options: dict[str, Any]) -> None:
    """Refuse TLS options that redis-py would fail on at every connection. To drop one would weaken the connection."""
    installed = [int(number) for number in re.findall("[0-9]+", redis.__version__)]
    for name, version in _SINCE.items():
        if name in options and installed < [int(number) for number in version.split(".")]:
            raise ValueError(f"has the option {name}, which needs redis-py {version} or later")
    for name, modules in _OCSP_MODULES.items():
        if options.get(name) and not all(map(find_spec, modules)):
            raise ValueError(f"has the option {name}, which needs `pip install 'redis[ocsp]'`")
    for name, needed in _NEEDS.items():
        if options.get(name) and needed not in options:
            raise ValueError(f"has the option {name}, which needs {needed} too")
