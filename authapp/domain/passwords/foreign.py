"""Hashes that other systems made, which are checked and never made. passlib reads those that are not listed here."""

import base64
import hashlib
import hmac
import re
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import bcrypt

from authapp.domain.passwords import passlib_schemes

MAX_BCRYPT_ROUNDS = 15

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
_WORDPRESS = re.compile(
    r"\$wp(\$2[aby]\$(?P<rounds>0[4-9]|[12][0-9]|3[01])\$[./A-Za-z0-9]{21}[.Oeu][./A-Za-z0-9]{31})"
)


@dataclass(frozen=True, slots=True, repr=False)
class ForeignHash:
    matches: Callable[[bytes], bool]
    is_affordable: bool


def parse(stored: str) -> ForeignHash | None:
    """None unless the hash is whole, and its library would accept its parameters."""
    for pattern, build in _FORMS:
        if match := pattern.fullmatch(stored):
            parts = match.groupdict()
            try:
                expected = bytes.fromhex(parts["hex"]) if "hex" in parts else _unpadded(parts["base64"])
                return build(parts, expected)
            except (KeyError, IndexError, ValueError, struct.error):
                return None
    return _wordpress(stored) or _by_passlib(stored)


def _derived(derive: Callable[[bytes], bytes], expected: bytes, is_affordable: bool) -> ForeignHash:
    return ForeignHash(lambda password: hmac.compare_digest(derive(password), expected), is_affordable)


def _by_passlib(stored: str) -> ForeignHash | None:
    if not (found := passlib_schemes.read(stored)):
        return None
    parsed, is_affordable = found
    if parsed.name == "scrypt":
        is_affordable = is_affordable and _scrypt_is_affordable(
            2**parsed.rounds, parsed.block_size, parsed.parallelism
        )
    matches = partial(passlib_schemes.matches, parsed, stored)
    return ForeignHash(_as_wordpress_does(matches) if parsed.name == "phpass" else matches, is_affordable)


def _wordpress(stored: str) -> ForeignHash | None:
    """Since 6.8. Before that it used phpass."""
    if not (match := _WORDPRESS.fullmatch(stored)):
        return None

    def matches(password: bytes) -> bool:
        return bcrypt.checkpw(
            base64.b64encode(hmac.digest(b"wp-sha384", password, "sha384")), match[1].encode()
        )

    return ForeignHash(_as_wordpress_does(matches), int(match["rounds"]) <= MAX_BCRYPT_ROUNDS)


def _as_wordpress_does(matches: Callable[[bytes], bool]) -> Callable[[bytes], bool]:
    """Its forms trim a password, and put a backslash before each quote and backslash."""
    return lambda password: any(
        map(matches, dict.fromkeys((password, re.sub(rb"""(['"\\])""", rb"\\\1", password.strip()))))
    )


def _asp_net(_parts: dict[str, str], packed: bytes) -> ForeignHash:
    """The first byte is 0 for Identity 2's fixed parameters, and 1 where they follow it."""
    if packed[0] == 0 and len(packed) == 49:
        return _raw_pbkdf2("sha1", 1000, packed[1:17], packed[17:])
    version, digest, iterations, salt_length = struct.unpack_from(">BIII", packed)
    salt, expected = packed[13 : 13 + salt_length], packed[13 + salt_length :]
    if version != 1 or not iterations or min(len(salt), len(expected)) < 16:
        raise ValueError("not ASP.NET Identity's")
    return _raw_pbkdf2(("sha1", "sha256", "sha512")[digest], iterations, salt, expected)


def _keycloak(parts: dict[str, str], expected: bytes) -> ForeignHash:
    return _raw_pbkdf2(parts["digest"], int(parts["iterations"]), _unpadded(parts["salt"]), expected)


def _raw_pbkdf2(digest: str, iterations: int, salt: bytes, expected: bytes) -> ForeignHash:
    derive = partial(hashlib.pbkdf2_hmac, digest, salt=salt, iterations=iterations, dklen=len(expected))
    # A key that is longer than the digest takes all the iterations again.
    blocks = -(-len(expected) // hashlib.new(digest).digest_size)
    return _derived(derive, expected, iterations * blocks <= _MAX_PBKDF2_ITERATIONS)


def _pbkdf2(parts: dict[str, str], expected: bytes) -> ForeignHash:
    digest, iterations = parts["digest"], int(parts["iterations"])
    if len(expected) != hashlib.new(digest).digest_size:
        raise ValueError("cut short")
    salts = [parts["salt"].encode()]
    # Clerk's looks like Django's, but its salt is base64. Django's own salts have only letters and digits.
    if "base64" in parts and not parts["salt"].isalnum():
        with suppress(ValueError):
            salts.append(base64.b64decode(parts["salt"], validate=True))
    readings = [_raw_pbkdf2(digest, iterations, salt, expected) for salt in salts]
    return ForeignHash(
        lambda password: any(each.matches(password) for each in readings), readings[0].is_affordable
    )


def _salted_digest(parts: dict[str, str], expected: bytes) -> ForeignHash:
    """Werkzeug before 2.3 wrote an HMAC in the form in which Django wrote a digest of the salt and the password."""
    digest, salt = parts["digest"], parts["salt"].encode()
    if len(expected) != hashlib.new(digest).digest_size:
        raise ValueError("cut short")
    django = _by_passlib(f"{digest}${parts['salt']}${parts['hex']}")
    werkzeug = _derived(lambda password: hmac.digest(salt, password, digest), expected, is_affordable=True)
    return ForeignHash(
        lambda password: any(each.matches(password) for each in (werkzeug, django) if each),
        is_affordable=True,
    )


def _scrypt(parts: dict[str, str], expected: bytes) -> ForeignHash:
    n, r, p = (int(parts[name]) for name in "nrp")
    # RFC 7914, section 2.
    if len(expected) != 64 or n < 2 or n.bit_count() != 1 or n.bit_length() > 16 * r:
        raise ValueError("not scrypt's parameters")
    derive = partial(hashlib.scrypt, salt=parts["salt"].encode(), n=n, r=r, p=p, maxmem=2 * _MAX_MEMORY_BYTES)
    return _derived(derive, expected, _scrypt_is_affordable(n, r, p))


def _scrypt_is_affordable(n: int, r: int, p: int) -> bool:
    return _within_limits(128 * n * r, passes=p) and max(r, p) <= _MAX_LANES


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
    return _derived(derive, expected, is_affordable)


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
        (rf"(?P<digest>md5|sha1|sha224|sha256|sha384|sha512)\${_SALT}\${_HEX}", _salted_digest),
        # Django
        (rf"pbkdf2_{_DIGEST}\$(?P<iterations>{_COUNT})\${_SALT}\${_BASE64}", _pbkdf2),
        (rf"scrypt\$(?P<n>{_COUNT})\${_SALT}\$(?P<r>{_COUNT})\$(?P<p>{_COUNT})\${_BASE64}", _scrypt),
        # Keycloak keeps the parts apart, and the import joins them like this. It rewrites Clerk's so too.
        (
            rf"keycloak-pbkdf2-{_DIGEST}\$(?P<iterations>{_COUNT})\$(?P<salt>[A-Za-z0-9+/]{{2,172}})\${_BASE64}",
            _keycloak,
        ),
        # ASP.NET Identity
        (rf"(?=A[A-Q]){_BASE64}", _asp_net),
        # The PHC string, bare or behind Django's prefix
        (
            r"(?:argon2)?\$argon2(?P<variant>id|i|d)\$(?:v=(?P<version>16|19)\$)?"
            rf"(?P<costs>[mtp]={_COUNT}(?:,[mtp]={_COUNT}){{2}})\$(?P<salt>[A-Za-z0-9+/]{{11,172}})\${_BASE64}",
            _argon2,
        ),
    )
]
