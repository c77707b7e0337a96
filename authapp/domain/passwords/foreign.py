"""Hashes that other systems made: Argon2, and Werkzeug's and Django's scrypt and PBKDF2. Checked, never made."""

import base64
import hashlib
import hmac
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

# Each is several times the heaviest default in use, and a second or two of one core.
_MAX_PBKDF2_ITERATIONS = 5_000_000
_MAX_MEMORY_BYTES = 256 * 2**20
_MAX_BYTES_FILLED = 4 * _MAX_MEMORY_BYTES
_MAX_LANES = 64

_COUNT = "[1-9][0-9]{0,11}"
_SALT = r"(?P<salt>[!-#%-~]{1,128})"
_HEX = "(?P<hex>(?:[0-9a-f]{2}){16,64})"
_BASE64 = "(?P<base64>[A-Za-z0-9+/]{22,172})={0,2}"
_DIGEST = "(?P<digest>sha1|sha224|sha256|sha384|sha512)"


@dataclass(frozen=True, slots=True, repr=False)
class ForeignHash:
    derive: Callable[[bytes], bytes]
    expected: bytes
    is_affordable: bool

    def matches(self, password: bytes) -> bool:
        return hmac.compare_digest(self.derive(password), self.expected)


def parse(stored: str) -> ForeignHash | None:
    """None unless the hash is whole, and its library would accept its parameters."""
    for pattern, build in _FORMS:
        if match := pattern.fullmatch(stored):
            parts = match.groupdict()
            try:
                expected = bytes.fromhex(parts["hex"]) if "hex" in parts else _unpadded(parts["base64"])
                return build(parts, expected)
            except (KeyError, ValueError):
                return None
    return None


def _pbkdf2(parts: dict[str, str], expected: bytes) -> ForeignHash:
    digest, iterations = parts["digest"], int(parts["iterations"])
    if len(expected) != hashlib.new(digest).digest_size:
        raise ValueError("cut short")
    derive = partial(hashlib.pbkdf2_hmac, digest, salt=parts["salt"].encode(), iterations=iterations)
    return ForeignHash(derive, expected, iterations <= _MAX_PBKDF2_ITERATIONS)


def _scrypt(parts: dict[str, str], expected: bytes) -> ForeignHash:
    n, r, p = (int(parts[name]) for name in "nrp")
    # RFC 7914, section 2.
    if len(expected) != 64 or n < 2 or n.bit_count() != 1 or n.bit_length() > 16 * r:
        raise ValueError("not scrypt's parameters")
    derive = partial(hashlib.scrypt, salt=parts["salt"].encode(), n=n, r=r, p=p, maxmem=2 * _MAX_MEMORY_BYTES)
    return ForeignHash(derive, expected, _within_limits(128 * n * r, passes=p) and max(r, p) <= _MAX_LANES)


def _argon2(parts: dict[str, str], expected: bytes) -> ForeignHash:
    # Libraries differ in the order of the three.
    costs = {cost[0]: int(cost[2:]) for cost in parts["costs"].split(",")}
    kibibytes, passes, lanes, salt = costs["m"], costs["t"], costs["p"], _unpadded(parts["salt"])
    if kibibytes < 8 * lanes:
        raise ValueError("not Argon2's parameters")

    def derive(password: bytes) -> bytes:
        # Imported late, so that only a worker that meets such a hash pays for the library.
        from argon2.low_level import Type, hash_secret_raw

        variant, version = Type[parts["variant"].upper()], int(parts["version"] or 16)
        return hash_secret_raw(password, salt, passes, kibibytes, lanes, len(expected), variant, version)

    # Every pass starts a thread for each lane.
    is_affordable = _within_limits(1024 * kibibytes, passes) and max(passes, lanes) <= _MAX_LANES
    return ForeignHash(derive, expected, is_affordable)


def _within_limits(memory: int, passes: int) -> bool:
    return memory <= _MAX_MEMORY_BYTES and memory * passes <= _MAX_BYTES_FILLED


def _unpadded(text: str) -> bytes:
    return base64.b64decode(text + "=" * (-len(text) % 4))


_FORMS = [
    (re.compile(pattern), build)
    for pattern, build in (
        # Werkzeug
        (rf"pbkdf2:{_DIGEST}:(?P<iterations>{_COUNT})\${_SALT}\${_HEX}", _pbkdf2),
        (rf"scrypt:(?P<n>{_COUNT}):(?P<r>{_COUNT}):(?P<p>{_COUNT})\${_SALT}\${_HEX}", _scrypt),
        # Django
        (rf"pbkdf2_{_DIGEST}\$(?P<iterations>{_COUNT})\${_SALT}\${_BASE64}", _pbkdf2),
        (rf"scrypt\$(?P<n>{_COUNT})\${_SALT}\$(?P<r>{_COUNT})\$(?P<p>{_COUNT})\${_BASE64}", _scrypt),
        # The PHC string, bare or behind Django's prefix
        (
            r"(?:argon2)?\$argon2(?P<variant>id|i|d)\$(?:v=(?P<version>16|19)\$)?"
            rf"(?P<costs>[mtp]={_COUNT}(?:,[mtp]={_COUNT}){{2}})\$(?P<salt>[A-Za-z0-9+/]{{11,172}})\${_BASE64}",
            _argon2,
        ),
    )
]
