"""Seal values under SECRET_KEY, with separate keys for each purpose, and read their fields back.

To seal is to encrypt and authenticate. A good seal says that a value is ours, but not which release wrote it. So one
whose fields are not those that this release expects counts as none, like one that is damaged.
"""

import base64
import functools
import hmac
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import sqlalchemy as sa
from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from pydantic import TypeAdapter


class Vault:
    """Seals and fingerprints text for one purpose. The first secret seals, and any of them opens."""

    def __init__(self, secrets: Sequence[str], purpose: str) -> None:
        keys = [Fernet(base64.urlsafe_b64encode(_derive(secret, f"seal {purpose}"))) for secret in secrets]
        self._fernet = MultiFernet(keys)
        self._fingerprint_key = _derive(secrets[0], f"fingerprint {purpose}")

    def seal(self, text: str) -> str:
        return self._fernet.encrypt(text.encode()).decode()

    def unseal(self, sealed: str) -> str | None:
        """The text, or None if the value is damaged or the secret that sealed it is no longer listed."""
        try:
            return self._fernet.decrypt(sealed).decode()
        except (InvalidToken, ValueError):
            return None

    def fingerprint(self, text: str) -> str:
        return hmac.digest(self._fingerprint_key, text.encode(), "sha256").hex()


@dataclass(frozen=True, slots=True)
class SealedColumn:
    """A column whose values are sealed, so that `authapp keys reseal` has to visit it."""

    # Unique in the column's table.
    key: sa.Column[Any]
    column: sa.Column[str]
    purpose: str
    # If given, only the values that hold it have a sealed part, which is what follows it.
    after: str = ""


def vaults(secrets: Sequence[str]) -> Callable[[str], Vault]:
    """A function that gives the vault of a purpose. Stored values depend on a purpose's name, so it never changes."""
    return functools.cache(lambda purpose: Vault(secrets, purpose))


def _derive(secret: str, purpose: str) -> bytes:
    return HKDF(SHA256(), length=32, salt=None, info=f"authapp {purpose}".encode()).derive(secret.encode())


T = TypeVar("T")

_adapter: Callable[[Any], TypeAdapter[Any]] = functools.cache(TypeAdapter)


def from_fields(shape: type[T], fields: object) -> T | None:
    """`fields` in that shape, or None. Unless it is a strict model, digits become numbers and unknown names go."""
    try:
        value: T = _adapter(shape).validate_python(fields)
    except ValueError:
        return None
    return value


def from_json(shape: type[T], text: str | None) -> T | None:
    """The value that `text` spells exactly, or None: no field is unknown, converted, or left to its default."""
    try:
        fields = json.loads(text or "")
    except ValueError:
        return None
    value = from_fields(shape, fields)
    return value if value is not None and _adapter(shape).dump_python(value, mode="json") == fields else None
