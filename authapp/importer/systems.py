"""The systems whose exports are recognised. Each has a description, after the functions that read its odd values."""

import base64
import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from authapp.domain import users
from authapp.domain.passwords import foreign
from authapp.domain.text import MAX_ROLES, clean_roles
from authapp.errors import Refusal, invalid
from authapp.importer import values, writing
from authapp.importer.columns import Computed, Incomplete, Skipped, System
from authapp.importer.rows import BadRow, Row, from_json, plain_name

_HEX = re.compile("([0-9a-fA-F]{2})+")


def _having(*shapes: str) -> Callable[[Mapping[str, Any]], bool]:
    """Recognise a row that has all the columns of any one shape."""
    wanted = [{*map(plain_name, shape.split())} for shape in shapes]
    return lambda cells: any(names <= cells.keys() for names in wanted)


def _where(column: str, kind_column: str, kind: str) -> Computed:
    """The value of `column`, in the rows whose `kind_column` says `kind`."""
    return Computed(lambda value, found: value if found == kind else None, column, kind_column)


def _usable_roles(names: Iterable[object]) -> list[str] | Incomplete:
    """Those of a system's names that can be roles here, with a hyphen for each space."""
    roles: list[str] = []
    wanted = [name and "-".join(str(name).split()) for name in names]
    for name in filter(None, wanted):
        with suppress(Refusal):
            roles += clean_roles([str(name)])
    note = "Without a role that the file does not name, or that cannot be one here"
    return roles if len(roles) == len(wanted) <= MAX_ROLES else Incomplete(roles[:MAX_ROLES], note)


_ALWAYS, _EVER = ({*map(plain_name, names)} for names in (writing.ALWAYS_WRITTEN, writing.COLUMNS))
OUR_EXPORT = System("", lambda cells: _ALWAYS <= cells.keys() <= _EVER, {"username": ["username"]})

# The table AspNetUserTokens. The table of users has the usual spellings.
_ASP_NET_TOKENS = System(
    "ASP.NET Identity",
    _having("UserId LoginProvider Name Value"),
    # `Name` is the token's.
    {"name": [], "totp_secret": [_where("Value", "Name", "AuthenticatorKey")]},
    # A key is made as soon as the user opens the page that shows it.
    is_switch_elsewhere=True,
)
_DEVISE = System(
    "Devise",
    _having(
        "encrypted_password reset_password_token",
        "encrypted_password remember_created_at",
        "encrypted_password otp_required_for_login",
    ),
    {"second_factor": ["otp_required_for_login"]},
    caveat="If the app sets Devise's pepper, no password will match. Find out with --try-password. "
    "By default Devise lifts a lock after an hour, and leaves locked_at set until the next sign-in. "
    "Unless your app bans by locking, add --lift-locks.",
)
# Its TOTP secrets cannot come along, since Fortify encrypts them with the app's key.
_LARAVEL = System(
    "Laravel",
    _having("password remember_token", "password two_factor_recovery_codes"),
    {"second_factor": ["two_factor_confirmed_at", "two_factor_enabled"]},
)
_SUPABASE = System(
    "Supabase",
    _having(
        "raw_app_meta_data",
        "raw_user_meta_data",
        "encrypted_password aud",
        "encrypted_password email_confirmed_at",
    ),
    {
        # `role` is the database's, and users can write to their own raw_user_meta_data.
        "roles": ["roles", "raw_app_meta_data.roles", "raw_app_meta_data.role"],
        "name": [
            "name",
            "raw_user_meta_data.full_name",
            "raw_user_meta_data.name",
            "raw_user_meta_data.display_name",
        ],
        "first_name": ["first_name", "raw_user_meta_data.first_name"],
        "last_name": ["last_name", "raw_user_meta_data.last_name"],
        # `confirmed_at` is also set by a confirmed phone number.
        "email_verified": ["email_confirmed_at", "email_verified"],
    },
    caveat="Supabase keeps second factors in auth.mfa_factors. If you use them, give that table as a second file.",
)
_SUPABASE_FACTORS = System(
    "Supabase",
    _having("user_id factor_type status"),
    {
        "second_factor": [Computed(lambda status: values.word(status) == "verified", "status")],
        "totp_secret": [_where("secret", "factor_type", "totp")],
    },
)


# Auth0: its bulk export, and the file of password hashes that its support sends.


def _is_from_auth0(cells: Mapping[str, Any]) -> bool:
    user_id, email = str(cells.get("userid") or cells.get("id")), str(cells.get("email"))
    has_its_id = re.match(r"'?(auth0|[a-z0-9-]+-oauth2|email|samlp|github|apple)\|", user_id)
    texts = [cell for cell in cells.values() if isinstance(cell, str) and "@" in cell]
    is_escaped = all(text.startswith("'") for text in texts) and re.match("'[a-zA-Z0-9]", email)
    return bool(has_its_id or is_escaped or cells.keys() >= {"email", "loginscount", "identities"})


def _auth0_unescaped(row: Row) -> Row:
    """Remove the quote that Auth0's CSV puts before every string, if the email address or the id has one."""
    if not any(type(it) is str and it.startswith("'") and ("@" in it or "|" in it) for it in row.cells):
        return row
    return Row(row.line, row.names, [it.removeprefix("'") if type(it) is str else it for it in row.cells])


_AUTH0 = System(
    "Auth0",
    _is_from_auth0,
    {
        "external_id": [
            "user_id",
            Computed(lambda oid, own: f"auth0|{own or oid}", "_id.$oid", "alt_id"),
            "id",
        ],
        "email": ["email", _where("identifiers.0.value", "identifiers.0.type", "email")],
        "email_verified": [
            "email_verified",
            Computed(lambda it, kind: it and kind == "email", "identifiers.0.verified", "identifiers.0.type"),
        ],
        "roles": ["roles", "app_metadata.roles", "app_metadata.role", "app_metadata.authorization.roles"],
        "second_factor": ["multifactor"],
    },
    caveat="Second factors show only if Auth0's export of users was made with the field multifactor.",
    adapter=lambda: _auth0_unescaped,
)
_AUTH0_HASHES = replace(
    _AUTH0,
    recognises=_having("passwordHash tenant connection", "passwordHash password_set_date"),
    other_half="Auth0's file of password hashes does not say who is blocked or has a second factor. "
    "Name its export of users too.",
)

# Clerk: the CSV file from its dashboard.

# The hashers whose hashes mean what their form says. A file may also name none.
_CLERK_USUAL_HASHERS = re.compile(
    "|argon2id?|bcrypt|(bcrypt|pbkdf2)_sha256_django|ldap_ssha|(md5_)?phpass|scrypt_werkzeug"
)


def _hex_or_text(text: str) -> bytes:
    return bytes.fromhex(text) if _HEX.fullmatch(text) else text.encode()


def _from_base64(text: str) -> bytes:
    return base64.b64decode(text + "=" * (-len(text) % 4), "-_", validate=True)


# These look like Django's, but differ in how the salt and the hash are written.
_CLERK_PBKDF2: dict[str, tuple[str, Callable[[str], bytes], Callable[[str], bytes]]] = {
    "pbkdf2_sha1": ("sha1", _hex_or_text, bytes.fromhex),
    "pbkdf2_sha256": ("sha256", _from_base64, _from_base64),
    "pbkdf2_sha512": ("sha512", str.encode, bytes.fromhex),
    "pbkdf2_sha512_hex": ("sha512", bytes.fromhex, bytes.fromhex),
}


def _clerk_hash(cell: object, hasher_cell: object) -> str:
    """The hash in a form that we check. Clerk's PBKDF2 is rewritten in the form that we use for Keycloak's."""
    text, hasher = values.text(cell), values.word(hasher_cell)
    if not text or _CLERK_USUAL_HASHERS.fullmatch(hasher):
        return text.removeprefix("$") if hasher == "scrypt_werkzeug" else text
    if hasher not in _CLERK_PBKDF2:
        raise invalid(
            "password_hash",
            f"{values.shown(hasher)} is a password_hasher whose hashes authapp cannot check. "
            "Leave the hash empty, and the user can choose a password by mail.",
        )
    digest, read_salt, read_hash = _CLERK_PBKDF2[hasher]
    # The length of the hash may follow it.
    _, iterations, salt, hashed = text.split("$")[:4]
    parts = (base64.b64encode(each).decode().rstrip("=") for each in (read_salt(salt), read_hash(hashed)))
    return "$".join((f"keycloak-pbkdf2-{digest}", iterations, *parts))


def _is_listed(listed: object, email: object) -> bool:
    return values.word(email) in re.split(r"[|,;\s]+", values.word(listed))


_CLERK = System(
    "Clerk",
    _having("primary_email_address verified_email_addresses"),
    {
        "password_hash": [Computed(_clerk_hash, "password_digest", "password_hasher"), "password_hash"],
        "email_verified": [Computed(_is_listed, "verified_email_addresses", "primary_email_address")],
    },
    caveat="Clerk's export holds no bans, locks or roles, and does not say who has a second factor by SMS. "
    "Give those in a second file, or set them afterwards.",
)

# Django: what `dumpdata` writes, or its tables of users and of django-otp's devices.

# Each library names its models in its own way, and an app may have models of its own.
_SECOND_FACTOR = re.compile(r"otp|mfa|2fa|(two|multi|second)_?factor|webauthn|u2f|fido|yubi|authenticator")
_BESIDE_A_FACTOR = re.compile("(backup|recovery)_?codes?|token|handle|attestation|attempt|fallback|service")
_SWITCHES = ("confirmed", "enabled", "is_active")
_TOTP_COLUMNS = ("key", "t0", "digits", "step")


class _DjangoDump:
    """Turns the objects of a dump into rows about users. It remembers the groups, which come before their members."""

    def __init__(self) -> None:
        self._groups: dict[object, object] = {}
        self._has_met_users = False

    def __call__(self, row: Row) -> Row | Skipped:
        cells: dict[str, Any] = dict(zip(row.names, row.cells, strict=False))
        model = str(cells.pop("model", ""))
        if model == "auth.group":
            self._groups[str(cells.get("pk"))] = cells.get("name")
            return Skipped("groups, which become their members' roles")
        if _is_second_factor(model, cells):
            if values.is_false(next((cells[each] for each in _SWITCHES if each in cells), True)):
                return Skipped("second factors that are not turned on")
            secret = _django_totp(*map(cells.get, _TOTP_COLUMNS))
            cells = {"pk": cells.get("user"), "second_factor": True, "totp_secret": secret}
        elif "password" not in cells and "user" in cells and _has_factor_in_fields(cells):
            cells = {"pk": cells["user"], "second_factor": True}
        elif not self._is_user(cells):
            return Skipped(f"rows of {model[:60]}")
        elif isinstance(cells.get("groups"), list):
            cells["groups"] = [self._group_name(each) for each in cells["groups"]]
        return Row(row.line, tuple(cells), list(cells.values()))

    def _is_user(self, cells: dict[str, Any]) -> bool:
        """Whether an object is a user. An email address is enough only in a dump that has shown no passwords."""
        self._has_met_users |= "password" in cells
        if self._has_met_users:
            return "password" in cells
        return "user" not in cells and any("mail" in name for name in cells)

    def _group_name(self, key: object) -> object:
        """The name for a primary key, or for a natural key, which is a list that holds it."""
        return key[0] if isinstance(key, list) and key else self._groups.get(str(key))


def _is_second_factor(model: str, cells: dict[str, Any]) -> bool:
    if "password" in cells or not cells.keys() & {"user", "username"}:
        return False
    # A device of django-otp, whichever app it is from.
    if cells.keys() >= {"name", "confirmed"} and ("device" in model or "throttling_failure_count" in cells):
        return True
    is_beside = _BESIDE_A_FACTOR.search(f"{model.partition('.')[2]} {cells.get('type')}")
    return bool(_SECOND_FACTOR.search(model) and not is_beside)


def _has_factor_in_fields(cells: dict[str, Any]) -> bool:
    """Whether an object such as a user's profile turns a second factor on, or has its secret and no switch."""
    fields = {name: cell for name, cell in cells.items() if _SECOND_FACTOR.search(name)}
    switches = [cell for cell in fields.values() if values.is_true(cell) or values.is_false(cell)]
    secrets = (cell for name, cell in fields.items() if name.endswith(("secret", "key")))
    return any(map(values.is_true, switches)) if switches else any(map(values.is_set, secrets))


def _django_totp(key: object, t0: object, digits: object, step: object) -> str | None:
    is_usable = t0 == "0" and _HEX.fullmatch(str(key))
    return values.totp_link(bytes.fromhex(str(key)), "SHA1", digits, step) if is_usable else None


_DJANGO = System(
    "Django",
    lambda cells: "pk" in cells and "model" in cells,
    {
        "external_id": ["pk"],
        "roles": ["roles", "role", Computed(lambda groups: _usable_roles(groups or ()), "groups")],
    },
    caveat="Second factors show only if the dump has the apps that keep them, such as otp_totp or phonenumber.",
    adapter=_DjangoDump,
    opaque=["groups", "user_permissions"],
    has_side_rows=True,
)
_DJANGO_TABLE = System(
    "Django",
    _having("is_superuser date_joined"),
    caveat="Django keeps second factors in other tables, such as otp_totp_totpdevice. If you use them, give those too.",
)
_DJANGO_DEVICES = System(
    "Django",
    _having("user_id name confirmed key", "user_id name confirmed throttling_failure_count"),
    {
        # These are the device's.
        **dict.fromkeys(("email", "name", "email_verified", "created_at"), ()),
        "second_factor": ["confirmed"],
        "totp_secret": [Computed(_django_totp, *_TOTP_COLUMNS)],
    },
)

# Firebase: what `firebase auth:export` writes, as JSON or as CSV with no header.


def _columns_of(providers: str) -> list[str]:
    return [f"{each} {part}" for each in providers.split() for part in ("id", "email", "name", "photo")]


_FIREBASE_HEADER = (
    *("localId", "email", "emailVerified", "passwordHash", "salt", "displayName", "photoUrl"),
    *_columns_of("google facebook twitter github"),
    *("createdAt", "lastSignedInAt", "phoneNumber", "disabled", "customAttributes"),
    # Older releases of firebase-tools end here.
    *_columns_of("apple microsoft gamecenter playgames linkedin yahoo"),
)
_CREATED_AT = _FIREBASE_HEADER.index("createdAt")
_URL_SAFE = str.maketrans("-_", "+/")


def _firebase_header(cells: Sequence[str]) -> tuple[str, ...] | None:
    """The header that the CSV lacks, if these cells have a date and a boolean where its rows do."""
    has_date = len(cells) > _FIREBASE_HEADER.index("phoneNumber") and cells[_CREATED_AT][:1].isdigit()
    has_boolean = has_date and (values.is_true(cells[2]) or not values.is_set(cells[2]))
    return _FIREBASE_HEADER if has_boolean else None


def _firebase_unshifted(row: Row) -> Row | BadRow:
    """Refuse a row that a comma in a photo's URL, which is not quoted, has shifted. Its ban would go unread."""
    later = [str(cell) for cell in row.cells[_CREATED_AT:]] if row.names == _FIREBASE_HEADER else []
    if later and not later[0][:1].isdigit() and any(re.fullmatch("[0-9]{13}", cell) for cell in later):
        problem = "A comma has moved this row's values. Remove it, or export the users as JSON."
        return BadRow(row.line, problem)
    return row


def _firebase_hash(digest: object, salt: object) -> str | None:
    parts = f"{values.text(salt)}${values.text(digest)}".translate(_URL_SAFE)
    return foreign.FIREBASE + parts if values.text(digest) else None


def _custom_attributes(cell: object) -> dict[str, Any]:
    return dict(from_json(cell)) if values.word(cell) else {}


def _firebase_roles(cell: object) -> object:
    attributes = _custom_attributes(cell)
    listed = attributes.get("roles") or attributes.get("role") or []
    listed = listed if isinstance(listed, list) else [listed]
    return _usable_roles([*listed, *(["admin"] if attributes.get("admin") is True else [])])


def _firebase_claims(cell: object) -> object:
    attributes = _custom_attributes(cell)
    others = {name: value for name, value in attributes.items() if name not in ("admin", "role", "roles")}
    try:
        return users.claims_as_json(users.clean_claims(others))
    except Refusal:
        return Incomplete(None, "Without their custom claims, which are too large or have a reserved name")


_FIREBASE = System(
    "Firebase",
    _having("localId"),
    {
        "external_id": ["localId"],
        "password_hash": [Computed(_firebase_hash, "passwordHash", "salt")],
        "roles": [Computed(_firebase_roles, "customAttributes")],
        "claims": [Computed(_firebase_claims, "customAttributes")],
        "second_factor": ["mfaInfo"],
    },
    caveat="Only the JSON export of a recent firebase-tools says who has a second factor. "
    "From any other, users who have one will sign in without it.",
    adapter=lambda: _firebase_unshifted,
    header_for=_firebase_header,
)

# Flask-Security: an app's table of users.

# No hash, or one of Django's, which Flask-Security checks without its salt.
_UNSALTED = re.compile(r"|!.*|(argon2|bcrypt|bcrypt_sha256|pbkdf2_sha1|pbkdf2_sha256|md5|sha1)\$.*")


def _flask_security_hash(cell: object) -> str:
    text = values.text(cell)
    return text if _UNSALTED.fullmatch(text) else foreign.FLASK_SECURITY + text


def _flask_security_totp(cell: object, method: object) -> object:
    """Read passlib's JSON, which has a plain key only if the app has no SECURITY_TOTP_SECRETS."""
    if method != "authenticator" or not values.word(cell) or "key" not in (stored := from_json(cell)):
        return None
    algorithm, digits, period = stored.get("alg", "sha1"), stored.get("digits", 6), stored.get("period", 30)
    return values.totp_link(stored["key"], algorithm, digits, period)


_FLASK_SECURITY = System(
    "Flask-Security",
    _having("fs_uniquifier", "tf_primary_method", "password active current_login_at login_count"),
    {
        "password_hash": [Computed(_flask_security_hash, column) for column in ("password", "password_hash")],
        "created_at": ["create_datetime", "created_at"],
        "second_factor": ["tf_primary_method"],
        "totp_secret": [Computed(_flask_security_totp, "tf_totp_secret", "tf_primary_method")],
    },
)
# Before version 4 its table may have no column of its own. Only the operator, by giving a salt, can tell.
OLD_FLASK_SECURITY = replace(_FLASK_SECURITY, recognises=_having("password"))

# Keycloak: what `kc.sh export` writes, which is a realm with its users or a file of users.

_ARGON2_VERSIONS = {"1.0": 16, "1.3": 19}
# Any other kind of credential, such as an extension's, is taken for a second factor.
_NOT_A_FACTOR = re.compile("password|password-history|kerberos|recovery-authn-codes|webauthn-passwordless")


def _credentials(credentials: object, wanted: str) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """The parameters and the secret of each credential of one type. Both are JSON inside strings."""
    found = (each for each in from_json(credentials or []) if values.word(each["type"]) == wanted)
    return [(json.loads(each["credentialData"]), json.loads(each["secretData"])) for each in found]


def _keycloak_hash(credentials: object) -> str | None:
    if not (found := _credentials(credentials, "password")):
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


def _keycloak_totp(credentials: object) -> object:
    found = [_keycloak_link(*it) for it in _credentials(credentials, "otp") if it[0]["subType"] == "totp"]
    usable = next(filter(values.totp_secret, found), None)
    return Incomplete(usable, "With only one of their authenticator apps") if usable and found[1:] else usable


def _keycloak_link(data: dict[str, Any], secret: dict[str, Any]) -> str:
    # The key is the text itself, unless an encoding is named.
    key = secret["value"] if data.get("secretEncoding") else secret["value"].encode()
    return values.totp_link(key, data["algorithm"].removeprefix("Hmac"), data["digits"], data["period"])


def _keycloak_has_factor(credentials: object) -> bool | None:
    """Whether a credential is a second factor. None if not, since an export may leave them out and say so in `totp`."""
    kinds = (values.word(each["type"]) for each in from_json(credentials or []))
    return not all(map(_NOT_A_FACTOR.fullmatch, kinds)) or None


def _keycloak_roles(names: list[str] | None) -> object:
    """The realm roles, less those that Keycloak gives everyone."""
    given = (name for name in names or () if name not in ("offline_access", "uma_authorization"))
    return _usable_roles(name for name in given if not name.startswith("default-roles-"))


def _without_service_accounts(row: Row) -> Row | Skipped:
    return Skipped("service accounts") if "serviceAccountClientId" in row.names else row


_KEYCLOAK = System(
    "Keycloak",
    _having("createdTimestamp", "realmRoles", "username credentials enabled", "serviceAccountClientId"),
    {
        "password_hash": [Computed(_keycloak_hash, "credentials")],
        "roles": [Computed(_keycloak_roles, "realmRoles")],
        "created_at": ["createdTimestamp"],
        "second_factor": [Computed(_keycloak_has_factor, "credentials"), "totp"],
        "totp_secret": [Computed(_keycloak_totp, "credentials")],
    },
    caveat="Only the realm roles that a user holds directly come along, not those of their groups or clients.",
    adapter=lambda: _without_service_accounts,
    opaque=["credentials", "realmRoles"],
)

# The first that recognises a file reads it. Ours leads, so that no email address can make it pass for another.
SYSTEMS = (
    OUR_EXPORT,
    _DJANGO,
    _DJANGO_TABLE,
    _DJANGO_DEVICES,
    _FLASK_SECURITY,
    _FIREBASE,
    _KEYCLOAK,
    _CLERK,
    _SUPABASE,
    _SUPABASE_FACTORS,
    _DEVISE,
    _LARAVEL,
    _AUTH0_HASHES,
    _AUTH0,
    _ASP_NET_TOKENS,
)
