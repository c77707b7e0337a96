"""Turn a row into facts about a user. No ban or second factor in it is dropped without a word."""

import re
import shlex
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from authapp.domain import users
from authapp.domain.email_addresses import is_same_mailbox
from authapp.domain.passwords import foreign
from authapp.domain.passwords.hashing import PasswordHasher
from authapp.domain.text import clean_external_id
from authapp.domain.usernames import spelling
from authapp.errors import AuthappError, Refusal
from authapp.importer import Options, dates, values, warning_signs
from authapp.importer.columns import ADD_UP, ColumnSource, Incomplete, Layout
from authapp.importer.rows import Row, from_json
from authapp.importer.warning_signs import FACTOR_KIND, FACTOR_SIGNS, Sign
from authapp.infra.vault import Vault

# What is known of a user, by our columns' names, with no entry for what no row says. Beside those:
#   notes            remarks, which the report counts
#   mailbox          the email address as the row names it, where `email` has been tidied into another
#   id_is_named      whether the external id was asked for or is a table's, and not a file's column such as `id`
#   lost_factor      the column that tells of a second factor, which is lost unless there is a `totp_secret`
#   factor_is_off    the row says that the second factor is off
#   secret_if_on     a TOTP secret that counts only if another file turns it on
#   unread_password  an unread column that may hold the hash; `unread_salt` likewise
#   username_key     with `skeleton`, the forms in which the username is compared
#   lost_username    why the row's username cannot come along
#   place, id        where the user's first row stands, and the id that they get here
#   has_twin         another user of our own export has an email address that looks the same
Facts = dict[str, Any]

# For each keyed scheme: the option that gives its secret, and what to say if that is missing.
_SECRET_OPTIONS = {
    foreign.FIREBASE: (
        "--firebase-hash-config",
        "Firebase's, and need the project's password hash parameters",
    ),
    foreign.FLASK_SECURITY: (
        "--flask-security-salt-file",
        "Flask-Security's, and need the app's SECURITY_PASSWORD_SALT",
    ),
}
# Empty, or what Django stores for a user without a password.
_NO_PASSWORD = re.compile("(!([A-Za-z0-9]{40})?)?")
_OUR_CODE_FORMAT = re.compile(r"(?:6|30)(?:\.0+)?|30s|(?:hmac.?)?sha.?1")
_OTHER_FACTOR = re.compile("sms|phone|mail|webauthn|fido|u2f|yubi|duo|authy", re.IGNORECASE)
# Active Directory counts tenths of a microsecond since 1601.
_TICKS_PER_SECOND, _SECONDS_BEFORE_1970 = 10**7, 11_644_473_600
_LOCKED = "Shut out for good by a lock that the old system may have lifted after a time (see --lift-locks)"
_DAY = 86400


def add_note(facts: Facts, note: str) -> None:
    facts["notes"] = (*facts.get("notes", ()), note)


def mailbox_of(facts: Facts) -> str:
    return str(facts.get("mailbox", facts["email"]))


def has_factor(facts: Facts) -> bool:
    return "totp_secret" in facts or "lost_factor" in facts


class Reading:
    """A row under one layout, with the facts and the problems that have been found in it."""

    def __init__(self, row: Row, layout: Layout, *, is_user: bool = True) -> None:
        """Find each of our columns in the row. With `is_user` false, the row only adds to the user with its id."""
        self.row, self.layout, self.is_user = row, layout, is_user
        self.facts: Facts = {}
        self.problems = [layout.problem] if layout.problem else []
        # For each of our columns, the first cell with a value, or a list of them where they add up.
        self.given: dict[str, Any] = {}
        for column, origins in layout.origins.items():
            for origin in origins:
                cell = self._computed(column, origin, origin.make) if origin.make else row.cells[origin.at]
                if cell is None or cell == "":
                    continue
                if column not in ADD_UP:
                    self.given[column] = cell
                    break
                self.given.setdefault(column, []).append(cell)

    def label(self, column: str) -> str:
        """The file's name for one of our columns."""
        return self.layout.origins[column][0].label

    def _computed(self, column: str, origin: ColumnSource, make: Callable[..., object]) -> object:
        try:
            made = make(*(None if at is None else self.row.cells[at] for at in (origin.at, *origin.others)))
        except Refusal as refusal:
            self.problems.append(f"{column}: {refusal}")
        # Not the error's own words, which may hold the value.
        except (ValueError, LookupError, TypeError, AttributeError):
            self.problems.append(f"{column}: {origin.label} is not as that system writes it.")
        else:
            if not isinstance(made, Incomplete):
                return made
            add_note(self.facts, made.note)
            return made.value
        return None


class FactReader:
    """Reads the rows of one import. `vault` seals the old system's secrets, which keyed hashes carry."""

    def __init__(self, passwords: PasswordHasher, vault: Vault, options: Options, now: float) -> None:
        self._passwords, self._options, self._now = passwords, options, now
        secrets = {
            foreign.FIREBASE: options.firebase_hash_config,
            foreign.FLASK_SECURITY: options.flask_security_salt,
        }
        self._sealed = {scheme: it and vault.seal(it) for scheme, it in secrets.items() if it is not None}
        # By scheme, the options whose secret no hash has needed so far.
        self.unused_secrets = {scheme: _SECRET_OPTIONS[scheme][0] for scheme in self._sealed}
        self._readers: dict[str, Callable[[Any], Any]] = {
            "email": values.email,
            "password_hash": self._password_hash,
            "name": values.name,
            "roles": values.roles,
            "is_active": values.boolean,
            "email_verified": self._is_verified,
            "email_unproven": lambda cell: values.boolean(cell) or None,
            "email_contested": lambda cell: values.boolean(cell) or None,
            "created_at": self._created_at,
            "claims": lambda cell: users.claims_as_json(users.clean_claims(from_json(cell))),
        }

    def read(self, row: Row, layout: Layout, *, is_user: bool, needs_id: bool) -> Reading:
        row, is_locked = self._without_short_locks(row, layout)
        reading = Reading(row, layout, is_user=is_user)
        self._read_profile(reading)
        _read_external_id(reading, needs_id)
        _read_username(reading)
        self._read_bans(reading)
        self._read_expiry(reading)
        _read_second_factor(reading)
        for at, sign in layout.signs:
            if values.word(row.cells[at]):
                self._heed(sign, row.names[at], row.cells[at], reading)
        if is_locked and reading.facts.get("is_active", True):
            is_lifted = reading.facts["is_active"] = self._options.lift_locks
            add_note(reading.facts, "Let in, though the old system had locked them" if is_lifted else _LOCKED)
        return reading

    def _read_profile(self, reading: Reading) -> None:
        """Read the columns that stand for a field of the account."""
        given, facts = reading.given, reading.facts
        if parts := [given[key] for key in ("first_name", "last_name") if key in given]:
            given.setdefault("name", parts)
        if "claims" in given and not isinstance(given["claims"], tuple) and "{" not in str(given["claims"]):
            # The word has other meanings, and such a column is no reason to refuse a user.
            del given["claims"]
            add_note(facts, "Without their claims, which are not a JSON object")
        if reading.is_user:
            given.setdefault("email", None)
        if "is_active" in given and reading.layout.origins["is_active"][0].is_mapped:
            given["is_active"] = warning_signs.as_is_active(given["is_active"])
        for column, read in self._readers.items():
            try:
                if column in given and (value := read(given[column])) is not None:
                    facts[column] = value
            except (Refusal, ValueError) as error:
                reading.problems.append(f"{column}: {error}")
        if "email" in facts and (mailbox := values.other_mailbox(given["email"], facts["email"])):
            facts["mailbox"] = mailbox
        if any(map(values.is_true, given.get("admin", ()))):
            facts["roles"] = tuple(sorted({*facts.get("roles", ()), users.ADMIN_ROLE}))

    def _password_hash(self, cell: object) -> str | None:
        """The hash to store. A missing secret stops the import, since skipping rows would not help."""
        if _NO_PASSWORD.fullmatch(text := values.text(cell)):
            return None
        self._passwords.refuse_if_unusable(text)
        if not text.startswith(foreign.KEYED_SCHEMES):
            return text
        scheme = text[: text.index("$") + 1]
        if (sealed := self._sealed.get(scheme)) is None:
            option, whose = _SECRET_OPTIONS[scheme]
            raise AuthappError(f"The password hashes are {whose}. Nothing was imported. Add {option} FILE.")
        self.unused_secrets.pop(scheme, None)
        return text + foreign.BEFORE_SEALED + sealed if sealed else text.removeprefix(scheme)

    def _is_verified(self, cell: object) -> bool | None:
        """Read a boolean, or the date of verification that many systems keep instead."""
        if isinstance(cell, str) and len(cell) > 4:
            if not values.word(cell):
                return False
            with suppress(ValueError):
                return dates.latest_reading(cell, self._options.date_order) > 0
        return values.boolean(cell)

    def _created_at(self, cell: object) -> float | None:
        text, order = values.text(cell), self._options.date_order
        if not text or text.startswith("0000-00-00"):
            return None
        try:
            # A day's allowance, for a local time that names no zone.
            if (moment := dates.parse(text, order)) <= self._now + _DAY:
                return moment
            advice = "reads as a date in the future. Write it like 2024-03-31T14:30:00Z."
        except dates.AmbiguousDate:
            advice = "could be more than one date. Add --date-order dmy or --date-order mdy."
        except ValueError:
            in_order = f" in the order {order}" if order else ""
            advice = f"is not a date{in_order} since 1970. Write it like 2024-03-31T14:30:00Z."
        raise ValueError(f"{values.shown(text)} {advice}")

    def _has_passed(self, cell: object, *, within: float = 0) -> bool:
        """Whether the cell is a date no later than `within` seconds from now. "infinity", or any other text, is not."""
        try:
            return dates.latest_reading(str(cell), self._options.date_order) <= self._now + within
        except ValueError:
            return re.match(r"1[0-9]{3}-|-infinity", str(cell)) is not None

    def _without_short_locks(self, row: Row, layout: Layout) -> tuple[Row, bool]:
        """The row less the locks that wrong passwords may have caused, and whether one of those still stands.

        A lock with no date, or with one that is far off, is how some systems ban.
        """
        is_locked = False
        for at, is_end in layout.locks:
            cell, has_expiry = row.cells[at], at in layout.expiring and "ban_expires" in layout.origins
            if values.is_set(cell) and not has_expiry and self._has_passed(cell, within=_DAY):
                is_locked |= not (is_end and self._has_passed(cell))
                row = Row(row.line, row.names, [*row.cells[:at], None, *row.cells[at + 1 :]])
        return row, is_locked

    def _read_bans(self, reading: Reading) -> None:
        """Shut the user out for any ban that has not ended."""
        given = reading.given
        bans = sum(map(values.says_shut_out, given.get("disabled", ())))
        ends = [cell for cell in given.get("banned_until", ()) if values.is_set(cell)]
        if bans and values.is_set(given.get("ban_expires")):
            expiring = sum(values.says_shut_out(reading.row.cells[at]) for at in reading.layout.expiring)
            if expiring:
                bans, ends = bans - expiring, [*ends, given["ban_expires"]]
        if bans or not all(map(self._has_passed, ends)):
            reading.facts["is_active"] = False
            if not bans:
                add_note(reading.facts, "Shut out for a time there, and here until you enable them")

    def _read_expiry(self, reading: Reading) -> None:
        if not (word := values.word(reading.given.get("account_expires"))):
            return
        if re.fullmatch("[0-9]{18}", word):
            word = str(int(word) // _TICKS_PER_SECOND - _SECONDS_BEFORE_1970)
        if values.is_true(word) or self._has_passed(word):
            reading.facts["is_active"] = False
        elif values.is_set(word) and word not in ("never", "infinity", "-1", str(2**63 - 1)):
            add_note(reading.facts, "With an account that was to expire there, and does not here")

    def _heed(self, sign: Sign, name: str, cell: object, reading: Reading) -> None:
        """Note what would be lost with a cell that holds something, in a column that is not read."""
        facts = reading.facts
        if sign in FACTOR_SIGNS:
            if _is_factor(sign, name, cell, reading):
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
        elif facts.get("is_active") is not False and self._may_be_ban(sign, name, cell, reading):
            theirs = shlex.quote(name[:60])
            reading.problems.append(
                f'"{name[:60]}" is not read, so this user could sign in. Add --column '
                f"{warning_signs.BAN_SIGNS[sign]}={theirs} to read it, or --ignore-column {theirs} if it is no ban."
            )

    def _may_be_ban(self, sign: Sign, name: str, cell: object, reading: Reading) -> bool:
        word, layout, is_known = values.word(cell), reading.layout, "is_active" in reading.facts
        if sign is Sign.BAN:
            return values.says_shut_out(cell)
        # The members of a JSON object are columns of their own.
        if isinstance(cell, tuple):
            return False
        if sign is Sign.BAN_IF_TRUE:
            return values.is_true(cell)
        if sign is Sign.BAN_REASON:
            # A reason often outlives its ban, so a column that tells of the ban itself counts for more.
            return values.is_set(cell) and not (
                is_known or layout.expiring or "banned_until" in layout.origins
            )
        if sign is Sign.BAN_UNTIL:
            return values.is_set(cell) and not self._has_passed(cell)
        if warning_signs.is_ban(word):
            return True
        if sign is Sign.PERMISSION:
            return values.is_false(word)
        if is_known or warning_signs.is_harmless(word):
            return False
        if sign is Sign.LABEL:
            return name.lower() == "state" and values.is_false(word)
        # WordPress has a user_status of 0 for everyone.
        return word[0] not in "{[" and not (word == "0" and name.lower() == "user_status")


def _read_external_id(reading: Reading, is_needed: bool) -> None:
    """Read the old id. One that nobody asked for is no reason to refuse a user."""
    if "external_id" not in reading.given:
        return
    origin = reading.layout.origins["external_id"][0]
    is_named = is_needed or origin.is_mapped or "external" in origin.label.lower()
    try:
        text = values.text(reading.given["external_id"])
        if external_id := clean_external_id(text if is_named else values.as_before_a_spreadsheet(text)):
            reading.facts.update(external_id=external_id, id_is_named=is_named)
    except (Refusal, ValueError) as error:
        if is_named:
            reading.problems.append(f"external_id: {error}")
        else:
            add_note(reading.facts, "Without their old id, which is damaged or is not one line of text")


def _read_username(reading: Reading) -> None:
    """Read the username. One that cannot be had here is no reason to refuse a user."""
    if "username" not in reading.given:
        return
    cell, facts = reading.given["username"], reading.facts
    try:
        if (text := values.text(cell)).lower() == facts.get("email"):
            add_note(
                facts, "With no username, since theirs was their email address, which still signs them in"
            )
        elif username := spelling.clean_imported_username(text):
            key, skeleton = spelling.key_of(username), spelling.skeleton_of(username)
            facts.update(username=username, username_key=key, skeleton=skeleton)
    except (Refusal, ValueError) as error:
        facts["lost_username"] = str(error)


def _read_second_factor(reading: Reading) -> None:
    """Take the TOTP secret unless the row says that it is off. One whose switch is empty counts as lost."""
    switch, secret, facts = (
        reading.given.get("second_factor"),
        reading.given.get("totp_secret"),
        reading.facts,
    )
    if switch is None and secret is None:
        return
    if values.is_false(switch):
        facts["factor_is_off"] = True
        return
    if values.is_set(switch):
        facts["lost_factor"] = reading.label("second_factor")
    if values.is_set(secret):
        is_on = values.is_set(switch) or "second_factor" not in reading.layout.origins
        if is_on and (usable := values.totp_secret(secret)):
            facts["totp_secret"] = usable
        else:
            facts["lost_factor"] = reading.label("totp_secret")


def _is_factor(sign: Sign, name: str, cell: object, reading: Reading) -> bool:
    """Whether a cell in an unread column tells of a second factor that is on."""
    if isinstance(cell, tuple) or not values.is_set(cell):
        return False
    if sign is Sign.KIND and not FACTOR_KIND.fullmatch(values.word(cell)):
        return False
    if sign is Sign.SECRET and not (values.totp_secret(cell) or str(cell).startswith("otpauth://")):
        return False
    if "factor_is_off" not in reading.facts or values.is_true(cell):
        return True
    # A switch that is off speaks for what its own factor has left behind, and not for another switch or factor.
    is_apps_switch = "otp" in reading.label("second_factor").lower()
    return is_apps_switch and bool(_OTHER_FACTOR.search(f"{name} {cell}" if sign is Sign.KIND else name))


def column_with_factor(row: Row, layout: Layout) -> str | None:
    """The column which says that the row's user has a second factor, if one does."""
    reading = Reading(row, layout)
    _read_second_factor(reading)
    if has_factor(reading.facts):
        return reading.facts.get("lost_factor") or reading.label("totp_secret")
    for at, sign in layout.signs:
        if sign in FACTOR_SIGNS and _is_factor(sign, row.names[at], row.cells[at], reading):
            return row.names[at]
    return None


def drop_misplaced_verification(row: Row, usual: Layout, reading: Reading) -> None:
    """Drop `email_verified` if the operator has chosen another column of email addresses than the one it is about."""
    facts, origins = reading.facts, reading.layout.origins
    if facts.get("email_verified") and "email" in facts and not origins["email_verified"][0].is_mapped:
        vouched = Reading(row, usual).given.get("email")
        if isinstance(vouched, str) and not is_same_mailbox(vouched, mailbox_of(facts)):
            facts["email_verified"] = False
            add_note(facts, "Not verified, because the file vouches for another email address of theirs")
