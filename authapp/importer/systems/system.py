"""How another system's export is described: only by where it differs from the usual spellings."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from authapp.domain.text import MAX_ROLES, clean_roles
from authapp.errors import Refusal
from authapp.importer.rows import BadRow, Row

# A row's cells, by their names less case, spaces and punctuation.
Cells = Mapping[str, Any]


class Computed:
    """A value that `make` works out from the cells of `columns`, of which the first has to be in the file."""

    def __init__(self, make: Callable[..., object], *columns: str) -> None:
        self.make, self.columns = make, columns


@dataclass(frozen=True, slots=True)
class Incomplete:
    """What a `make` returns when something did not come along. Users with the same note are counted."""

    value: object
    note: str


@dataclass(frozen=True, slots=True)
class Skipped:
    """A row that is not a user."""

    what: str


Adapter = Callable[[Row], Row | BadRow | Skipped]


@dataclass(frozen=True, slots=True, eq=False)
class System:
    name: str
    recognises: Callable[[Cells], bool]
    # For each of our columns, where to look, in order. These take the place of the usual spellings.
    columns: Mapping[str, Sequence[str | Computed]] = field(default_factory=dict)
    # What its export does not hold.
    caveat: str = ""
    # Why it is not enough alone, if the bans are in another file.
    other_half: str = ""
    # Whether its TOTP secrets count only for users whose second factor another file turns on.
    is_switch_elsewhere: bool = False
    # Makes the function that rewrites each row first. One serves a whole import, so it can remember earlier rows.
    adapter: Callable[[], Adapter] | None = None
    # Columns whose nested values only a `make` reads.
    opaque: Sequence[str] = ()
    # Whether rows that add to a user, by id, stand among the users.
    has_side_rows: bool = False
    # For a CSV file with no header: the columns' names, if these are the values of one of its rows.
    header_for: Callable[[Sequence[str]], tuple[str, ...] | None] | None = None


UNKNOWN = System("", lambda _: False)


def having(*shapes: str) -> Callable[[Cells], bool]:
    """Recognises a row that has all the columns of any one shape."""
    wanted = [{*shape.replace("_", "").lower().split()} for shape in shapes]
    return lambda cells: any(names <= cells.keys() for names in wanted)


def usable_roles(names: Iterable[object]) -> list[str] | Incomplete:
    """For a system whose names are freer than ours. A space becomes a hyphen."""
    roles: list[str] = []
    wanted = [name and "-".join(str(name).split()) for name in names]
    for name in filter(None, wanted):
        try:
            roles += clean_roles([str(name)])
        except Refusal:
            continue
    if len(roles) == len(wanted) <= MAX_ROLES:
        return roles
    return Incomplete(
        roles[:MAX_ROLES], "Without a role that the file does not name, or that cannot be one here"
    )
