"""Rows and users that have been read but not yet imported. They wait on disk, so that memory stays flat."""

import itertools
import marshal
import sqlite3
from collections.abc import Iterator
from typing import Literal, NamedTuple

from authapp.domain.email_addresses import folded
from authapp.importer.facts import Facts, Reading, has_factor
from authapp.importer.rows import Line

# Where a row stands: the number of its file, and its line.
Place = tuple[int, Line]
UsernameForm = Literal["username_key", "skeleton"]

_BUFFERED = 2000
_PARTS = "SELECT email, file, line, facts, has_factor FROM parts"
# It reads only what this process wrote, to a file that no other can open.
_loaded = marshal.loads


class Part(NamedTuple):
    """What one row says of a user. A bad row has no facts, but may still tell of a second factor."""

    file: int
    line: Line
    facts: Facts | None
    has_factor: bool

    @property
    def place(self) -> Place:
        return self.file, self.line


class Staging:
    """A temporary SQLite database. Rows go in with `add`, and come out with `by_user` after `match_ids`."""

    def __init__(self) -> None:
        # With no name, SQLite uses a private file that it unlinks at once: no crash leaves hashes behind.
        self._database = sqlite3.connect("")
        # No index, since one sort at the end is far quicker than keeping an order.
        self._database.execute(
            "CREATE TABLE parts (email TEXT, external_id TEXT, file, line, facts, has_factor, is_user, "
            "username_key, skeleton)"
        )
        self._database.execute("CREATE TABLE batches (users)")
        self._buffer: list[tuple[object, ...]] = []

    def add(self, place: Place, reading: Reading) -> None:
        facts, old_id = reading.facts, reading.facts.get("external_id")
        email = folded(facts["email"]) if "email" in facts else None
        kept = marshal.dumps(None if reading.problems else facts)
        username = facts.get("username_key"), facts.get("skeleton")
        self._buffer.append((email, old_id, *place, kept, has_factor(facts), reading.is_user, *username))
        if len(self._buffer) >= _BUFFERED:
            self._flush()

    def match_ids(self) -> Iterator[Part]:
        """Give each row that has only an id to the one user who has it, and yield the rows that are left."""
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
        yield from map(_part, self._database.execute(f"{_PARTS} WHERE email IS NULL"))

    def count_ownerless_factors(self) -> int:
        """Count the second factors that `match_ids` left over, but for those of users who have no email address."""
        query = """SELECT count(*) FROM parts WHERE email IS NULL AND has_factor AND external_id NOT IN
            (SELECT external_id FROM parts WHERE email IS NULL AND is_user)"""
        return int(self._database.execute(query).fetchone()[0])

    def shared_ids(self) -> dict[str, str]:
        """Each id that several users have, and the folded email address of the first."""
        query = """SELECT external_id, email, min(rowid) FROM parts WHERE external_id IS NOT NULL AND email IS NOT NULL
            GROUP BY external_id HAVING count(DISTINCT email) > 1"""
        return {external_id: email for external_id, email, _ in self._database.execute(query)}

    def shared_usernames(self, form: UsernameForm) -> dict[str, tuple[str | None, Place]]:
        """Each username that several users have in this form, with the folded email address and place of the first.

        A bad row counts, so that its user gets their username once it is mended.
        """
        query = f"""SELECT {form}, email, file, line, min(rowid) FROM parts WHERE {form} IS NOT NULL
            GROUP BY {form} HAVING count(DISTINCT coalesce(email, rowid)) > 1"""  # noqa: S608
        return {row[0]: (row[1], row[2:4]) for row in self._database.execute(query)}

    def by_user(self) -> Iterator[list[Part]]:
        """Each user's rows, sorted by email address, so that two imports at once cannot deadlock."""
        query = f"{_PARTS} WHERE email IS NOT NULL ORDER BY email, rowid"
        for _, rows in itertools.groupby(self._database.execute(query), lambda row: row[0]):
            yield [_part(row) for row in rows]

    def keep(self, users: list[Facts]) -> None:
        """Set aside a batch of users who are ready to be added."""
        self._database.execute("INSERT INTO batches VALUES (?)", [marshal.dumps(users)])

    def kept(self) -> Iterator[list[Facts]]:
        return (_loaded(row[0]) for row in self._database.execute("SELECT users FROM batches ORDER BY rowid"))

    def close(self) -> None:
        self._database.close()

    def _flush(self) -> None:
        self._database.executemany("INSERT INTO parts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", self._buffer)
        self._buffer.clear()


def _part(row: tuple[object, int, Line, bytes, int]) -> Part:
    return Part(row[1], row[2], _loaded(row[3]), bool(row[4]))
