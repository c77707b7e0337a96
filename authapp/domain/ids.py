"""Random ids and secrets, and the digest that is stored in a secret's place."""

import hashlib
import re
import secrets

_ID = re.compile(r"[0-9a-f]{32}")
_SECRET = re.compile(r"[A-Za-z0-9_-]{43}")


def new_id() -> str:
    return secrets.token_hex(16)


def is_id(text: str) -> bool:
    return _ID.fullmatch(text) is not None


def share_before(id_: str) -> float:
    """The fraction of all possible ids that sort before this one."""
    return int(id_ or "0", 16) / (1 << 128)


def new_secret() -> str:
    return secrets.token_urlsafe(32)


def is_secret(text: str) -> bool:
    return _SECRET.fullmatch(text) is not None


def digest(secret: str) -> str:
    """The hash under which a random secret is stored. Being fast, it would not protect one that can be guessed."""
    return hashlib.sha256(secret.encode(errors="surrogatepass")).hexdigest()
