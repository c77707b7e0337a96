"""Work out which column of a file means what: from the operator's word, the file's system, or its usual spellings."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

from authapp.importer import values
from authapp.importer.rows import BadRow, Row, plain_name
from authapp.importer.warning_signs import Sign, sign_of

_DISABLED = "disabled banned blocked locked lockedout suspended deactivated deleted"
# Each of our columns, with its spellings in order of preference, less case, spaces and punctuation.
_SPELLINGS = {
    "email": "email emailaddress mail useremail primaryemail primaryemailaddress",
    "password_hash": "passwordhash hashedpassword encryptedpassword passworddigest password userpass "
    "userpassword cryptedpassword pwhash pwdhash passhash passwd",
    "username": "username userlogin loginname",
    "name": "name fullname displayname",
    "first_name": "firstname givenname",
    "last_name": "lastname familyname surname",
    "roles": "roles role",
    "admin": "admin isadmin issuperuser",
    "is_active": "isactive active enabled isenabled",
    "disabled": " ".join(f"{word} is{word} {word}at {word}on" for word in _DISABLED.split()),
    "banned_until": "banneduntil blockeduntil lockeduntil suspendeduntil lockoutend lockoutenddateutc",
    "ban_expires": "banexpires banexpiresat",
    "account_expires": "accountexpires accountexpiresat accountexpiry accountexpirationdate",
    "email_verified": "emailverified isverified verified emailconfirmed isemailverified isemailconfirmed "
    "emailverifiedat emailconfirmedat confirmedat verifiedat confirmed isconfirmed",
    "email_unproven": "emailunproven",
    "email_contested": "emailcontested",
    "created_at": "createdat created datejoined userregistered createdon datecreated createddate registeredat",
    "external_id": "externalid userid id uid uuid",
    "claims": "claims",
    "totp_secret": "totpsecret otpsecret mfasecret twofactorsecret totpkey otpsecretkey",
    "second_factor": "secondfactor twofactorenabled mfaenabled totpenabled otpenabled totpconfirmed "
    "totpverified otpconfirmed mfaconfirmed twofactorconfirmed",
}
OURS = tuple(_SPELLINGS)
# Of these, every spelling in a file counts. Of the others, the first.
ADD_UP = ("admin", "disabled", "banned_until")
_GIVEN_ONCE = ("email", "password_hash", "name", "roles", "is_active", "email_verified", "created_at")
# Active Directory's bits for a disabled and a locked account.
_SHUT_OUT_BITS = 0x2 | 0x10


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
    """What an adapter returns for a row that is not a user."""

    what: str


@dataclass(frozen=True, slots=True, eq=False)
class System:
    """Another system's export, described only by where it differs from the usual spellings."""

    name: str
    # It is given a row's cells, by their plain names.
    recognises: Callable[[Mapping[str, Any]], bool]
    # For each of our columns, where to look, in order. These take the place of the usual spellings.
    columns: Mapping[str, Sequence[str | Computed]] = field(default_factory=dict)
    # What to tell the operator of what its export does not hold.
    caveat: str = ""
    # Why it is not enough alone, if the bans are in another file.
    other_half: str = ""
    # Whether its TOTP secrets count only for users whose second factor another file turns on.
    is_switch_elsewhere: bool = False
    # Makes the function that rewrites each row first. One serves a whole import, so it can remember earlier rows.
    adapter: Callable[[], Callable[[Row], Row | BadRow | Skipped]] | None = None
    # Columns whose nested values only a `make` reads.
    opaque: Sequence[str] = ()
    # Whether rows that add to a user, by id, stand among the users.
    has_side_rows: bool = False
    # For a CSV file with no header: the columns' names, if these are the values of one of its rows.
    header_for: Callable[[Sequence[str]], tuple[str, ...] | None] | None = None


UNKNOWN = System("", lambda _: False)
_ACCOUNT_CONTROL = Computed(
    lambda cell: bool(int(values.word(cell) or "0") & _SHUT_OUT_BITS), "userAccountControl"
)


class Choices(NamedTuple):
    """What the operator said of the columns: pairs of ours and theirs, and those of theirs to leave unread."""

    mapped: tuple[tuple[str, str], ...] = ()
    ignored: tuple[str, ...] = ()
    # The setting USERNAMES. Without it, only our own export and --column bring usernames.
    usernames: bool = False


@dataclass(frozen=True, slots=True)
class ColumnSource:
    """The position from which one of our columns is read. A computed one may use `others`, or find them missing."""

    label: str
    at: int
    others: tuple[int | None, ...] = ()
    make: Callable[..., object] | None = None
    is_mapped: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class Layout:
    """How the rows with one list of column names are read."""

    origins: dict[str, list[ColumnSource]]
    unread: list[str]
    # The unread columns that the operator has not said to ignore.
    unheeded: list[str]
    # The positions of those whose names suggest that they matter.
    signs: list[tuple[int, Sign]]
    problem: str | None
    # The positions of the bans that `ban_expires` ends.
    expiring: list[int]
    # The positions of the columns that tell of a lock, each with whether its date is the lock's end.
    locks: list[tuple[int, bool]]


@functools.lru_cache(1024)
def layout_of(names: tuple[str, ...], system: System = UNKNOWN, choices: Choices = Choices()) -> Layout:  # noqa: B008
    ignored = {plain_name(name) for name in choices.ignored}
    plain = ["" if ignored & {*map(plain_name, _paths_to(name))} else plain_name(name) for name in names]
    origins = _origins(names, plain, system, choices)
    positions = (at for each in origins.values() for origin in each for at in (origin.at, *origin.others))
    read = {names[at] for at in positions if at is not None}
    around = {path for name in read for path in _paths_to(name)}
    left = {at: name for at, name in enumerate(names) if name not in around and not read & {*_paths_to(name)}}
    # Of a value that is unread as a whole, the parts go unnamed.
    whole = {*left.values()}
    return Layout(
        origins,
        unread=[name for name in left.values() if plain_name(name) and not whole & {*_paths_to(name)[:-1]}],
        unheeded=[name for at, name in left.items() if plain[at]],
        signs=[(at, sign) for at, name in left.items() if plain[at] and (sign := sign_of(name))],
        problem=_given_twice(names, plain, origins),
        expiring=_expiring(origins.get("disabled", [])),
        locks=[
            (origin.at, ours == "banned_until")
            for ours in ("disabled", "banned_until")
            for origin in origins.get(ours, ())
            if re.search("(?<!b)lock", origin.label.lower())
        ],
    )


def _origins(
    names: Sequence[str], plain: list[str], system: System, choices: Choices
) -> dict[str, list[ColumnSource]]:
    origins: dict[str, list[ColumnSource]] = {}
    free = plain.copy()
    for ours, theirs in choices.mapped:
        if (wanted := plain_name(theirs)) in plain:
            at = names.index(theirs) if theirs in names else plain.index(wanted)
            origins.setdefault(ours, []).append(ColumnSource(names[at], at, is_mapped=True))
            # A username that also serves as a name, or as an id, is a username still.
            free[at] = wanted if wanted in _SPELLINGS["username"].split() else ""
    # A first name that the operator has chosen displaces the file's whole name, which would otherwise win.
    settled = {*origins, *(["name"] if "first_name" in origins else [])} - {*ADD_UP}
    for ours, spellings in _SPELLINGS.items():
        usual = [
            name for name in spellings.split() if name in free and (choices.usernames or ours != "username")
        ]
        sources = [*system.columns.get(ours, usual if ours in ADD_UP else usual[:1])]
        sources += [_ACCOUNT_CONTROL] if ours == "disabled" else []
        for source in sources:
            if ours not in settled and (origin := _origin(source, names, free)):
                origins.setdefault(ours, []).append(origin)
    return origins


def _origin(source: str | Computed, names: Sequence[str], free: list[str]) -> ColumnSource | None:
    columns, make = ((source,), None) if isinstance(source, str) else (source.columns, source.make)
    at, *others = (free.index(name) if name in free else None for name in map(plain_name, columns))
    label = " and ".join(names[each] for each in (at, *others) if each is not None)
    return None if at is None else ColumnSource(label, at, tuple(others), make)


def _paths_to(name: str) -> list[str]:
    """The paths that lead to a nested value. For a.b.c, these are a, a.b and a.b.c."""
    return list(accumulate(name.split("."), "{}.{}".format))


def _given_twice(
    names: Sequence[str], plain: list[str], origins: dict[str, list[ColumnSource]]
) -> str | None:
    outermost = [each for name, each in zip(names, plain, strict=True) if "." not in name]
    for ours, (origin, *_) in origins.items():
        if ours in _GIVEN_ONCE and outermost.count(plain[origin.at]) > 1:
            return f"{ours} is given twice. Remove one."
    return None


def _expiring(origins: list[ColumnSource]) -> list[int]:
    """The positions of the bans that an expiry ends. It does not end a deletion or a lock beside them."""
    bans = [each for each in origins if "ban" in each.label.lower()]
    if not bans and len(origins) == 1 and not re.search("del|remov|deactiv", origins[0].label.lower()):
        bans = origins
    return [each.at for each in bans if not each.make]
