"""bcrypt over the whole password, however long.

bcrypt reads 72 bytes and treats NUL as an end. A password that fits is stored as a plain bcrypt hash, which
any other system can read. One that does not is stored in Django's `bcrypt_sha256$` form.
"""

import hashlib
import re
import unicodedata
from dataclasses import dataclass

import bcrypt

from authapp.domain.passwords.gate import Gate

_BCRYPT_BYTES = 72
_PREHASHED = "bcrypt_sha256$"
_BCRYPT_HASH = re.compile(r"\$2[aby]\$(0[4-9]|[12][0-9]|3[01])\$[./A-Za-z0-9]{21}[.Oeu][./A-Za-z0-9]{31}")


@dataclass(frozen=True, slots=True)
class Verdict:
    correct: bool
    better_hash: str | None = None


class PasswordHasher:
    def __init__(self, rounds: int, gate: Gate) -> None:
        self._rounds = rounds
        self._gate = gate
        self._decoy = bcrypt.gensalt(rounds).decode() + "." * 31

    def hash(self, password: str) -> str:
        with self._gate.turn():
            return self._hash(_normalised(password))

    def verify(self, password: str, stored: str | None) -> Verdict:
        """With no stored hash, do the same work as for a wrong password."""
        normalised = _normalised(password)
        # Another system may have hashed the password as it was typed.
        spellings = dict.fromkeys((normalised, password.encode(errors="surrogatepass")))
        with self._gate.turn():
            matched = next((each for each in spellings if _matches(each, stored or self._decoy)), None)
            if matched is None or not stored:
                return Verdict(correct=False)
            if matched == normalised and stored.startswith(self._prefix(normalised)):
                return Verdict(correct=True)
            return Verdict(correct=True, better_hash=self._hash(normalised))

    def _hash(self, password: bytes) -> str:
        salt = bcrypt.gensalt(self._rounds)
        if _fits(password):
            return bcrypt.hashpw(password, salt).decode()
        return _PREHASHED + bcrypt.hashpw(_prehash(password), salt).decode()

    def _prefix(self, password: bytes) -> str:
        return f"{'' if _fits(password) else _PREHASHED}$2b${self._rounds:02}$"


def is_bcrypt_hash(stored: str) -> bool:
    return _BCRYPT_HASH.fullmatch(stored.removeprefix(_PREHASHED)) is not None


def _matches(password: bytes, stored: str) -> bool:
    if not is_bcrypt_hash(stored):
        return False
    if stored.startswith(_PREHASHED):
        return bcrypt.checkpw(_prehash(password), stored.removeprefix(_PREHASHED).encode())
    # Older libraries cut at 72 bytes. The cut cannot match a plain hash of ours, which is of 71 or fewer.
    return bcrypt.checkpw(password[:_BCRYPT_BYTES], stored.encode()) and b"\0" not in password


def _normalised(password: str) -> bytes:
    return unicodedata.normalize("NFC", password).encode(errors="surrogatepass")


def _fits(password: bytes) -> bool:
    return len(password) < _BCRYPT_BYTES and b"\0" not in password


def _prehash(password: bytes) -> bytes:
    return hashlib.sha256(password).hexdigest().encode()
