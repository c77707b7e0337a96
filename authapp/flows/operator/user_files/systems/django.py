"""What Django's `dumpdata` writes, with django-otp's devices, or its user table."""

import re
from typing import Any

from authapp.flows.operator.user_files import values
from authapp.flows.operator.user_files.rows import Row
from authapp.flows.operator.user_files.systems.system import Computed, Skipped, System, having, usable_roles

_SECOND_FACTOR = re.compile(r"otp_(?!static)\w+\..*device|two_factor.*|mfa\.authenticator")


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
        if _SECOND_FACTOR.fullmatch(model) and "user" in cells:
            cells = {
                "pk": cells["user"],
                "second_factor": cells.get("confirmed", True),
                "totp_secret": _totp_link(cells),
            }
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
    adapter=_Dump,
    opaque=["groups", "user_permissions"],
    has_side_rows=True,
)
DJANGO_TABLE = System("Django", having("is_superuser date_joined"))
