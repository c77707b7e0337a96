"""Tell from its name that an unread column may hold a ban, a second factor or a password, whichever system wrote it.

A value in such a column can stop the import, until the operator says how to read it or that it does not matter.
"""

import functools
import re
from enum import Enum, auto

from authapp.importer import values


class Sign(Enum):
    """What a column's name suggests that it holds."""

    BAN = auto()
    BAN_UNTIL = auto()
    BAN_REASON = auto()
    # A ban only if it is true, since the word has other meanings.
    BAN_IF_TRUE = auto()
    # A ban if it is false, as in `can_login`.
    PERMISSION = auto()
    # The account's own status, in which any value that is not known may be a ban.
    STATUS = auto()
    # A status that may be about something else, so that only a word such as "banned" counts.
    LABEL = auto()
    SECOND_FACTOR = auto()
    # These two are a second factor only if their value is.
    KIND = auto()
    SECRET = auto()
    # The digits, algorithm or period of an authenticator app's codes.
    CODE_FORMAT = auto()
    PASSWORD = auto()
    SALT = auto()


FACTOR_SIGNS = (Sign.SECOND_FACTOR, Sign.KIND, Sign.SECRET)
# Each with the one of our columns that would read it.
BAN_SIGNS = {
    **dict.fromkeys((Sign.BAN, Sign.BAN_IF_TRUE, Sign.BAN_REASON), "disabled"),
    **dict.fromkeys((Sign.PERMISSION, Sign.STATUS, Sign.LABEL), "is_active"),
    Sign.BAN_UNTIL: "banned_until",
}

_BAN = (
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
_REMOVED = "(?:is)?(?:del|delete|removed|revoked)(?: ?(?:at|on|date|time|flag))?"
_ACTIVE = f"(?:{_LOGIN} ?|member )?(?:is)?(?:active|activated|enabled?|approved)"
_WHOSE = f"(?:(?:{_LOGIN}|member|membership|moderation|mod|lifecycle|approval|access|employee|customer) ?)"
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
# What the value of a column such as `status` can say.
_BAN_STATUS = re.compile(
    f"(?<!un)(?<!not[ _-])(?<!dis)(?:{values.SHUT_OUT}|deprovisioned|terminated|frozen|revoked|deactive|blacklisted)"
    r"|(?<![a-z])(?:ban|block|lock|lockout|disable|suspend|spam|spammer|removed)(?![a-z])"
)
_HARMLESS_STATUS = re.compile(
    r"ok|okay|fine|good|good.standing|normal|regular|default|standard|valid|live|open|current|a|activated|approved|"
    r"accepted|registered|complete|completed|(?:un)?confirmed|unverified|un(?:b?locked|banned)|new|invited|pending|"
    r"provisioned|staged|recovery|password.expired|force.change.password|reset.required|external.provider|"
    r"online|offline|away|busy|idle|available|(?:un)?subscribed|member|user|customer|guest|staff|admin|"
    r"trial|trialing|free|paid|basic|plus|pro|premium|vip|bronze|silver|gold|platinum"
)


def sign_of(name: str) -> Sign | None:
    camel_case_apart = re.sub("(?<=[a-z])(?=[A-Z0-9])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)
    words = " ".join(re.findall(r"[^\W_]+", camel_case_apart.lower()))
    if _has(words, f"(?:{_SECOND_FACTOR})(?:enabled|secret|seed|key)?"):
        names_format = _has(words, _CODE_FORMAT) and not _has(words, "secret|codes?")
        if names_format or words.endswith(("otp step", "otp length")):
            return Sign.CODE_FORMAT
        return None if _has(words, rf"expir\w+|sent|attempts|policy|{_BAN}") else Sign.SECOND_FACTOR
    if words in ("digits", "algorithm", "period", "step"):
        return Sign.CODE_FORMAT
    if _has(words, "salt|pepper"):
        return Sign.SALT
    if re.search(r"\b(?:type|kind)$", words) and not _has(words, _BAN):
        return Sign.KIND
    if _has(words, _HASH) and (not _has(words, "locked") or _has(words, "reset|changed?")):
        return None if _has(words, _NOT_THE_HASH) else Sign.PASSWORD
    if re.search(r"\b(?:secret|secret key|seed)$", words):
        return Sign.SECRET
    return _sign_of_ban(words)


def _has(words: str, pattern: str) -> bool:
    """Whether a word matches `pattern`, even if run together with a usual neighbour, as in "isbanned"."""
    return re.search(rf"\b(?:is|account|user)?(?:{pattern})(?:at|on|until|out)?\b", words) is not None


def _sign_of_ban(words: str) -> Sign | None:
    core = " ".join(word for word in words.split() if not re.fullmatch(_FILLER, word))
    if re.fullmatch(f"(?:{_BAN}|block) ?reason", core):
        return Sign.BAN_REASON
    # ASP.NET's LockoutEnabled says that a user can be locked out, not that they are.
    if _has(words, _OTHER_THINGS) or words == "lockout enabled":
        return None
    if _has(words, _BAN):
        if _has(words, "non|not"):
            return Sign.PERMISSION
        return Sign.BAN_UNTIL if _has(words, r"\w*until|till|ends?|expir\w+") else Sign.BAN
    if re.fullmatch(f"{_REMOVED}|(?:no|prohibit|deny) ?{_LOGIN}", core):
        return Sign.BAN
    if re.fullmatch(f"(?:{_LOGIN} )?(?:is)?(?:block|spam|spammer|expired)", core):
        return Sign.BAN_IF_TRUE
    if re.fullmatch(f"{_ACTIVE}|(?:can|allow) ?{_LOGIN}|{_LOGIN} ?allowed", core):
        return Sign.PERMISSION
    if re.fullmatch(f"(?:(?:account|user|{_LOGIN}) ?)*status|(?:(?:account|user|{_LOGIN}) ?)+state", words):
        return Sign.STATUS
    is_status = re.fullmatch(f"{_WHOSE}?(?:status|state|standing)(?: (?:name|value|code|label|at|on))?", core)
    return Sign.LABEL if is_status or (not core and _has(words, "flags")) else None


@functools.lru_cache(256)
def is_ban(word: str) -> bool:
    return _BAN_STATUS.search(word) is not None


@functools.lru_cache(256)
def is_harmless(word: str) -> bool:
    return values.is_true(word) or _HARMLESS_STATUS.fullmatch(word) is not None


def as_is_active(cell: object) -> object:
    """Turn a status or a list of flags, given as --column is_active, into a boolean. An unknown one stays as it is."""
    word = values.word(cell)
    if is_ban(word):
        return False
    is_list = isinstance(cell, list) or str(cell).startswith("[")
    return True if is_list or (is_harmless(word) and not values.is_false(word)) else cell
