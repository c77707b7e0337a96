"""Import users from other systems' files and tables, and export them.

An import checks every file before it adds anyone. `checking.py` runs the first five steps, which write nothing.

1. `csv_rows.py` or `json_rows.py` cuts a file into rows (`rows.py`), or `table_rows.py` reads a table's.
2. `reading.py` finds which of `systems.py` wrote them, and `columns.py` which column means what.
3. `facts.py` turns each row into facts about a user. It reads cells with `values.py` and `dates.py`, and looks in the
   unread columns for `warning_signs.py` of a ban, a second factor or a password that would be lost.
4. `staging.py` keeps the facts on disk and sorts them by user, and `joining.py` makes one user of each one's rows.
5. `existing.py` leaves out those who have an account already, and `username_clashes.py` keeps usernames unique.
6. If nothing speaks against it, `adding.py` inserts the rest, and takes them out again if that fails.

`writing.py` is the export.
"""

from dataclasses import dataclass
from typing import Literal

DateOrder = Literal["dmy", "mdy"]


@dataclass(frozen=True, slots=True, repr=False)
class Options:
    """What the operator has said, in the options of `authapp users import`."""

    # Pairs of our column and theirs, and those of theirs to leave unread.
    mapped: tuple[tuple[str, str], ...] = ()
    ignored: tuple[str, ...] = ()
    encoding: str | None = None
    date_order: DateOrder | None = None
    firebase_hash_config: str | None = None
    # An empty one says that the hashes were made without it.
    flask_security_salt: str | None = None
    # An email address and its password, to try against the files.
    trial: tuple[str, str] | None = None
    allow_no_passwords: bool = False
    allow_lost_second_factors: bool = False
    allow_lost_bans: bool = False
    lift_locks: bool = False
