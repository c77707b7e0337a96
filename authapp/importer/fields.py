"""The secrets without which some systems' hashes cannot be checked.

Turn a row into what it says of a user.
"""

import re
import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from authapp.domain import users
from authapp.domain.email_addresses import is_same_mailbox
from authapp.domain.passwords import foreign
from authapp.domain.passwords.hashing import PasswordHasher
from authapp.domain.text import clean_external_id
from authapp.domain.users import ADMIN_ROLE
from authapp.errors import AuthappError, Refusal
from authapp.importer import columns, values
from authapp.importer.columns import ADD_UP, FACTOR_KIND, Layout, Origin, Sign
from authapp.importer.rows import Row, as_json
from authapp.importer.systems.system import Incomplete
from authapp.infra.vault import Vault

_FLAGS = {foreign.FIREBASE: "--firebase-hash-config", foreign.FLASK_SECURITY: "--flask-security-salt-file"}
_NEEDS = {
    foreign.FIREBASE: "Firebase's, and need the project's password hash parameters",
    foreign.FLASK_SECURITY: "Flask-Security's, and need the app's SECURITY_PASSWORD_SALT",
}


class OldSecrets:
    def __init__(self, vault: Vault, by_scheme: dict[str, str]) -> None:
        """An empty secret says that the hashes were made without one."""
        self._sealed = {scheme: secret and vault.seal(secret) for scheme, secret in by_scheme.items()}
        self._used: set[str] = set()

    def has(self, scheme: str) -> bool:
        return scheme in self._sealed

    def complete(self, password_hash: str) -> str:
        """The form to store. A missing secret stops the import, since skipping rows would not help."""
        if not password_hash.startswith(foreign.KEYED_SCHEMES):
            return password_hash
        scheme = password_hash[: password_hash.index("$") + 1]
        if scheme not in self._sealed:
            raise AuthappError(
                f"The password hashes are {_NEEDS[scheme]}. Nothing was imported. Add {_FLAGS[scheme]} FILE."
            )
        self._used.add(scheme)
        if not (sealed := self._sealed[scheme]):
            return password_hash.removeprefix(scheme)
        return password_hash + foreign.BEFORE_SEALED + sealed

    def unused_flags(self) -> list[str]:
        return [_FLAGS[scheme] for scheme in self._sealed if scheme not in self._used]


# By our column's name, with no entry for what the row does not say. Beside the user's own fields:
# `lost_factor` and `unread_salt` name a column, `id_is_named` is whether the operator asked for the external id,
# and `notes` are for the operator to read. `secret_if_on` counts if another file turns it on, and `factor_is_off`
# is that file's no. `mailbox` is the email address as the row names it, where `email` has been tidied into another.
Facts = dict[str, Any]

_NO_DATE = "0000-00-00"
# Django's mark for a user without a password.
_NO_PASSWORD = re.compile("(!([A-Za-z0-9]{40})?)?")
_OUR_CODE_FORMAT = re.compile(r"(?:6|30)(?:\.0+)?|30s|(?:hmac.?)?sha.?1")
_OTHER_FACTOR = re.compile("sms|phone|mail|webauthn|fido|u2f|yubi|duo|authy", re.IGNORECASE)
_FACTOR_SIGNS = (Sign.SECOND_FACTOR, Sign.KIND, Sign.SECRET)
# Active Directory counts tenths of a microsecond since 1601.
_TICKS_PER_SECOND, _SECONDS_BEFORE_1970 = 10**7, 11_644_473_600
_TIMED_BAN = "Shut out for a time there, and here until you enable them"
_LOCKED = "Shut out for good by a lock that the old system may have lifted after a time (see --lift-locks)"
_LIFTED = "Let in, though the old system had locked them"
_DAY = 86400


@dataclass(slots=True)
class Reading:
    facts: Facts
    problems: list[str]
    # Otherwise the row only adds to a user, by their id.
    is_user: bool = True


def mailbox_of(facts: Facts) -> str:
    return str(facts.get("mailbox", facts["email"]))


def has_factor(facts: Facts) -> bool:
    return "totp_secret" in facts or "lost_factor" in facts


class Fields:
    def __init__(
        self,
        passwords: PasswordHasher,
        secrets: OldSecrets,
        date_order: values.DateOrder | None,
        now: float,
        *,
        lifts_locks: bool = False,
    ) -> None:
        self._lifts_locks = lifts_locks
        self._passwords, self._secrets, self._date_order, self._now = passwords, secrets, date_order, now
        self._readers: dict[str, Callable[[Any], Any]] = {
            "email": values.email,
            "password_hash": self._password_hash,
            "name": values.name,
            "roles": values.roles,
            "is_active": values.boolean,
            "email_verified": self._is_verified,
            "email_unproven": lambda cell: values.boolean(cell) or None,
            "email_contested": lambda cell: values.boolean(cell) or None,
            "created_at": self._moment,
            "claims": lambda cell: users.claims_as_json(users.clean_claims(as_json(cell))),
        }

    def read(self, row: Row, layout: Layout, *, needs_email: bool) -> Reading:
        reading = Reading({}, [layout.problem] if layout.problem else [], is_user=needs_email)
        row, is_locked = self._without_short_locks(row, layout)
        given = _given(row, layout, reading)
        if "name" not in given and (
            parts := [given[key] for key in ("first_name", "last_name") if key in given]
        ):
            given["name"] = parts
        if "claims" in given and not isinstance(given["claims"], tuple) and "{" not in str(given["claims"]):
            # The word has other meanings, and such a column is no reason to refuse a user.
            del given["claims"]
            _note(reading.facts, "Without their claims, which are not a JSON object")
        if needs_email:
            given.setdefault("email", None)
        if "is_active" in given and layout.origins["is_active"][0].is_mapped:
            given["is_active"] = columns.as_is_active(given["is_active"])
        facts = reading.facts
        for column, read in self._readers.items():
            if column in given:
                try:
                    if (value := read(given[column])) is not None:
                        facts[column] = value
                except (Refusal, ValueError) as error:
                    reading.problems.append(f"{column}: {error}")
        if "email" in facts and (mailbox := values.other_mailbox(given["email"], facts["email"])):
            facts["mailbox"] = mailbox
        if any(map(values.is_true, given.get("admin", ()))):
            facts["roles"] = tuple(sorted({*facts.get("roles", ()), ADMIN_ROLE}))
        _read_external_id(given, layout, reading)
        self._read_bans(given, row, layout, reading)
        if "account_expires" in given:
            self._read_expiry(values.word(given["account_expires"]), facts)
        _read_second_factor(given, layout, facts)
        for at, sign in layout.signs:
            if at < len(row.cells) and values.word(row.cells[at]):
                self._heed(sign, row.names[at], row.cells[at], layout, reading)
        if is_locked and facts.get("is_active", True):
            facts["is_active"] = self._lifts_locks
            _note(facts, _LIFTED if self._lifts_locks else _LOCKED)
        return reading

    def _password_hash(self, cell: object) -> str | None:
        if _NO_PASSWORD.fullmatch(text := values.text(cell)):
            return None
        self._passwords.refuse_if_unusable(text)
        return self._secrets.complete(text)

    def _is_verified(self, cell: object) -> bool | None:
        """Many systems keep the date of it."""
        if isinstance(cell, str) and len(cell) > 4:
            if not values.word(cell):
                return False
            with suppress(ValueError):
                return self._either_way(cell) > 0
        return values.boolean(cell)

    def _moment(self, cell: object) -> float | None:
        text = values.text(cell)
        if not text or text.startswith(_NO_DATE):
            return None
        try:
            # A day's allowance, for a local time that names no zone.
            if (moment := values.parse(text, self._date_order)) <= self._now + _DAY:
                return moment
            advice = "reads as a date in the future. Write it like 2024-03-31T14:30:00Z."
        except values.AmbiguousDate:
            advice = "could be more than one date. Add --date-order dmy or --date-order mdy."
        except ValueError:
            in_order = f" in the order {self._date_order}" if self._date_order else ""
            advice = f"is not a date{in_order} since 1970. Write it like 2024-03-31T14:30:00Z."
        raise ValueError(f"{values.shown(text)} {advice}")

    def _either_way(self, text: str) -> float:
        """The later reading of a date whose order is not known."""
        try:
            return values.parse(text, self._date_order)
        except values.AmbiguousDate:
            return max(values.parse(text, "dmy"), values.parse(text, "mdy"))

    def _has_passed(self, cell: object, *, within: float = 0) -> bool:
        """What is not a date, such as "infinity", has not."""
        try:
            return self._either_way(str(cell)) <= self._now + within
        except ValueError:
            return re.match(r"1[0-9]{3}-|-infinity", str(cell)) is not None

    def _without_short_locks(self, row: Row, layout: Layout) -> tuple[Row, bool]:
        """The row less the locks that wrong passwords may have caused, and whether one of those still stands.

        A lock with no date, or with one that is far off, is how some systems ban.
        """
        is_locked = False
        for at, is_end in layout.locks:
            cell = row.cells[at] if at < len(row.cells) else None
            has_expiry = at in layout.expiring and "ban_expires" in layout.origins
            if values.is_set(cell) and not has_expiry and self._has_passed(cell, within=_DAY):
                is_locked |= not (is_end and self._has_passed(cell))
                row = Row(row.line, row.names, [*row.cells[:at], None, *row.cells[at + 1 :]])
        return row, is_locked

    def _read_bans(self, given: dict[str, Any], row: Row, layout: Layout, reading: Reading) -> None:
        bans = sum(map(values.says_shut_out, given.get("disabled", ())))
        ends = [cell for cell in given.get("banned_until", ()) if values.is_set(cell)]
        if bans and "ban_expires" in given and values.is_set(given["ban_expires"]):
            expiring = sum(
                values.says_shut_out(row.cells[at]) for at in layout.expiring if at < len(row.cells)
            )
            if expiring:
                bans, ends = bans - expiring, [*ends, given["ban_expires"]]
        is_timed = not all(map(self._has_passed, ends))
        if bans or is_timed:
            reading.facts["is_active"] = False
        if is_timed and not bans:
            _note(reading.facts, _TIMED_BAN)

    def _read_expiry(self, word: str, facts: Facts) -> None:
        if re.fullmatch("[0-9]{18}", word):
            word = str(int(word) // _TICKS_PER_SECOND - _SECONDS_BEFORE_1970)
        if values.is_true(word) or (word and self._has_passed(word)):
            facts["is_active"] = False
        elif values.is_set(word) and word not in ("never", "infinity", "-1", str(2**63 - 1)):
            _note(facts, "With an account that was to expire there, and does not here")

    def _heed(self, sign: Sign, name: str, cell: object, layout: Layout, reading: Reading) -> None:
        """For a cell that holds something, in a column that is not read."""
        facts = reading.facts
        if sign in _FACTOR_SIGNS:
            if _is_factor(sign, name, cell, layout, facts):
                facts.setdefault("lost_factor", name)
        elif sign is Sign.CODE_FORMAT:
            # A bare `algorithm` beside a hash is the hash's.
            is_about_codes = name.lower() != "algorithm" or "password_hash" not in facts
            if (
                "totp_secret" in facts
                and is_about_codes
                and not _OUR_CODE_FORMAT.fullmatch(values.word(cell))
            ):
                del facts["totp_secret"]
                facts["lost_factor"] = name
        elif sign is Sign.PASSWORD:
            if "password_hash" not in facts and len(str(cell)) > len("false"):
                facts.setdefault("unread_password", name)
        elif sign is Sign.SALT:
            if "password_hash" in facts and str(cell) not in facts["password_hash"]:
                facts["unread_salt"] = name
        elif facts.get("is_active") is not False and (
            ours := self._ban_column(sign, name, cell, layout, facts)
        ):
            theirs = shlex.quote(name[:60])
            reading.problems.append(
                f'"{name[:60]}" is not read, so this user could sign in. '
                f"Add --column {ours}={theirs} to read it, or --ignore-column {theirs} if it is no ban."
            )

    def _ban_column(self, sign: Sign, name: str, cell: object, layout: Layout, facts: Facts) -> str | None:
        """If the cell seems to shut the user out, which of our columns would read it."""
        if isinstance(cell, tuple) and sign is not Sign.BAN:
            return None
        if sign is Sign.BAN:
            return "disabled" if values.says_shut_out(cell) else None
        if sign is Sign.BAN_IF_TRUE:
            return "disabled" if values.is_true(cell) else None
        if sign is Sign.BAN_REASON:
            # A reason often outlives its ban, so a column that tells of the ban itself counts for more.
            is_told = "is_active" in facts or layout.expiring or "banned_until" in layout.origins
            return "disabled" if values.is_set(cell) and not is_told else None
        if sign is Sign.BAN_UNTIL:
            return "banned_until" if values.is_set(cell) and not self._has_passed(cell) else None
        return "is_active" if _may_shut_out(sign, name, values.word(cell), facts) else None


def _may_shut_out(sign: Sign, name: str, word: str, facts: Facts) -> bool:
    if columns.is_ban(word):
        return True
    if sign is Sign.PERMISSION:
        return values.is_false(word)
    if "is_active" in facts or columns.is_harmless(word):
        return False
    if sign is Sign.LABEL:
        return name.lower() == "state" and values.is_false(word)
    # WordPress has a user_status of 0 for everyone. The members of a JSON value are columns of their own.
    return word[0] not in "{[" and not (word == "0" and name.lower() == "user_status")


def _is_factor(sign: Sign, name: str, cell: object, layout: Layout, facts: Facts) -> bool:
    if isinstance(cell, tuple) or not values.is_set(cell):
        return False
    if sign is Sign.KIND and not FACTOR_KIND.fullmatch(values.word(cell)):
        return False
    if sign is Sign.SECRET and not (values.totp_secret(cell) or str(cell).startswith("otpauth://")):
        return False
    if "factor_is_off" not in facts:
        return True
    # A switch that is off speaks for what its own factor has left behind, and not for another switch or factor.
    is_apps_switch = "otp" in layout.origins["second_factor"][0].label.lower()
    return values.is_true(cell) or (
        is_apps_switch and _OTHER_FACTOR.search(f"{name} {cell}" if sign is Sign.KIND else name) is not None
    )


def _given(row: Row, layout: Layout, reading: Reading) -> dict[str, Any]:
    """The first cell with a value for each of our columns, or all of them for a column whose cells add up."""
    given: dict[str, Any] = {}
    cells, count = row.cells, len(row.cells)
    for column, origins in layout.origins.items():
        for origin in origins:
            if origin.make:
                cell = _made(column, origin, origin.make, cells, reading)
            else:
                cell = cells[at] if (at := origin.positions[0]) < count else None
            if cell is None or cell == "":
                continue
            if column in ADD_UP:
                given.setdefault(column, []).append(cell)
            else:
                given[column] = cell
                break
    return given


def _made(
    column: str, origin: Origin, make: Callable[..., object], cells: Sequence[object], reading: Reading
) -> object:
    try:
        made = make(*(cells[at] if 0 <= at < len(cells) else None for at in origin.positions))
    except Refusal as refusal:
        reading.problems.append(f"{column}: {refusal}")
        return None
    # Not the error's own words, which may hold the value.
    except (ValueError, LookupError, TypeError, AttributeError):
        reading.problems.append(f"{column}: {origin.label} is not as that system writes it.")
        return None
    if isinstance(made, Incomplete):
        _note(reading.facts, made.note)
        return made.value
    return made


def _read_external_id(given: dict[str, Any], layout: Layout, reading: Reading) -> None:
    if "external_id" not in given:
        return
    origin = layout.origins["external_id"][0]
    is_named = origin.is_mapped or "external" in origin.label.lower()
    try:
        text = values.text(given["external_id"])
        if external_id := clean_external_id(text if is_named else _as_before_a_spreadsheet(text)):
            reading.facts.update(external_id=external_id, id_is_named=is_named)
    except (Refusal, ValueError) as error:
        if is_named:
            reading.problems.append(f"external_id: {error}")
        else:
            _note(reading.facts, "Without their old id, which is damaged or is not one line of text")


def _as_before_a_spreadsheet(external_id: str) -> str:
    if "." not in external_id:
        return external_id
    if re.fullmatch(r"[0-9]\.[0-9]+E\+[0-9]+", external_id):
        raise ValueError("Its last digits are lost.")
    return whole[1] if (whole := re.fullmatch(r"([0-9]+)\.0+", external_id)) else external_id


def _read_second_factor(given: dict[str, Any], layout: Layout, facts: Facts) -> None:
    """A secret counts unless the file says that it is off. One that it neither turns on nor off is lost."""
    switch, secret = given.get("second_factor"), given.get("totp_secret")
    if switch is None and secret is None:
        return
    if values.is_false(switch):
        facts["factor_is_off"] = True
        return
    if values.is_set(switch):
        facts["lost_factor"] = layout.origins["second_factor"][0].label
    if values.is_set(secret):
        is_on = values.is_set(switch) or "second_factor" not in layout.origins
        if is_on and (usable := values.totp_secret(secret)):
            facts["totp_secret"] = usable
        else:
            facts["lost_factor"] = layout.origins["totp_secret"][0].label


def column_with_factor(row: Row, layout: Layout) -> str | None:
    """The column which says that the row's user has a second factor, if one does."""
    facts: Facts = {}
    _read_second_factor(_given(row, layout, Reading({}, [])), layout, facts)
    if has_factor(facts):
        return str(facts.get("lost_factor") or layout.origins["totp_secret"][0].label)
    signs = ((at, sign) for at, sign in layout.signs if sign in _FACTOR_SIGNS and at < len(row.cells))
    return next(
        (
            row.names[at]
            for at, sign in signs
            if _is_factor(sign, row.names[at], row.cells[at], layout, facts)
        ),
        None,
    )


def drop_misplaced_verification(row: Row, layout: Layout, usual: Layout, facts: Facts) -> None:
    """A file vouches for its usual column of email addresses, and not for another that the operator has chosen."""
    if (
        not (facts.get("email_verified") and "email" in facts)
        or layout.origins["email_verified"][0].is_mapped
    ):
        return
    vouched = _given(row, usual, Reading({}, [])).get("email")
    if isinstance(vouched, str) and not is_same_mailbox(vouched, mailbox_of(facts)):
        facts["email_verified"] = False
        _note(facts, "Not verified, because the file vouches for another email address of theirs")


def _note(facts: Facts, note: str) -> None:
    facts["notes"] = (*facts.get("notes", ()), note)
