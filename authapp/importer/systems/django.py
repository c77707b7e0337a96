"""What Django's `dumpdata` writes, with second factors, or its tables of users and of django-otp's devices."""

import re
from typing import Any

from authapp.importer import values
from authapp.importer.rows import Row
from authapp.importer.systems.system import Computed, Skipped, System, having, usable_roles

# Each library names its models in its own way, and an app may have models of its own.
_SECOND_FACTOR = re.compile(r"otp|mfa|2fa|(two|multi|second)_?factor|webauthn|u2f|fido|yubi|authenticator")
_BESIDE_A_FACTOR = re.compile("(backup|recovery)_?codes?|token|handle|attestation|attempt|fallback|service")
_SWITCHES = ("confirmed", "enabled", "is_active")


class _Dump:
    """Groups come before the users, who name them by primary key."""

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
            cells = {"pk": cells.get("user"), "second_factor": True, "totp_secret": _totp_link(cells)}
        elif "password" not in cells and "user" in cells and _has_factor_in_fields(cells):
            cells = {"pk": cells["user"], "second_factor": True}
        elif not self._is_user(cells):
            return Skipped(f"rows of {model[:60]}")
        elif isinstance(cells.get("groups"), list):
            cells["groups"] = [self._group_name(each) for each in cells["groups"]]
        return Row(row.line, tuple(cells), list(cells.values()))

    def _is_user(self, cells: dict[str, Any]) -> bool:
        """Other models have email addresses too. They count only in a dump that has shown no passwords."""
        self._has_met_users |= "password" in cells
        if self._has_met_users:
            return "password" in cells
        return "user" not in cells and any("mail" in name for name in cells)

    def _group_name(self, key: object) -> object:
        """A natural key is a list that holds the name."""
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
    """Whether a row beside the user's, such as a profile, turns one on, or has its secret and no switch."""
    fields = {name: cell for name, cell in cells.items() if _SECOND_FACTOR.search(name)}
    switches = [cell for cell in fields.values() if values.is_true(cell) or values.is_false(cell)]
    secrets = (cell for name, cell in fields.items() if name.endswith(("secret", "key")))
    return any(map(values.is_true, switches)) if switches else any(map(values.is_set, secrets))


def _totp_link(device: dict[str, Any]) -> str | None:
    if device.get("t0") != "0" or not re.fullmatch("([0-9a-fA-F]{2})+", key := str(device.get("key"))):
        return None
    return values.totp_link(bytes.fromhex(key), "SHA1", device.get("digits"), device.get("step"))


DJANGO = System(
    "Django",
    lambda cells: "pk" in cells and "model" in cells,
    {
        "external_id": ["pk"],
        "roles": ["roles", "role", Computed(lambda groups: usable_roles(groups or ()), "groups")],
    },
    caveat="Second factors show only if the dump has the apps that keep them, such as otp_totp or phonenumber.",
    adapter=_Dump,
    opaque=["groups", "user_permissions"],
    has_side_rows=True,
)
DJANGO_TABLE = System(
    "Django",
    having("is_superuser date_joined"),
    caveat="Django keeps second factors in other tables, such as otp_totp_totpdevice. If you use them, give those too.",
)
_TOTP_COLUMNS = ("key", "t0", "digits", "step")
DJANGO_DEVICES = System(
    "Django",
    having("user_id name confirmed key", "user_id name confirmed throttling_failure_count"),
    {
        # These are the device's.
        **dict.fromkeys(("email", "name", "email_verified", "created_at"), ()),
        "second_factor": ["confirmed"],
        "totp_secret": [
            Computed(lambda *cells: _totp_link(dict(zip(_TOTP_COLUMNS, cells, strict=True))), *_TOTP_COLUMNS)
        ],
    },
)
