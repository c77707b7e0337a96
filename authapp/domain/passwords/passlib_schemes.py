"""The schemes that passlib reads and checks for us, and the highest cost that we take of each."""

import base64
import hashlib
import hmac
from typing import Any

import bcrypt

# How a hash starts, passlib's name for the scheme, and the most rounds as that scheme counts them.
_SCHEMES = {
    "$pbkdf2$": ("pbkdf2_sha1", 5_000_000),
    "$pbkdf2-sha256$": ("pbkdf2_sha256", 5_000_000),
    "$pbkdf2-sha512$": ("pbkdf2_sha512", 5_000_000),
    "$bcrypt-sha256$": ("bcrypt_sha256", 15),
    "$scrypt$": ("scrypt", 20),
    "$6$": ("sha512_crypt", 1_000_000),
    "$5$": ("sha256_crypt", 1_000_000),
    "$1$": ("md5_crypt", 0),
    "$apr1$": ("apr_md5_crypt", 0),
    "$P$": ("phpass", 19),
    "$H$": ("phpass", 19),
    "sha1$": ("django_salted_sha1", 0),
    "md5$": ("django_salted_md5", 0),
    "{SSHA}": ("ldap_salted_sha1", 0),
    "{SSHA256}": ("ldap_salted_sha256", 0),
    "{SSHA512}": ("ldap_salted_sha512", 0),
}


def read(stored: str) -> tuple[Any, bool] | None:
    """passlib's object for a whole hash, and whether its rounds are affordable."""
    if not (start := next((each for each in _SCHEMES if stored.startswith(each)), None)):
        return None
    # Imported late, so that only a worker that meets such a hash pays for the library.
    from passlib.registry import get_crypt_handler

    name, most_rounds = _SCHEMES[start]
    try:
        parsed = get_crypt_handler(name).from_string(stored)
    # It asserts some of what it expects of a hash.
    except (ValueError, TypeError, AssertionError):
        return None
    return (parsed, getattr(parsed, "rounds", 0) <= most_rounds) if parsed.checksum else None


def matches(parsed: Any, stored: str, password: bytes) -> bool:
    try:
        if parsed.name == "bcrypt_sha256":
            return _bcrypt_sha256_matches(parsed, password)
        return bool(parsed.verify(password, stored))
    # A password that the scheme cannot have taken, such as one with a NUL.
    except ValueError:
        return False


def load() -> None:
    """Load every scheme now. Raises what a damaged installation would raise at a sign-in."""
    from passlib.registry import get_crypt_handler

    for name, _ in _SCHEMES.values():
        get_crypt_handler(name)


def _bcrypt_sha256_matches(parsed: Any, password: bytes) -> bool:
    """Asks bcrypt directly, because passlib 1.7.4 cannot use bcrypt 5, and would refuse the right password."""
    if parsed.version == 1:
        digest = hashlib.sha256(password).digest()
    else:
        digest = hmac.digest(parsed.salt.encode(), password, "sha256")
    inner = f"{parsed.ident}{parsed.rounds:02}${parsed.salt}{parsed.checksum}"
    return bcrypt.checkpw(base64.b64encode(digest), inner.encode())
