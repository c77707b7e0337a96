"""Password hashes that other systems made. They are checked here, and never made.

Each form has a pattern, which tells a whole hash from a damaged one, and a highest cost.

A **keyed** hash, Firebase's or Flask-Security's, can be checked only with a secret of the old system. It is stored as
`SCHEME$HASH SEALED`, where SEALED is the secret, sealed under SECRET_KEY. So every node can check it, and the secret
leaves the database with the last hash that needs it. An export ends before the space.
"""

import hashlib
import hmac
import re
import struct
import unicodedata
from base64 import b64decode, b64encode, urlsafe_b64decode
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import bcrypt
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

FIREBASE, FLASK_SECURITY = "firebase-scrypt$", "flask-security$"
KEYED_SCHEMES = (FIREBASE, FLASK_SECURITY)
BEFORE_SEALED = " "
VAULT_PURPOSE = "password secrets"

# Each is several times the heaviest default in use, and a second or two of one core.
MAX_BCRYPT_ROUNDS = 15
_MAX_PBKDF2_ITERATIONS = 5_000_000
_MAX_CRYPT_ROUNDS = 1_000_000
_MAX_MEMORY_BYTES = 256 * 2**20
_MAX_BYTES_FILLED = 4 * _MAX_MEMORY_BYTES
_MAX_LANES = 64

# The parts of a hash, by the names of the groups in its pattern.
_Parts = dict[str, str]


@dataclass(frozen=True, slots=True, repr=False)
class ForeignHash:
    matches: Callable[[bytes], bool]
    is_affordable: bool = True


def parse(stored: str) -> ForeignHash | None:
    """Read a hash that is not keyed. None unless it is whole, and its library would accept its parameters."""
    for pattern, build in _FORMS.items():
        if match := pattern.fullmatch(stored):
            try:
                return build(match.groupdict())
            except (KeyError, IndexError, ValueError, struct.error):
                return None
    return _by_passlib(stored)


def parse_stored(stored: str) -> ForeignHash | None:
    """Read a hash that was imported. Release 0.2 also took the odd spellings that passlib forgives."""
    if (found := parse(stored)) or not stored:
        return found
    from passlib.registry import get_crypt_handler

    schemes = [each for each in _PASSLIB_FORMS if get_crypt_handler(each).identify(stored)]
    return ForeignHash(partial(_passlib_matches, schemes[0], stored)) if schemes else None


def load() -> None:
    """Load passlib's schemes now. Raises what a damaged installation would raise at a sign-in."""
    from passlib.registry import get_crypt_handler

    for scheme in _PASSLIB_FORMS:
        get_crypt_handler(scheme)


def _by_passlib(stored: str) -> ForeignHash | None:
    for scheme, pattern in _PASSLIB_FORMS.items():
        if match := re.fullmatch(pattern, stored):
            return _passlib_hash(scheme, stored, match.groupdict())
    return None


def _passlib_matches(scheme: str, stored: str, password: bytes) -> bool:
    # Imported late, so that only a worker that meets such a hash pays for the library.
    from passlib.registry import get_crypt_handler

    try:
        return bool(get_crypt_handler(scheme).verify(password, stored))
    # A password that the scheme cannot have taken, such as one with a NUL.
    except ValueError:
        return False


def _passlib_hash(scheme: str, stored: str, parts: _Parts) -> ForeignHash:
    matches = partial(_passlib_matches, scheme, stored)
    if scheme == "phpass":
        # "H" stands for 2**19 rounds.
        return ForeignHash(_as_wordpress_does(matches), parts["cost"] <= "H")
    if scheme == "scrypt":
        ln, r, p = map(int, parts.values())
        return ForeignHash(matches, _scrypt_is_affordable(2**ln, r, p))
    most_rounds = _MAX_PBKDF2_ITERATIONS if scheme.startswith("pbkdf2") else _MAX_CRYPT_ROUNDS
    return ForeignHash(matches, int(parts.get("rounds") or 0) <= most_rounds)


def _bcrypt_sha256(parts: _Parts) -> ForeignHash:
    """passlib's form. It is checked here because passlib 1.7.4 cannot use bcrypt 5, and would refuse any password."""
    rounds, salt = int(parts["rounds"]), parts["salt"]
    inner = f"${parts['old_type'] or '2b'}${rounds:02}${salt}{parts['checksum']}".encode()

    def matches(password: bytes) -> bool:
        if parts["old_type"]:
            return bcrypt.checkpw(b64encode(hashlib.sha256(password).digest()), inner)
        return bcrypt.checkpw(b64encode(hmac.digest(salt.encode(), password, "sha256")), inner)

    return ForeignHash(matches, rounds <= MAX_BCRYPT_ROUNDS)


def _wordpress(parts: _Parts) -> ForeignHash:
    """WordPress since 6.8. Before that it used phpass."""

    def matches(password: bytes) -> bool:
        digest = hmac.digest(b"wp-sha384", password, "sha384")
        return bcrypt.checkpw(b64encode(digest), parts["bare"].encode())

    return ForeignHash(_as_wordpress_does(matches), int(parts["rounds"]) <= MAX_BCRYPT_ROUNDS)


def _as_wordpress_does(matches: Callable[[bytes], bool]) -> Callable[[bytes], bool]:
    """Also try the password as WordPress's forms pass it on: trimmed, and with quotes and backslashes escaped."""
    return lambda password: any(
        map(matches, dict.fromkeys((password, re.sub(rb"""(['"\\])""", rb"\\\1", password.strip()))))
    )


def _pbkdf2(parts: _Parts) -> ForeignHash:
    expected, salts = _whole_digest(parts), [parts["salt"].encode()]
    # Clerk's looks like Django's, but its salt is base64. Django's own salts have only letters and digits.
    if "base64" in parts and not parts["salt"].isalnum():
        with suppress(ValueError):
            salts.append(b64decode(parts["salt"], validate=True))
    return _any_of(*(_raw_pbkdf2(parts["digest"], int(parts["rounds"]), salt, expected) for salt in salts))


def _keycloak(parts: _Parts) -> ForeignHash:
    return _raw_pbkdf2(parts["digest"], int(parts["rounds"]), _unpadded(parts["salt"]), _expected(parts))


def _asp_net(parts: _Parts) -> ForeignHash:
    """ASP.NET Identity. The first byte is 0 for version 2's fixed parameters, and 1 where they follow it."""
    packed = _expected(parts)
    if packed[0] == 0 and len(packed) == 49:
        return _raw_pbkdf2("sha1", 1000, packed[1:17], packed[17:])
    version, digest, iterations, salt_length = struct.unpack_from(">BIII", packed)
    salt, expected = packed[13 : 13 + salt_length], packed[13 + salt_length :]
    if version != 1 or not iterations or min(len(salt), len(expected)) < 16:
        raise ValueError("not ASP.NET Identity's")
    return _raw_pbkdf2(("sha1", "sha256", "sha512")[digest], iterations, salt, expected)


def _raw_pbkdf2(digest: str, iterations: int, salt: bytes, expected: bytes) -> ForeignHash:
    derive = partial(hashlib.pbkdf2_hmac, digest, salt=salt, iterations=iterations, dklen=len(expected))
    # A key that is longer than the digest takes all the iterations again.
    blocks = -(-len(expected) // hashlib.new(digest).digest_size)
    return _derived(derive, expected, iterations * blocks <= _MAX_PBKDF2_ITERATIONS)


def _salted_digest(parts: _Parts) -> ForeignHash:
    """An HMAC of Werkzeug before 2.3, or Django's digest of the salt and the password. The two look alike."""
    digest, salt = parts["digest"], parts["salt"]
    werkzeug = _derived(partial(hmac.digest, salt.encode(), digest=digest), _whole_digest(parts), True)
    django = _by_passlib(f"{digest}${salt}${parts['hex']}")
    return _any_of(werkzeug, django) if django else werkzeug


def _scrypt(parts: _Parts) -> ForeignHash:
    n, r, p = (int(parts[name]) for name in "nrp")
    # RFC 7914, section 2.
    if len(expected := _expected(parts)) != 64 or n < 2 or n.bit_count() != 1 or n.bit_length() > 16 * r:
        raise ValueError("not scrypt's parameters")
    derive = partial(hashlib.scrypt, salt=parts["salt"].encode(), n=n, r=r, p=p, maxmem=2 * _MAX_MEMORY_BYTES)
    return _derived(derive, expected, _scrypt_is_affordable(n, r, p))


def _scrypt_is_affordable(n: int, r: int, p: int) -> bool:
    return _within_limits(128 * n * r, passes=p) and max(r, p) <= _MAX_LANES


def _argon2(parts: _Parts) -> ForeignHash:
    # Libraries differ in the order of the three.
    costs = {cost[0]: int(cost[2:]) for cost in parts["costs"].split(",")}
    kibibytes, passes, lanes = costs["m"], costs["t"], costs["p"]
    salt, expected = _unpadded(parts["salt"]), _expected(parts)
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


def _derived(derive: Callable[[bytes], bytes], expected: bytes, is_affordable: bool) -> ForeignHash:
    return ForeignHash(lambda password: hmac.compare_digest(derive(password), expected), is_affordable)


def _any_of(*readings: ForeignHash) -> ForeignHash:
    """A hash that can be read in several ways, which all cost the same."""
    return ForeignHash(lambda typed: any(each.matches(typed) for each in readings), readings[0].is_affordable)


def _expected(parts: _Parts) -> bytes:
    """The bytes that the right password gives."""
    return bytes.fromhex(parts["hex"]) if "hex" in parts else _unpadded(parts["base64"])


def _whole_digest(parts: _Parts) -> bytes:
    if len(expected := _expected(parts)) != hashlib.new(parts["digest"]).digest_size:
        raise ValueError("cut short")
    return expected


def _unpadded(text: str) -> bytes:
    return b64decode(text + "=" * (-len(text) % 4))


_COUNT = "[1-9][0-9]{0,11}"
_ROUNDS = f"(?P<rounds>{_COUNT})"
_SALT = r"(?P<salt>[!-#%-~]{1,128})"
_HEX = "(?P<hex>(?:[0-9a-f]{2}){16,64})"
_BASE64 = "(?P<base64>[A-Za-z0-9+/]{22,172})={0,2}"
_PADDED = "(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?"
_DIGEST = "(?P<digest>sha1|sha224|sha256|sha384|sha512)"
# A character of the base64 that Unix's crypt uses, and of passlib's.
_CRYPT, _AB64 = "[./A-Za-z0-9]", "[./+A-Za-z0-9]"
_AB64_SALT = f"(?:{_AB64}{{4}}){{0,341}}(?:{_AB64}{{2}}(?:==)?|{_AB64}{{3}}=?)?"
_CRYPT_SETTINGS = rf"(?:rounds=(?P<rounds>[1-9][0-9]{{3,8}})\$)?{_CRYPT}{{0,16}}"
BCRYPT = rf"(?P<bare>\$2[aby]\$(?P<rounds>0[4-9]|[12][0-9]|3[01])\${_CRYPT}{{21}}[.Oeu]{_CRYPT}{{31}})"

_FORMS = {
    re.compile(pattern): build
    for pattern, build in (
        # Werkzeug
        (rf"pbkdf2:{_DIGEST}:{_ROUNDS}\${_SALT}\${_HEX}", _pbkdf2),
        (rf"scrypt:(?P<n>{_COUNT}):(?P<r>{_COUNT}):(?P<p>{_COUNT})\${_SALT}\${_HEX}", _scrypt),
        (rf"(?P<digest>md5|sha1|sha224|sha256|sha384|sha512)\${_SALT}\${_HEX}", _salted_digest),
        # Django
        (rf"pbkdf2_{_DIGEST}\${_ROUNDS}\${_SALT}\${_BASE64}", _pbkdf2),
        (rf"scrypt\$(?P<n>{_COUNT})\${_SALT}\$(?P<r>{_COUNT})\$(?P<p>{_COUNT})\${_BASE64}", _scrypt),
        # Keycloak keeps the parts apart, and the import joins them like this. It rewrites Clerk's so too.
        (rf"keycloak-pbkdf2-{_DIGEST}\${_ROUNDS}\$(?P<salt>[A-Za-z0-9+/]{{2,172}})\${_BASE64}", _keycloak),
        (rf"(?=A[A-Q]){_BASE64}", _asp_net),
        (rf"\$wp{BCRYPT}", _wordpress),
        (
            r"\$bcrypt-sha256\$(?:v=2,t=2b,r=|(?P<old_type>2[ab]),)(?P<rounds>[4-9]|[12][0-9]|3[01])"
            rf"\$(?P<salt>{_CRYPT}{{21}}[.Oeu])\$(?P<checksum>{_CRYPT}{{31}})",
            _bcrypt_sha256,
        ),
        # The PHC string, bare or behind Django's prefix
        (
            r"(?:argon2)?\$argon2(?P<variant>id|i|d)\$(?:v=(?P<version>16|19)\$)?"
            rf"(?P<costs>[mtp]={_COUNT}(?:,[mtp]={_COUNT}){{2}})\$(?P<salt>[A-Za-z0-9+/]{{11,172}})\${_BASE64}",
            _argon2,
        ),
    )
}
# By passlib's name for the scheme. It checks a password, but has no public way to tell what a hash would cost.
_PASSLIB_FORMS = {
    "pbkdf2_sha1": rf"\$pbkdf2\${_ROUNDS}\${_AB64_SALT}\${_AB64}{{27}}=?",
    "pbkdf2_sha256": rf"\$pbkdf2-sha256\${_ROUNDS}\${_AB64_SALT}\${_AB64}{{43}}=?",
    "pbkdf2_sha512": rf"\$pbkdf2-sha512\${_ROUNDS}\${_AB64_SALT}\${_AB64}{{86}}(?:==)?",
    "scrypt": rf"\$scrypt\$ln=(?P<ln>[1-9][0-9]?),r=(?P<r>{_COUNT}),p=(?P<p>{_COUNT})\$"
    rf"(?![^.]*\.){_AB64_SALT}\${_AB64}{{43}}=?",
    "sha512_crypt": rf"\$6\${_CRYPT_SETTINGS}\${_CRYPT}{{86}}",
    "sha256_crypt": rf"\$5\${_CRYPT_SETTINGS}\${_CRYPT}{{43}}",
    "md5_crypt": rf"\$1\${_CRYPT}{{0,8}}\${_CRYPT}{{22}}",
    "apr_md5_crypt": rf"\$apr1\${_CRYPT}{{0,8}}\${_CRYPT}{{22}}",
    "phpass": rf"\$[PH]\$(?P<cost>[5-9A-S]){_CRYPT}{{30}}",
    "django_salted_sha1": r"sha1\$[A-Za-z0-9]*\$[0-9a-f]{40}",
    "django_salted_md5": r"md5\$[A-Za-z0-9]*\$[0-9a-f]{32}",
    # The digest, and a salt of 4 to 16 bytes.
    "ldap_salted_sha1": rf"\{{SSHA\}}(?=[^=]{{32,48}}={{0,2}}$){_PADDED}=*",
    "ldap_salted_sha256": rf"\{{SSHA256\}}(?=[^=]{{48,64}}={{0,2}}$){_PADDED}=*",
    "ldap_salted_sha512": rf"\{{SSHA512\}}(?=[^=]{{91,107}}={{0,2}}$){_PADDED}=*",
}
FIREBASE_HASH = re.compile(rf"{re.escape(FIREBASE)}{_PADDED}\$(?=.{{40}}){_PADDED}")


def without_secret(stored: str) -> str:
    """A keyed hash without its sealed secret. Any other is returned as it is."""
    return stored.partition(BEFORE_SEALED)[0]


@dataclass(frozen=True, slots=True, repr=False)
class FirebaseConfig:
    """A Firebase project's password hash parameters, which are the secret of its hashes."""

    signer_key: bytes
    salt_separator: bytes
    rounds: int
    mem_cost: int

    @classmethod
    def parse(cls, text: str) -> "FirebaseConfig":
        """Read the block that Firebase's console shows, or the same as JSON. Raises ValueError."""
        found = dict(re.findall(r"""(\w+)["']?[ \t]*[:=][ \t]*["']?([\w+/=-]*)""", text))
        names = ("base64_signer_key", "base64_salt_separator", "rounds", "mem_cost")
        if missing := [name for name in names if not found.get(name)]:
            raise ValueError(f"It has no {missing[0]}.")
        key, separator, rounds, mem_cost = (found[name] for name in names)
        try:
            config = cls(urlsafe_b64decode(key), urlsafe_b64decode(separator), int(rounds), int(mem_cost))
        except ValueError:
            raise ValueError("One of its values is damaged.") from None
        # Firebase's own limits.
        if not (1 <= config.rounds <= 8 and 1 <= config.mem_cost <= 14):
            raise ValueError("rounds has to be from 1 to 8, and mem_cost from 1 to 14.")
        return config

    def as_text(self) -> str:
        key, separator = (b64encode(each).decode() for each in (self.signer_key, self.salt_separator))
        costs = f"rounds:{self.rounds} mem_cost:{self.mem_cost}"
        return f"base64_signer_key:{key} base64_salt_separator:{separator} {costs}"

    def matches(self, password: bytes, stored: str) -> bool:
        """Check a hash, which is the signer key, encrypted under a key that scrypt derives from the password."""
        salt, expected = map(b64decode, stored.removeprefix(FIREBASE).split("$"))
        salt += self.salt_separator
        key = hashlib.scrypt(password, salt=salt, n=2**self.mem_cost, r=self.rounds, p=1, dklen=32)
        encryptor = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()
        return hmac.compare_digest(encryptor.update(self.signer_key), expected)


def flask_security_inputs(password: bytes, secret: str) -> list[bytes]:
    """What Flask-Security may have hashed in the password's place. Since version 4 it normalises it first."""
    text = unicodedata.normalize("NFKD", password.decode(errors="surrogatepass"))
    spellings = dict.fromkeys((text.encode(errors="surrogatepass"), password))
    return [b64encode(hmac.digest(secret.encode(), each, "sha512")) for each in spellings]
