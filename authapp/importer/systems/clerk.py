"""The CSV file from Clerk's dashboard."""

import base64
import re
from collections.abc import Callable

from authapp.errors import invalid
from authapp.importer import values
from authapp.importer.systems.system import Computed, System, having

_Decoder = Callable[[str], bytes]

# The hashers whose hashes mean what their form says. A file may also name none.
_USUAL_HASHERS = re.compile(
    "|argon2id?|bcrypt|(bcrypt|pbkdf2)_sha256_django|ldap_ssha|(md5_)?phpass|scrypt_werkzeug"
)


def _hex_or_text(text: str) -> bytes:
    return bytes.fromhex(text) if re.fullmatch("([0-9a-fA-F]{2})+", text) else text.encode()


def _from_base64(text: str) -> bytes:
    return base64.b64decode(text + "=" * (-len(text) % 4), "-_", validate=True)


# These look like Django's, but differ in how the salt and the hash are written.
_PBKDF2: dict[str, tuple[str, _Decoder, _Decoder]] = {
    "pbkdf2_sha1": ("sha1", _hex_or_text, bytes.fromhex),
    "pbkdf2_sha256": ("sha256", _from_base64, _from_base64),
    "pbkdf2_sha512": ("sha512", str.encode, bytes.fromhex),
    "pbkdf2_sha512_hex": ("sha512", bytes.fromhex, bytes.fromhex),
}


def _password_hash(cell: object, hasher_cell: object) -> str:
    text, hasher = values.text(cell), values.word(hasher_cell)
    if not text or _USUAL_HASHERS.fullmatch(hasher):
        return text.removeprefix("$") if hasher == "scrypt_werkzeug" else text
    if hasher not in _PBKDF2:
        raise invalid(
            "password_hash",
            f"{values.shown(hasher)} is a password_hasher whose hashes authapp cannot check. "
            "Leave the hash empty, and the user can choose a password by mail.",
        )
    digest, read_salt, read_hash = _PBKDF2[hasher]
    # The length of the hash may follow it.
    _, iterations, salt, hashed = text.split("$")[:4]
    parts = (base64.b64encode(each).decode().rstrip("=") for each in (read_salt(salt), read_hash(hashed)))
    return "$".join((f"keycloak-pbkdf2-{digest}", iterations, *parts))


def _is_listed(listed: object, email: object) -> bool:
    return values.word(email) in re.split(r"[|,;\s]+", values.word(listed))


CLERK = System(
    "Clerk",
    having("primary_email_address verified_email_addresses"),
    {
        "password_hash": [Computed(_password_hash, "password_digest", "password_hasher"), "password_hash"],
        "email_verified": [Computed(_is_listed, "verified_email_addresses", "primary_email_address")],
    },
    caveat="Clerk's export holds no bans, locks or roles, and does not say who has a second factor by SMS. "
    "Give those in a second file, or set them afterwards.",
)
