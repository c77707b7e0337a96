"""Encryption and keyed fingerprints under SECRET_KEY, with separate keys for each purpose."""

import base64
import functools
import hmac
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF


class Vault:
    """The first secret seals; all of them open."""

    def __init__(self, secrets: Sequence[str], purpose: str) -> None:
        keys = [Fernet(base64.urlsafe_b64encode(_derive(secret, f"seal {purpose}"))) for secret in secrets]
        self._fernet = MultiFernet(keys)
        self._fingerprint_key = _derive(secrets[0], f"fingerprint {purpose}")

    def seal(self, text: str) -> str:
        return self._fernet.encrypt(text.encode()).decode()

    def unseal(self, sealed: str) -> str | None:
        """None if it is damaged, or if the secret that sealed it is no longer listed."""
        try:
            return self._fernet.decrypt(sealed).decode()
        except (InvalidToken, ValueError):
            return None

    def fingerprint(self, text: str) -> str:
        return hmac.digest(self._fingerprint_key, text.encode(), "sha256").hex()


@dataclass(frozen=True, slots=True)
class SealedColumn:
    """`key` is unique in the column's table, and `purpose` is that of the vault that seals its values."""

    key: sa.Column[Any]
    column: sa.Column[str]
    purpose: str
    # If given, only the values that hold it have a sealed part, which is what follows it.
    after: str = ""


def vaults(secrets: Sequence[str]) -> Callable[[str], Vault]:
    """Gives the vault of a purpose. Stored values depend on a purpose's name, so it never changes."""
    return functools.cache(lambda purpose: Vault(secrets, purpose))


def _derive(secret: str, purpose: str) -> bytes:
    return HKDF(SHA256(), length=32, salt=None, info=f"authapp {purpose}".encode()).derive(secret.encode())
