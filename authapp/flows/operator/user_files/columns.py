"""Which column of a file means what."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from authapp.flows.operator.user_files import statuses
from authapp.flows.operator.user_files.rows import plain_name
from authapp.flows.operator.user_files.systems.system import UNKNOWN, Computed, System
from authapp.flows.operator.user_files.warning_signs import Sign, sign_of

# Each of our columns, with its spellings in order of preference, less case, spaces and punctuation.
_SPELLINGS = {
    "email": "email emailaddress mail useremail primaryemail primaryemailaddress",
    "password_hash": "passwordhash hashedpassword encryptedpassword passworddigest password userpass "
    "userpassword cryptedpassword pwhash pwdhash passhash passwd",
    "name": "name fullname displayname",
    "first_name": "firstname givenname",
    "last_name": "lastname familyname surname",
    "roles": "roles role",
    "admin": "admin isadmin issuperuser",
    "is_active": "isactive active enabled isenabled",
    "disabled": " ".join(
        f"{word} is{word} {word}at {word}on"
        for word in (
            "disabled",
            "banned",
            "blocked",
            "locked",
            "lockedout",
            "suspended",
            "deactivated",
            "deleted",
        )
    ),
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
_ALSO = {"disabled": [Computed(statuses.is_disabled_in_directory, "userAccountControl")]}
_GIVEN_ONCE = ("email", "password_hash", "name", "roles", "is_active", "email_verified", "created_at")


@dataclass(frozen=True, slots=True)
class Choices:
    """What the operator said of the columns: pairs of ours and theirs, and those of theirs to leave unread."""

    mapped: tuple[tuple[str, str], ...] = ()
    ignored: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Origin:
    """Where one of our columns comes from. A position of -1 is a column that this row lacks."""

    label: str
    positions: tuple[int, ...]
    make: Callable[..., object] | None = None
    is_mapped: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class Layout:
    origins: dict[str, list[Origin]]
    unread: tuple[str, ...]
    # The unread columns whose names suggest that they matter.
    signs: tuple[tuple[int, Sign], ...]
    problem: str | None
    # The unread columns that the operator has not said to ignore.
    unheeded: tuple[str, ...]
    # The positions of the bans that `ban_expires` ends.
    expiring: tuple[int, ...]
    # The positions of the columns that tell of a lock, each with whether its date is the lock's end.
    locks: tuple[tuple[int, bool], ...]


@functools.lru_cache(1024)
def layout_of(names: tuple[str, ...], system: System = UNKNOWN, choices: Choices = Choices()) -> Layout:
    ignored = {plain_name(name) for name in choices.ignored}
    plain = ["" if ignored & {*map(plain_name, _paths_to(name))} else plain_name(name) for name in names]
    origins = _origins(names, plain, system, choices)
    read = {names[at] for each in origins.values() for origin in each for at in origin.positions if at >= 0}
    around = {path for name in read for path in _paths_to(name)}
    left = [at for at, name in enumerate(names) if name not in around and not read & {*_paths_to(name)}]
    # Of a value that is unread as a whole, the parts go unnamed.
    whole = {names[at] for at in left}
    unread = (names[at] for at in left if plain_name(names[at]) and not whole & {*_paths_to(names[at])[:-1]})
    signs = tuple((at, sign) for at in left if plain[at] and (sign := sign_of(names[at])))
    unheeded = tuple(names[at] for at in left if plain[at])
    problem = _problem(names, plain, origins)
    expiring = _expiring(origins.get("disabled", []))
    return Layout(origins, tuple(unread), signs, problem, unheeded, expiring, _locks(origins))


def _locks(origins: dict[str, list[Origin]]) -> tuple[tuple[int, bool], ...]:
    return tuple(
        (each.positions[0], ours == "banned_until")
        for ours in ("disabled", "banned_until")
        for each in origins.get(ours, ())
        if re.search("(?<!b)lock", each.label.lower())
    )


def _expiring(origins: list[Origin]) -> tuple[int, ...]:
    """An expiry ends the ban, and not a deletion or a lock beside it."""
    bans = [each for each in origins if "ban" in each.label.lower()]
    if not bans and len(origins) == 1 and not re.search("del|remov|deactiv", origins[0].label.lower()):
        bans = origins
    return tuple(each.positions[0] for each in bans if not each.make)


def _origins(
    names: Sequence[str], plain: list[str], system: System, choices: Choices
) -> dict[str, list[Origin]]:
    origins: dict[str, list[Origin]] = {}
    for ours, theirs in choices.mapped:
        if (wanted := plain_name(theirs)) in plain:
            at = names.index(theirs) if theirs in names else plain.index(wanted)
            origins.setdefault(ours, []).append(Origin(names[at], (at,), is_mapped=True))
    taken = {origin.positions[0] for each in origins.values() for origin in each}
    free = ["" if at in taken else name for at, name in enumerate(plain)]
    # The parts of a name are used only where there is no whole one.
    settled = {*origins, *(["name"] if "first_name" in origins else [])} - {*ADD_UP}
    for ours, spellings in _SPELLINGS.items():
        if ours in settled:
            continue
        usual = [name for name in spellings.split() if name in free]
        wanted_here = [
            *system.columns.get(ours, usual if ours in ADD_UP else usual[:1]),
            *_ALSO.get(ours, ()),
        ]
        if found := [origin for each in wanted_here if (origin := _origin(each, names, free))]:
            origins.setdefault(ours, []).extend(found)
    return origins


def _origin(wanted: str | Computed, names: Sequence[str], plain: list[str]) -> Origin | None:
    columns, make = ((wanted,), None) if isinstance(wanted, str) else (wanted.columns, wanted.make)
    positions = tuple(plain.index(name) if name in plain else -1 for name in map(plain_name, columns))
    label = " and ".join(names[at] for at in positions if at >= 0)
    return Origin(label, positions, make) if positions[0] >= 0 else None


def _paths_to(name: str) -> list[str]:
    """For a.b.c, these are a, a.b and a.b.c."""
    parts = name.split(".")
    return [".".join(parts[: end + 1]) for end in range(len(parts))]


def _problem(names: Sequence[str], plain: list[str], origins: dict[str, list[Origin]]) -> str | None:
    outermost = [each for name, each in zip(names, plain, strict=True) if "." not in name]
    for ours, (origin, *_) in origins.items():
        if ours in _GIVEN_ONCE and outermost.count(plain[origin.positions[0]]) > 1:
            return f"{ours} is given twice. Remove one."
    return None
