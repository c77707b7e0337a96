"""Users that have been read but not yet imported. They wait on disk, so that memory stays flat.

Make one user of the rows that are about them. Where rows disagree, the more careful one counts.
"""

import itertools
import marshal
import sqlite3
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from authapp.domain.email_addresses import folded, is_same_mailbox
from authapp.domain.text import MAX_ROLES
from authapp.importer.fields import Facts, Reading, has_factor, mailbox_of

_BUFFERED = 2000


class Part(NamedTuple):
    """What one row says of a user. A bad row has no facts, but may still tell of a second factor."""

    file: int
    line: int
    facts: Facts | None
    has_factor: bool


class Staging:
    def __init__(self) -> None:
        # With no name, SQLite uses a private file that it unlinks at once: no crash leaves hashes behind.
        self._database = sqlite3.connect("")
        # No index, since one sort at the end is far quicker than keeping an order.
        self._database.execute(
            "CREATE TABLE parts (email TEXT, external_id TEXT, file, line, facts, has_factor, is_user)"
        )
        self._database.execute("CREATE TABLE batches (users)")
        self._buffer: list[tuple[object, ...]] = []

    def add(self, file: int, line: int, reading: Reading) -> None:
        facts = reading.facts
        email = folded(facts["email"]) if "email" in facts else None
        kept = marshal.dumps(None if reading.problems else facts)
        self._buffer.append(
            (email, facts.get("external_id"), file, line, kept, has_factor(facts), reading.is_user)
        )
        if len(self._buffer) >= _BUFFERED:
            self._flush()

    def match_ids(self) -> Iterator[Part]:
        """Gives the rows that have only an id to the one user who has it, and yields those that are left."""
        self._flush()
        if not self._database.execute("SELECT 1 FROM parts WHERE email IS NULL LIMIT 1").fetchone():
            return
        self._database.executescript("""
            CREATE TABLE owners (external_id TEXT PRIMARY KEY, email) WITHOUT ROWID;
            INSERT INTO owners SELECT external_id, min(email) FROM parts WHERE external_id IS NOT NULL
                GROUP BY external_id HAVING min(email) = max(email);
            UPDATE parts SET email = (SELECT email FROM owners WHERE external_id = parts.external_id)
                WHERE email IS NULL;
        """)
        yield from map(
            _part,
            self._database.execute("SELECT 0, file, line, facts, has_factor FROM parts WHERE email IS NULL"),
        )

    def count_ownerless_factors(self) -> int:
        """After `match_ids`. Less those whose id is that of a user who is left out for want of an email address."""
        query = """SELECT count(*) FROM parts WHERE email IS NULL AND has_factor AND external_id NOT IN
            (SELECT external_id FROM parts WHERE email IS NULL AND is_user)"""
        return int(self._database.execute(query).fetchone()[0])

    def shared_ids(self) -> dict[str, str]:
        """Each id that several users have, and the folded email address of the first."""
        query = """SELECT external_id, email, min(rowid) FROM parts WHERE external_id IS NOT NULL AND email IS NOT NULL
            GROUP BY external_id HAVING count(DISTINCT email) > 1"""
        return {external_id: email for external_id, email, _ in self._database.execute(query)}

    def by_user(self) -> Iterator[list[Part]]:
        """By email address: in one order, two imports at once cannot deadlock."""
        query = "SELECT email, file, line, facts, has_factor FROM parts WHERE email IS NOT NULL ORDER BY email, rowid"
        for _, rows in itertools.groupby(self._database.execute(query), lambda row: row[0]):
            yield [_part(row) for row in rows]

    def keep(self, users: list[Facts]) -> None:
        self._database.execute("INSERT INTO batches VALUES (?)", [marshal.dumps(users)])

    def kept(self) -> Iterator[list[Facts]]:
        return (
            _loaded(users) for (users,) in self._database.execute("SELECT users FROM batches ORDER BY rowid")
        )

    def close(self) -> None:
        self._database.close()

    def _flush(self) -> None:
        self._database.executemany("INSERT INTO parts VALUES (?, ?, ?, ?, ?, ?, ?)", self._buffer)
        self._buffer.clear()


# It reads only what this process wrote, to a file that no other can open.
_loaded = marshal.loads


def _part(row: tuple[object, int, int, bytes, int]) -> Part:
    return Part(row[1], row[2], _loaded(row[3]), bool(row[4]))


# Rows that differ in one of these are about two accounts, or one of them is out of date.
_MUST_AGREE = ("password_hash", "external_id", "claims")


class Problem(NamedTuple):
    file: int
    line: int
    text: str


def joined(parts: Sequence[Part], file_names: Sequence[str]) -> tuple[Facts | None, list[Problem]]:
    """No user if another file's row about them is bad, since that may be the row that shuts them out."""
    if len(parts) == 1:
        return parts[0].facts, []
    user: Facts = {}
    problems: list[Problem] = []
    firsts: dict[int, Part] = {}
    is_whole = all(part.facts or _has_good_row(parts, part.file) for part in parts)
    for part in parts:
        if not (facts := part.facts):
            continue
        first = firsts.setdefault(part.file, part) if "email" in facts else part
        if first is not part and _essence(first.facts or {}) != _essence(facts):
            problems.append(
                Problem(
                    part.file, part.line, f"{facts['email']} is also on line {first.line}, with other values."
                )
            )
            if facts.get("is_active") is False:
                user["is_active"] = False
        elif first is not part:
            continue
        elif "email" in user and "email" in facts and mailbox_of(user) != mailbox_of(facts):
            elsewhere = f"{file_names[parts[0].file]}, line {parts[0].line}"
            problem = f"The email address in {elsewhere} looks like this one, but may be someone else's."
            problems.append(Problem(part.file, part.line, f"{problem} Spell them alike, or remove one."))
            is_whole = False
        elif column := next((each for each in _MUST_AGREE if _differ(user, facts, each)), None):
            elsewhere = f"{file_names[parts[0].file]}, line {parts[0].line}"
            problems.append(Problem(part.file, part.line, f"This user has another {column} in {elsewhere}."))
            is_whole = False
        else:
            _add(user, facts)
    if any(part.has_factor for part in parts) and not has_factor(user):
        user["lost_factor"] = "a bad row"
    if secret := user.pop("secret_if_on", None):
        if "lost_factor" in user:
            user.setdefault("totp_secret", secret)
        elif "factor_is_off" not in user:
            user["lost_factor"] = "AuthenticatorKey"
    if len(user.get("roles", ())) > MAX_ROLES:
        return None, [
            *problems,
            Problem(parts[0].file, parts[0].line, f"roles: A user has at most {MAX_ROLES} roles."),
        ]
    return (user if is_whole and "email" in user else None), problems


def by_mailbox(parts: Sequence[Part]) -> list[list[Part]]:
    """For rows of our own export, in which email addresses that only look alike are accounts of their own."""
    groups: dict[str, list[Part]] = {}
    for part in parts:
        groups.setdefault(mailbox_of(part.facts) if part.facts else "", []).append(part)
    return [list(parts)] if "" in groups else list(groups.values())


def settle_email(user: Facts, *, is_our_export: bool) -> None:
    """A file's word verifies only the mailbox that it names, so a verified email address is never tidied."""
    if not (mailbox := user.pop("mailbox", None)):
        return
    if (is_our_export or user.get("email_verified")) and is_same_mailbox(mailbox, mailbox):
        user["email"], note = mailbox, "With unusual characters in their email address, which are kept"
    else:
        user["email_verified"], note = False, "With an email address that was tidied, and is not verified"
    user["notes"] = (*user.get("notes", ()), note)


def _essence(facts: Facts) -> Facts:
    """What a repeated row has to repeat. A row number that was taken for the old id need not be the same."""
    aside: tuple[str, ...] = (
        ("notes",) if facts.get("id_is_named") else ("notes", "external_id", "id_is_named")
    )
    aside += ("factor_is_off",) if facts.get("email_verified") else ("factor_is_off", "mailbox")
    said = {column: value for column, value in facts.items() if value and column not in aside}
    return said | {"is_active": facts.get("is_active", True)}


def _has_good_row(parts: Sequence[Part], file: int) -> bool:
    return any(part.file == file and part.facts and "email" in part.facts for part in parts)


def _differ(user: Facts, facts: Facts, column: str) -> bool:
    return column in user and column in facts and user[column] != facts[column]


def _add(user: Facts, facts: Facts) -> None:
    if _differ(user, facts, "totp_secret"):
        facts = facts | {"notes": (*facts.get("notes", ()), "With only one of their authenticator apps")}
    for column, value in facts.items():
        if column not in user:
            user[column] = value
        elif column in ("is_active", "email_verified"):
            user[column] &= value
        elif column in ("roles", "notes"):
            user[column] = tuple(sorted({*user[column], *value}))
