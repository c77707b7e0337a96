"""The schemes that passlib reads and checks for us, and the highest cost that we take of each.

Imported hashes that can be checked only with a secret of the old system: Firebase's and Flask-Security's.

Such a hash is stored as `SCHEME$HASH SEALED`, where SEALED is the secret, sealed under SECRET_KEY. So every node
can check it, and the secret leaves the database with the last hash that needs it. An export ends before the space.

Hashes that other systems made, which are checked and never made. passlib reads those that are not listed here.
"""

import base64
import hashlib
import hmac
import re
import struct
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import bcrypt
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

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


FIREBASE, FLASK_SECURITY = "firebase-scrypt$", "flask-security$"
SCHEMES = (FIREBASE, FLASK_SECURITY)
BEFORE_SEALED = " "
VAULT_PURPOSE = "password secrets"

_BASE64 = "(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?"
_FIREBASE_HASH = re.compile(rf"{re.escape(FIREBASE)}({_BASE64})\$(?=.{{40}})({_BASE64})")


@dataclass(frozen=True, slots=True, repr=False)
class FirebaseConfig:
    signer_key: bytes
    salt_separator: bytes
    rounds: int
    mem_cost: int

    @classmethod
    def parse(cls, text: str) -> "FirebaseConfig":
        """From the block that Firebase's console shows, or the same as JSON. Raises ValueError."""
        found = dict(re.findall(r"""(\w+)["']?[ \t]*[:=][ \t]*["']?([\w+/=-]*)""", text))
        for name in ("base64_signer_key", "base64_salt_separator", "rounds", "mem_cost"):
            if not found.get(name):
                raise ValueError(f"It has no {name}.")
        try:
            key, separator = (
                base64.b64decode(found[name], "-_") for name in ("base64_signer_key", "base64_salt_separator")
            )
            config = cls(key, separator, int(found["rounds"]), int(found["mem_cost"]))
        except ValueError:
            raise ValueError("One of its values is damaged.") from None
        # Firebase's own limits.
        if not (1 <= config.rounds <= 8 and 1 <= config.mem_cost <= 14):
            raise ValueError("rounds has to be from 1 to 8, and mem_cost from 1 to 14.")
        return config

    def as_text(self) -> str:
        key, separator = (base64.b64encode(each).decode() for each in (self.signer_key, self.salt_separator))
        costs = f"rounds:{self.rounds} mem_cost:{self.mem_cost}"
        return f"base64_signer_key:{key} base64_salt_separator:{separator} {costs}"


def without_secret(stored: str) -> str:
    return stored.partition(BEFORE_SEALED)[0]


def is_firebase_hash(text: str) -> bool:
    return _FIREBASE_HASH.fullmatch(text) is not None


def firebase_matches(password: bytes, text: str, secret: str) -> bool:
    """The hash is the signer key, encrypted under a key that scrypt derives from the password."""
    config = FirebaseConfig.parse(secret)
    salt, expected = (base64.b64decode(part) for part in text.removeprefix(FIREBASE).split("$"))
    key = hashlib.scrypt(
        password, salt=salt + config.salt_separator, n=2**config.mem_cost, r=config.rounds, p=1, dklen=32
    )
    encryptor = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()
    return hmac.compare_digest(encryptor.update(config.signer_key), expected)


def flask_security_inputs(password: bytes, secret: str) -> list[bytes]:
    """What it may have hashed in the password's place. Since version 4 it normalises the password first."""
    text = unicodedata.normalize("NFKD", password.decode(errors="surrogatepass"))
    spellings = dict.fromkeys((text.encode(errors="surrogatepass"), password))
    return [base64.b64encode(hmac.digest(secret.encode(), each, "sha512")) for each in spellings]


MAX_BCRYPT_ROUNDS = 15

# Each is several times the heaviest default in use, and a second or two of one core.
_MAX_PBKDF2_ITERATIONS = 5_000_000
_MAX_MEMORY_BYTES = 256 * 2**20
_MAX_BYTES_FILLED = 4 * _MAX_MEMORY_BYTES
_MAX_LANES = 64

_COUNT = "[1-9][0-9]{0,11}"
_SALT = r"(?P<salt>[!-#%-~]{1,128})"
_HEX = "(?P<hex>(?:[0-9a-f]{2}){16,64})"
_FOREIGN_BASE64 = "(?P<base64>[A-Za-z0-9+/]{22,172})={0,2}"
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
    if not (found := read(stored)):
        return None
    parsed, is_affordable = found
    if parsed.name == "scrypt":
        is_affordable = is_affordable and _scrypt_is_affordable(
            2**parsed.rounds, parsed.block_size, parsed.parallelism
        )
    check = partial(matches, parsed, stored)
    return ForeignHash(_as_wordpress_does(check) if parsed.name == "phpass" else check, is_affordable)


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
        (rf"pbkdf2_{_DIGEST}\$(?P<iterations>{_COUNT})\${_SALT}\${_FOREIGN_BASE64}", _pbkdf2),
        (rf"scrypt\$(?P<n>{_COUNT})\${_SALT}\$(?P<r>{_COUNT})\$(?P<p>{_COUNT})\${_FOREIGN_BASE64}", _scrypt),
        # Keycloak keeps the parts apart, and the import joins them like this. It rewrites Clerk's so too.
        (
            rf"keycloak-pbkdf2-{_DIGEST}\$(?P<iterations>{_COUNT})\$(?P<salt>[A-Za-z0-9+/]{{2,172}})\${_FOREIGN_BASE64}",
            _keycloak,
        ),
        # ASP.NET Identity
        (rf"(?=A[A-Q]){_FOREIGN_BASE64}", _asp_net),
        # The PHC string, bare or behind Django's prefix
        (
            r"(?:argon2)?\$argon2(?P<variant>id|i|d)\$(?:v=(?P<version>16|19)\$)?"
            rf"(?P<costs>[mtp]={_COUNT}(?:,[mtp]={_COUNT}){{2}})\$(?P<salt>[A-Za-z0-9+/]{{11,172}})\${_FOREIGN_BASE64}",
            _argon2,
        ),
    )
]
