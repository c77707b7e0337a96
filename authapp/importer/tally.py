"""The counts that an import shows, and the reasons for which it stops before it writes."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from authapp.domain.users import ADMIN_ROLE
from authapp.importer.fields import Facts

_COLUMNS_IN_DOUBT = ("lost_factor", "unread_password", "unread_salt")


@dataclass(slots=True)
class Tally:
    users: int = 0
    admins: int = 0
    miscased_admins: int = 0
    with_password: int = 0
    with_second_factor: int = 0
    shut_out: int = 0
    unverified: int = 0
    notes: Counter[str] = field(default_factory=Counter)
    # How many users each column concerns, by what is wrong with it.
    doubts: dict[str, Counter[str]] = field(
        default_factory=lambda: {each: Counter() for each in _COLUMNS_IN_DOUBT}
    )

    def count(self, batch: Iterable[Facts]) -> None:
        for user in batch:
            self.users += 1
            if roles := user.get("roles"):
                self.admins += ADMIN_ROLE in roles
                self.miscased_admins += ADMIN_ROLE not in roles and ADMIN_ROLE in map(str.lower, roles)
            self.with_password += "password_hash" in user
            self.with_second_factor += "totp_secret" in user
            self.shut_out += not user.get("is_active", True)
            self.unverified += not user.get("email_verified")
            if "notes" in user:
                self.notes.update(user["notes"])
            for doubt in _COLUMNS_IN_DOUBT:
                if doubt in user and not (doubt == "lost_factor" and "totp_secret" in user):
                    self.doubts[doubt][user[doubt]] += 1

    @property
    def lost_factors(self) -> int:
        return self.doubts["lost_factor"].total()


@dataclass(frozen=True, slots=True)
class Accepted:
    """The losses that the operator has agreed to."""

    no_passwords: bool = False
    lost_second_factors: bool = False
    lost_bans: bool = False
    lifted_locks: bool = False


def objections(
    tally: Tally, accepted: Accepted, *, expects_passwords: bool, password_matched: bool
) -> list[str]:
    """A plain list of email addresses is not expected to hold passwords. Another system's export is."""
    found = []
    unread_passwords, unread_salts = tally.doubts["unread_password"], tally.doubts["unread_salt"]
    if (
        tally.users
        and not (tally.with_password or accepted.no_passwords)
        and (expects_passwords or unread_passwords)
    ):
        advice = (
            f"If {_named(unread_passwords)} holds the hashes, add --column password_hash=COLUMN."
            if unread_passwords
            else "If the hashes are in another file, name it too."
        )
        found.append(
            f"Nobody would be able to sign in, because no password was found. {advice} "
            "To have everyone choose a password by mail, add --allow-no-passwords."
        )
    if unread_salts and not password_matched:
        found.append(
            f"The hashes may need {_named(unread_salts)}, which is not read, and then nobody could sign in. "
            "Show that they work with --try-password EMAIL, or add --ignore-column COLUMN."
        )
    if tally.lost_factors and not accepted.lost_second_factors:
        found.append(
            f"Users whose second factor cannot be carried over, going by {_named(tally.doubts['lost_factor'])}: "
            f"{tally.lost_factors:,}. A password alone would sign them in. To accept that, add "
            "--allow-lost-second-factors."
        )
    return found


def _named(columns: Counter[str]) -> str:
    return " and ".join(f'"{name[:60]}"' for name, _ in columns.most_common(3))
