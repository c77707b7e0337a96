"""What `kc.sh export` writes: a realm with its users, or a file of users."""

import json
from typing import Any

from authapp.importer import values
from authapp.importer.rows import Row, as_json
from authapp.importer.systems.system import Computed, Incomplete, Skipped, System, having, usable_roles

_OWN_ROLES = ("offline_access", "uma_authorization")
_ARGON2_VERSIONS = {"1.0": 16, "1.3": 19}
# Any other kind, such as an extension's, is taken for a second factor.
_NO_SECOND_FACTORS = (
    "password",
    "password-history",
    "kerberos",
    "recovery-authn-codes",
    "webauthn-passwordless",
)


def _of_type(credentials: object, wanted: str) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """The parameters and the secret of each, which are JSON inside strings."""
    found = (each for each in as_json(credentials or []) if values.word(each["type"]) == wanted)
    return [(json.loads(each["credentialData"]), json.loads(each["secretData"])) for each in found]


def _password_hash(credentials: object) -> str | None:
    if not (found := _of_type(credentials, "password")):
        return None
    data, secret = found[0]
    algorithm, iterations, digest = data["algorithm"], data["hashIterations"], secret["value"]
    if algorithm == "bcrypt":
        return str(digest)
    ending = f"{secret['salt'].rstrip('=')}${digest.rstrip('=')}"
    if algorithm != "argon2":
        return f"keycloak-{'pbkdf2-sha1' if algorithm == 'pbkdf2' else algorithm}${iterations}${ending}"
    given = {name: listed[0] for name, listed in data["additionalParameters"].items()}
    costs = f"m={given['memory']},t={iterations},p={given['parallelism']}"
    return f"$argon2{given['type']}$v={_ARGON2_VERSIONS[given['version']]}${costs}${ending}"


def _totp_secret(credentials: object) -> object:
    found = [_totp_link(*each) for each in _of_type(credentials, "otp") if each[0]["subType"] == "totp"]
    usable = next(filter(values.totp_secret, found), None)
    return Incomplete(usable, "With only one of their authenticator apps") if usable and found[1:] else usable


def _totp_link(data: dict[str, Any], secret: dict[str, Any]) -> str:
    """The key is the text itself, unless an encoding is named."""
    algorithm, key = data["algorithm"].removeprefix("Hmac"), secret["value"]
    link = values.totp_link(key.encode(), algorithm, data["digits"], data["period"])
    return f"{link}&secret={key}" if data.get("secretEncoding") else link


def _has_second_factor(credentials: object) -> bool | None:
    """None leaves the answer to `totp`, since not every export lists the credentials."""
    kinds = (values.word(each["type"]) for each in as_json(credentials or []))
    return any(kind not in _NO_SECOND_FACTORS for kind in kinds) or None


def _roles(names: list[str] | None) -> object:
    return usable_roles(
        name for name in names or () if name not in _OWN_ROLES and not name.startswith("default-roles-")
    )


def _people_only(row: Row) -> Row | Skipped:
    return Skipped("service accounts") if "serviceAccountClientId" in row.names else row


KEYCLOAK = System(
    "Keycloak",
    having("createdTimestamp", "realmRoles", "username credentials enabled", "serviceAccountClientId"),
    {
        "password_hash": [Computed(_password_hash, "credentials")],
        "roles": [Computed(_roles, "realmRoles")],
        "created_at": ["createdTimestamp"],
        "second_factor": [Computed(_has_second_factor, "credentials"), "totp"],
        "totp_secret": [Computed(_totp_secret, "credentials")],
    },
    caveat="Only the realm roles that a user holds directly come along, not those of their groups or clients.",
    adapter=lambda: _people_only,
    opaque=["credentials", "realmRoles"],
)
