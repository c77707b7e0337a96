"""Parse the settings for the database, the mail server and the webhook receiver.

No error repeats a value, since each URL may hold a password.
"""

import base64
import email.utils
import re
import secrets
from email.policy import SMTP
from typing import Any
from urllib.parse import parse_qsl, quote, unquote, urlencode

from authapp.settings.parsers import line, listed, path, split_url, unquoted

_DATABASE_RULE = "must be postgresql://user:password@host:5432/name or sqlite:///path/to/file.db"
_POSTGRES_SCHEMES = ("postgres", "postgresql", "postgresql+psycopg", "postgresql+psycopg2")
# A password may hold any character unencoded, so the servers come after the first @ that leaves a valid rest.
_SERVER = r"(?:\[[^\]/?@]+\]|[^\[\]:,/?@]*)(?::[0-9]{0,5})?"
_PLACE = rf"(?P<servers>{_SERVER}(?:,{_SERVER})*)(?:/(?P<name>[^?@]*))?(?:\?(?P<query>.*))?"
_WITHOUT_LOGIN = rf"(?P<user>)(?P<password>){_PLACE}"
_POSTGRES_FORMS = (
    # Any @ is in an option's value.
    re.compile(rf"(?=[^@?]*/[^@?]*\?\w+=){_WITHOUT_LOGIN}"),
    re.compile(rf"(?P<user>[^:/?]*)(?::(?P<password>.*?))?@{_PLACE}"),
    re.compile(_WITHOUT_LOGIN),
)

_SMTP_SCHEMES = ("smtp", "smtp+starttls", "smtps")

WEBHOOK_ADVICE = "Make one with `authapp keys generate --webhook`"
_WEBHOOK_PREFIX = "whsec_"
_WEBHOOK_KEY_BYTES = range(24, 65)


def database_url(text: str) -> str:
    """A URL that libpq or SQLAlchemy would take, in SQLAlchemy's spelling."""
    scheme, _, rest = text.partition("://")
    if not text.isprintable() or "%00" in text:
        raise ValueError(f"{_DATABASE_RULE}, with no control characters")
    if scheme in _POSTGRES_SCHEMES:
        return _postgres_url(rest)
    if scheme == "sqlite" and rest.startswith("/") and _names_a_file(rest[1:].partition("?")[0]):
        return f"sqlite:///{path(rest[1:])}"
    raise ValueError(_DATABASE_RULE)


def database_schema(text: str) -> str:
    if re.fullmatch(r"(?!pg_|information_schema$)[A-Za-z_][A-Za-z0-9_-]{0,62}", text):
        return text
    raise ValueError("must be the name of a schema, such as authapp: up to 63 letters, digits, _ and -")


def _names_a_file(text: str) -> bool:
    return text not in ("", ":memory:") and path(text).name not in ("", "..")


def _postgres_url(rest: str) -> str:
    """Rebuild the URL from what follows its scheme. Several servers, or a socket's folder, go in the query."""
    if not (parts := next(filter(None, (form.fullmatch(rest) for form in _POSTGRES_FORMS)), None)):
        raise ValueError(f"{_DATABASE_RULE}. In a name or a password, write @ as %40 and / as %2F")
    hosts, ports = zip(*map(_host_and_port, parts["servers"].split(",")), strict=True)
    server, options = parts["servers"], parse_qsl(parts["query"] or "")
    if len(hosts) > 1 or "/" in hosts[0]:
        server, options = "", [("host", ",".join(hosts)), ("port", ",".join(ports)), *options]
    login = ":".join(quote(unquote(parts[name] or ""), safe="") for name in ("user", "password")).rstrip(":")
    query = urlencode([(name, value) for name, value in options if value.strip(",")])
    return f"postgresql+psycopg://{login}{'@' * bool(login)}{server}/{parts['name'] or ''}?{query}".rstrip(
        "?"
    )


def _host_and_port(server: str) -> tuple[str, str]:
    host, port = server.rsplit(":", 1) if re.search(r":[0-9]*$", server) else (server, "")
    if port and not 0 < int(port) < 65536:
        raise ValueError(f"{_DATABASE_RULE}, with a port from 1 to 65535")
    return unquote(host.strip("[]")), port


def smtp_url(text: str) -> str:
    allowed = (
        "an smtp://, smtp+starttls:// or smtps:// URL such as smtps://user:password@mail.example.com:465"
    )
    if not text.isprintable():
        raise ValueError(f"must be {allowed}")
    encoded = _with_login_encoded(text)
    if not re.fullmatch(r"[\w.:%-]+", split_url(encoded, _SMTP_SCHEMES, allowed).hostname or ""):
        raise ValueError(f"must be {allowed}")
    return encoded


def _with_login_encoded(url: str) -> str:
    """Percent-encode all before the last `@`, since mail services hand out passwords with `/`, `#` and `@`."""
    match = re.fullmatch(r"([^:]+://)(.*)(@[^@]*)", url)
    # Unless that one is in an option, as in `host?from=me@example.com`, and must not be given the password.
    if not match or re.match(r"([^/?#]*@)?[\w.-]+(:\d+)?/?\?\w+=", match[2]):
        return url
    return match[1] + quote(match[2], safe="%:") + match[3]


def mailbox(text: str) -> str:
    """One sender for the From header. A name with a comma or other punctuation gets the quotes that it needs."""
    named = re.fullmatch(r"([^<>]*)<([^<>]*)>", line(text))
    if _is_one_sender(text):
        return text
    if named:
        name = email.utils.quote(unquoted(named[1].strip()))
        repaired = f'"{name}" <{named[2].strip()}>'
        if _is_one_sender(repaired):
            return repaired
    raise ValueError("must be one email address, as no-reply@example.com or Example <no-reply@example.com>")


def _is_one_sender(text: str) -> bool:
    try:
        header: Any = SMTP.header_store_parse("From", text)[1]
        (sender,) = header.addresses
    except Exception:  # The parser raises errors of many kinds on odd input.
        return False
    return not header.defects and bool(re.fullmatch(r"[!-?A-~]+@[!-?A-~]+", sender.addr_spec))


def new_webhook_secret() -> str:
    return _WEBHOOK_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


def webhook_url(text: str) -> str:
    allowed = "one http:// or https:// URL, with no space and no #"
    parts = split_url(text, ("http", "https"), allowed)
    if not text.isprintable() or " " in text or "#" in text or ",http" in parts.netloc + parts.path:
        raise ValueError(f"must be {allowed}")
    try:
        (parts.hostname or "").encode("idna")
    except UnicodeError:
        raise ValueError("must have a valid host name") from None
    return text


def webhook_keys(text: str) -> tuple[bytes, ...]:
    return tuple(map(_webhook_key, listed(text)))


def _webhook_key(secret: str) -> bytes:
    encoded = secret.removeprefix(_WEBHOOK_PREFIX)
    try:
        key = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        key = b""
    if secret.startswith(_WEBHOOK_PREFIX) and len(key) in _WEBHOOK_KEY_BYTES:
        return key
    raise ValueError(
        f"must be {_WEBHOOK_PREFIX} and 24 to 64 bytes in base64, or a list of such. {WEBHOOK_ADVICE}"
    )
