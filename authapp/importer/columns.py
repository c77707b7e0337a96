"""What the value of a column such as `status` says of an account.

Tell from its name that a column which is not read may matter, whichever system wrote it.

Which column of a file means what.
"""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from authapp.importer import values
from authapp.importer.rows import plain_name
from authapp.importer.systems.system import UNKNOWN, Computed, System

_BAN = re.compile(
    f"(?<!un)(?<!not[ _-])(?<!dis)(?:{values.SHUT_OUT}|deprovisioned|terminated|frozen|revoked|deactive|blacklisted)"
    r"|(?<![a-z])(?:ban|block|lock|lockout|disable|suspend|spam|spammer|removed)(?![a-z])"
)
_HARMLESS = re.compile(
    r"ok|okay|fine|good|good.standing|normal|regular|default|standard|valid|live|open|current|a|activated|approved|"
    r"accepted|registered|complete|completed|(?:un)?confirmed|unverified|un(?:b?locked|banned)|new|invited|pending|"
    r"provisioned|staged|recovery|password.expired|force.change.password|reset.required|external.provider|"
    r"online|offline|away|busy|idle|available|(?:un)?subscribed|member|user|customer|guest|staff|admin|"
    r"trial|trialing|free|paid|basic|plus|pro|premium|vip|bronze|silver|gold|platinum"
)
# Active Directory's bits for a disabled and a locked account.
_SHUT_OUT_BITS = 0x2 | 0x10


@functools.lru_cache(256)
def is_ban(word: str) -> bool:
    return _BAN.search(word) is not None


@functools.lru_cache(256)
def is_harmless(word: str) -> bool:
    return values.is_true(word) or _HARMLESS.fullmatch(word) is not None


def as_is_active(cell: object) -> object:
    """For a status, or a list of flags, that the operator has named. What it cannot tell, it leaves as it is."""
    word = values.word(cell)
    if is_ban(word):
        return False
    is_list = isinstance(cell, list) or str(cell).startswith("[")
    return True if is_list or (is_harmless(word) and not values.is_false(word)) else cell


def is_disabled_in_directory(account_control: object) -> bool:
    return bool(int(values.word(account_control) or "0") & _SHUT_OUT_BITS)


class Sign(Enum):
    BAN = auto()
    BAN_UNTIL = auto()
    BAN_REASON = auto()
    # A ban only if it is true, since the word has other meanings.
    BAN_IF_TRUE = auto()
    PERMISSION = auto()
    # The account's own, in which any value that is not known may be a ban.
    STATUS = auto()
    # One that may be about something else, so that only a word such as "banned" counts.
    LABEL = auto()
    SECOND_FACTOR = auto()
    # These two are a second factor only if their value is.
    KIND = auto()
    SECRET = auto()
    # The digits, algorithm or period of an authenticator app's codes.
    CODE_FORMAT = auto()
    PASSWORD = auto()
    SALT = auto()


_WARNING_SIGNS_BAN = (
    f"{values.SHUT_OUT}|bans?|lock|lockout|lockedout|blacklisted|suspension|frozen|discarded|terminated|"
    "deactivation|disable|suspend"
)
# With one of these in its name, a column is about something other than the account.
_OTHER_THINGS = (
    r"version|count|ids|users|list|token|notifications?|newsletter|marketing|emails|sms|ads|tracking|comments|"
    r"posts|tickets|deals|banner|tour|onboarding|subscription|billing|reason|by|attempts|identities"
)
# Words that leave a column about the account itself, as in `meta.is_active` or `active_flag`.
_FILLER = (
    r"is|account|user|meta|metadata|attributes|attrs|profile|data|info|details|properties|extra|fields|app|raw|"
    r"public|private|custom|auth|security|flags?|flg|yn|[0-9]+"
)
_LOGIN = "(?:log ?[io]n|sign ?in)"
_SECOND_FACTOR = (
    r"mfa|2 ?fa|two ?fa|tfa|[th]?otp|(two|second|multi) ?factors?|factors|two ?step|webauthn|u ?2f|yubikey|"
    r"authenticator|authy|gauth|duo|fido|credential ?id|(app|email) authentication"
)
FACTOR_KIND = re.compile(rf"(?<![a-z])(?:{_SECOND_FACTOR})(?![a-z])")
_CODE_FORMAT = "digits|algorithm|algo?|digest|period|interval|time ?step size|step size"
_HASH = "password|passwordhash|passwd|pass|pwd?|hash|digest|credentials?"
_NOT_THE_HASH = (
    r"reset|token|at|on|date|time|changed?|updated?|set|expir\w+|sent|attempts|required?|has|hint|last"
)


def sign_of(name: str) -> Sign | None:
    words = " ".join(
        re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z0-9])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name).lower())
    )
    if _has(words, f"(?:{_SECOND_FACTOR})(?:enabled|secret|seed|key)?"):
        if (_has(words, _CODE_FORMAT) and not _has(words, "secret|codes?")) or words.endswith(
            ("otp step", "otp length")
        ):
            return Sign.CODE_FORMAT
        return (
            None
            if _has(words, rf"expir\w+|sent|attempts|policy|{_WARNING_SIGNS_BAN}")
            else Sign.SECOND_FACTOR
        )
    if words in ("digits", "algorithm", "period", "step"):
        return Sign.CODE_FORMAT
    if _has(words, "salt|pepper"):
        return Sign.SALT
    if re.search(r"\b(?:type|kind)$", words) and not _has(words, _WARNING_SIGNS_BAN):
        return Sign.KIND
    if _has(words, _HASH) and (not _has(words, "locked") or _has(words, "reset|changed?")):
        return None if _has(words, _NOT_THE_HASH) else Sign.PASSWORD
    if re.search(r"\b(?:secret|secret key|seed)$", words):
        return Sign.SECRET
    return _sign_of_ban(words)


def _has(words: str, pattern: str) -> bool:
    return re.search(rf"\b(?:is|account|user)?(?:{pattern})(?:at|on|until|out)?\b", words) is not None


def _sign_of_ban(words: str) -> Sign | None:
    core = " ".join(word for word in words.split() if not re.fullmatch(_FILLER, word))
    if re.fullmatch(f"(?:{_WARNING_SIGNS_BAN}|block) ?reason", core):
        return Sign.BAN_REASON
    # ASP.NET's LockoutEnabled says that a user can be locked out, not that they are.
    if _has(words, _OTHER_THINGS) or words == "lockout enabled":
        return None
    if _has(words, _WARNING_SIGNS_BAN):
        if _has(words, "non|not"):
            return Sign.PERMISSION
        return Sign.BAN_UNTIL if _has(words, r"\w*until|till|ends?|expir\w+") else Sign.BAN
    if re.fullmatch(
        rf"(?:is)?(?:del|delete|removed|revoked)(?: ?(?:at|on|date|time|flag))?|(?:no|prohibit|deny) ?{_LOGIN}",
        core,
    ):
        return Sign.BAN
    if re.fullmatch(f"(?:{_LOGIN} )?(?:is)?(?:block|spam|spammer|expired)", core):
        return Sign.BAN_IF_TRUE
    if re.fullmatch(
        f"(?:{_LOGIN} ?|member )?(?:is)?(?:active|activated|enabled?|approved)|"
        f"(?:can|allow) ?{_LOGIN}|{_LOGIN} ?allowed",
        core,
    ):
        return Sign.PERMISSION
    if re.fullmatch(f"(?:(?:account|user|{_LOGIN}) ?)*status|(?:(?:account|user|{_LOGIN}) ?)+state", words):
        return Sign.STATUS
    about_user = (
        f"(?:(?:{_LOGIN}|member|membership|moderation|mod|lifecycle|approval|access|employee|customer) ?)?"
    )
    is_status = re.fullmatch(
        f"{about_user}(?:status|state|standing)(?: (?:name|value|code|label|at|on))?", core
    )
    return Sign.LABEL if is_status or (not core and _has(words, "flags")) else None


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
_ALSO = {"disabled": [Computed(is_disabled_in_directory, "userAccountControl")]}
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
