"""Hash and check passwords, with bcrypt over the whole password.

bcrypt reads 72 bytes and treats NUL as an end. A password that fits is stored as a plain bcrypt hash, which
any other system can read. One that does not is stored in Django's `bcrypt_sha256$` form.
An imported hash of any other kind is replaced by one of these when its password is next seen.
"""

import hashlib
import logging
import re
import unicodedata
from dataclasses import dataclass

import bcrypt

from authapp.domain.passwords import foreign
from authapp.errors import invalid
from authapp.infra.hash_queue import HashQueue
from authapp.infra.vault import Vault

logger = logging.getLogger(__name__)

_BCRYPT_BYTES = 72
_PREHASHED = "bcrypt_sha256$"
_BCRYPT_HASH = re.compile(rf"(?:bcrypt(?:_sha256)?\$)?{foreign.BCRYPT}")


@dataclass(frozen=True, slots=True)
class Verdict:
    """Whether a password is right, and the hash to store if its present one is of an old kind or cost."""

    correct: bool
    better_hash: str | None = None


class PasswordHasher:
    def __init__(self, rounds: int, queue: HashQueue, vault: Vault | None = None) -> None:
        """`queue` limits how many hashes run at once, and `vault` opens the secrets of keyed hashes."""
        self._rounds, self._queue, self._vault = rounds, queue, vault

    def hash(self, password: str, *, owner: str | None = None) -> str:
        """The hash to store for a password. `owner` is as for `HashQueue.run`."""
        return self._queue.run(lambda: self._hash(_normalised(password)), owner)

    def verify(self, password: str, stored: str | None, *, owner: str | None = None) -> Verdict:
        """Check a password. With no stored hash, it does the same work as for a wrong one."""
        return self._queue.run(lambda: self._verify(password, stored or ""), owner)

    def refuse_if_unusable(self, stored: str) -> None:
        """Refuse an imported hash that is unknown or too costly. No message repeats it: it may be a password."""
        if foreign.FIREBASE_HASH.fullmatch(stored):
            return
        stored = stored.removeprefix(foreign.FLASK_SECURITY)
        if ours := _BCRYPT_HASH.fullmatch(stored):
            is_affordable = int(ours["rounds"]) <= max(self._rounds, foreign.MAX_BCRYPT_ROUNDS)
        elif theirs := foreign.parse(stored):
            is_affordable = theirs.is_affordable
        else:
            raise invalid(
                "password_hash",
                "This is not a whole hash of a known kind, such as bcrypt, Argon2, scrypt or PBKDF2. "
                "Leave it empty, and the user can choose a password by mail.",
            )
        if not is_affordable:
            raise invalid("password_hash", "Its cost is so high that each sign-in would tie up a worker.")

    def _verify(self, password: str, stored: str) -> Verdict:
        normalised = _normalised(password)
        # Another system may have hashed the password as it was typed.
        spellings = dict.fromkeys((normalised, password.encode(errors="surrogatepass")))
        matched = next((each for each in spellings if self._matches(each, stored)), None)
        if matched is None:
            for rounds in self._work_left(stored) * len(spellings):
                bcrypt.checkpw(b"decoy", bcrypt.gensalt(rounds) + b"." * 31)
            return Verdict(correct=False)
        present_form = f"{'' if _fits(normalised) else _PREHASHED}$2b${self._rounds:02}$"
        if matched == normalised and stored.startswith(present_form):
            return Verdict(correct=True)
        return Verdict(correct=True, better_hash=self._hash(normalised))

    def _matches(self, password: bytes, stored: str) -> bool:
        if not stored.startswith(foreign.KEYED_SCHEMES):
            return _matches_unkeyed(password, stored)
        text, _, sealed = stored.partition(foreign.BEFORE_SEALED)
        if not (secret := self._vault and self._vault.unseal(sealed)):
            logger.error("An imported password hash was sealed under a SECRET_KEY that is not listed")
            return False
        if text.startswith(foreign.FIREBASE):
            config = foreign.FirebaseConfig.parse(secret)
            return config.matches(password, text) and not password.endswith(b"\0")
        inner = text.removeprefix(foreign.FLASK_SECURITY)
        return any(_matches_unkeyed(each, inner) for each in foreign.flask_security_inputs(password, secret))

    def _work_left(self, stored: str) -> list[int]:
        """The bcrypt costs to spend after a miss, so that a quick answer does not give an account away."""
        inner = foreign.without_secret(stored).removeprefix(foreign.FLASK_SECURITY)
        if ours := _BCRYPT_HASH.fullmatch(inner):
            # Each step doubles the work, so these and the hash's own add up to the present cost.
            return list(range(int(ours["rounds"]), self._rounds))
        return [self._rounds]

    def _hash(self, password: bytes) -> str:
        salt = bcrypt.gensalt(self._rounds)
        if _fits(password):
            return bcrypt.hashpw(password, salt).decode()
        return _PREHASHED + bcrypt.hashpw(_prehash(password), salt).decode()


def _matches_unkeyed(password: bytes, stored: str) -> bool:
    if not (ours := _BCRYPT_HASH.fullmatch(stored)):
        theirs = foreign.parse_stored(stored)
        # HMAC pads its key with NULs, so one added to the password would match, and be rehashed into it.
        return theirs is not None and theirs.matches(password) and not password.endswith(b"\0")
    if stored.startswith(_PREHASHED):
        return bcrypt.checkpw(_prehash(password), ours["bare"].encode())
    # Older libraries cut at 72 bytes. The cut cannot match a plain hash of ours, which is of 71 or fewer.
    return bcrypt.checkpw(password[:_BCRYPT_BYTES], ours["bare"].encode()) and b"\0" not in password


def _normalised(password: str) -> bytes:
    return unicodedata.normalize("NFC", password).encode(errors="surrogatepass")


def _fits(password: bytes) -> bool:
    return len(password) < _BCRYPT_BYTES and b"\0" not in password


def _prehash(password: bytes) -> bytes:
    return hashlib.sha256(password).hexdigest().encode()
