"""The user table of an app that uses Flask-Security."""

import dataclasses
import re

from authapp.domain.passwords import foreign
from authapp.importer import values
from authapp.importer.rows import as_json
from authapp.importer.systems.system import Computed, System, having

# It checks Django's hashes without its salt.
_UNSALTED = re.compile(r"|!.*|(argon2|bcrypt|bcrypt_sha256|pbkdf2_sha1|pbkdf2_sha256|md5|sha1)\$.*")


def _password_hash(cell: object) -> str:
    text = values.text(cell)
    return text if _UNSALTED.fullmatch(text) else foreign.FLASK_SECURITY + text


def _totp_secret(cell: object, method: object) -> object:
    """It is passlib's JSON, whose key is encrypted unless the app has no SECURITY_TOTP_SECRETS."""
    if method != "authenticator" or not values.word(cell) or "key" not in (stored := as_json(cell)):
        return None
    algorithm, digits, period = stored.get("alg", "sha1"), stored.get("digits", 6), stored.get("period", 30)
    return f"otpauth://totp/?secret={stored['key']}&algorithm={algorithm}&digits={digits}&period={period}"


FLASK_SECURITY = System(
    "Flask-Security",
    having("fs_uniquifier", "tf_primary_method", "password active current_login_at login_count"),
    {
        "password_hash": [Computed(_password_hash, "password"), Computed(_password_hash, "password_hash")],
        "created_at": ["create_datetime", "created_at"],
        "second_factor": ["tf_primary_method"],
        "totp_secret": [Computed(_totp_secret, "tf_totp_secret", "tf_primary_method")],
    },
)
# Before version 4 its table may have no column of its own. Only the operator, by giving a salt, can tell.
OLD_FLASK_SECURITY = dataclasses.replace(FLASK_SECURITY, recognises=having("password"))
