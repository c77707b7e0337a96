"""A moment, as databases and spreadsheets spell it. One without a zone is in UTC.

The value in a cell, by the same rules as any other way of making a user. Each raises ValueError or Refusal.
"""

import base64
import functools
import re
import unicodedata
from datetime import UTC, datetime, timedelta
from typing import Literal
from urllib.parse import parse_qsl

from authapp.domain.email_addresses import MAX_EMAIL_LENGTH, clean_email, is_same_mailbox, spellings
from authapp.domain.text import MAX_NAME_LENGTH, clean_name, clean_roles
from authapp.errors import Refusal

DateOrder = Literal["dmy", "mdy"]

_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
_YEARS = range(1970, 2100)
# What most files hold, which needs none of the slower work.
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d(?::\d\d)?)?", re.ASCII)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_PART = r"([0-9]{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DATE_AND_TIME = re.compile(
    rf"{_PART}([-/., ]+){_PART}[-/., ]+([0-9]{{1,4}})"
    r"(?:(?:t|,? |,? at )(?P<hour>[0-9]{1,2})(?P<rest>:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?) ?(?P<half>[ap]m)?)?"
    r" ?(?:z|utc|gmt)?(?P<offset>(?<=[ 0-9ct])[+-][0-9]{2}(?::?[0-9]{2})?)?(?: utc)?"
)


class AmbiguousDate(ValueError):
    pass


def parse(text: str, order: DateOrder | None) -> float:
    """Raises ValueError, or AmbiguousDate where `order` would settle it."""
    if _ISO.fullmatch(text):
        moment = datetime.fromisoformat(text)
    else:
        text = _WEEKDAY.sub("", " ".join(text.lower().split()))
        moment = _from_number(text) or _from_parts(text, order) or datetime.fromisoformat(text.upper())
    if moment.year not in _YEARS:
        raise ValueError("out of range")
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _from_number(text: str) -> datetime | None:
    if not (match := re.fullmatch(r"([0-9]+)([.,][0-9]+)?", text)):
        return None
    number, digits = float(text.replace(",", ".")), len(match[1])
    if digits == 5:
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86400))
    per_second = {9: 1, 10: 1, 13: 1000}.get(digits)
    return datetime.fromtimestamp(number / per_second, UTC) if per_second else None


def _from_parts(text: str, order: DateOrder | None) -> datetime | None:
    if not (match := _DATE_AND_TIME.fullmatch(text)):
        return None
    first, separator, second, third = match.groups()[:4]
    year, month, day = _year_month_day(first, second, third, order or ("dmy" if "." in separator else None))
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    time = f"{hour:02}{match['rest'] or ':00'}{match['offset'] or ''}"
    return datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T{time}")


def _year_month_day(first: str, second: str, third: str, order: DateOrder | None) -> tuple[int, int, int]:
    if first.isdigit() and len(first) == 4:
        return int(first), _month(second), int(third)
    if not (first + second).isdigit():
        order = "dmy" if first.isdigit() else "mdy"
    order = order or _only_order(int(first), int(second), third)
    day, month = (first, second) if order == "dmy" else (second, first)
    century = 0 if len(third) != 2 else 2000 if int(third) < 70 else 1900
    return century + int(third), _month(month), int(day)


def _only_order(first: int, second: int, year: str) -> DateOrder:
    # With a short year, even 24/03/05 could begin with it.
    if len(year) != 4 or (first != second and max(first, second) <= 12):
        raise AmbiguousDate
    return "dmy" if first > 12 else "mdy"


def _month(text: str) -> int:
    return int(text) if text.isdigit() else [name.startswith(text) for name in _MONTHS].index(True) + 1


SHUT_OUT = "disabled|blocked|locked|banned|suspended|deactivated|inactive|deleted|archived|closed"
# With the words that a spreadsheet in another language saves for TRUE and FALSE.
_TRUE = re.compile(
    r"true|t|yes|y|on|1(\.0+)?|active|enabled|verified|wahr|vrai|verdadero|verdadeiro|vero|waar|ja|oui|s[ií]"
)
_FALSE = re.compile(
    r"false|f|no|n|off|0(\.0+)?|inactive|disabled|unverified|falsch|faux|falso|onwaar|nein|non"
)
# With MySQL's and .NET's "no date".
_NOTHING = re.compile(r"|null|none|nil|n/a|-|\[\]|\{\}|\(\)|0000-00-00.*|0001-01-01.*")
_SIMPLE_EMAIL = re.compile(
    r"(?=[^@]{1,64}@)[a-z0-9_+-]+(?:\.[a-z0-9_+-]+)*@(?:(?=[^.]{1,63}\.)[a-z0-9]+(?:-[a-z0-9]+)*\.)+([a-z]{2,63})"
)
_TOTP_PARAMETERS = {"algorithm": "SHA1", "digits": "6", "period": "30"}
_LONGEST_SHOWN = 40


def text(cell: object) -> str:
    if cell is None or isinstance(cell, str):
        return (cell or "").strip()
    raise ValueError("This has to be text.")


def word(cell: object) -> str:
    """Any cell, for comparing with words. Empty where it says that there is no value."""
    if cell is None or cell == "":
        return ""
    lowered = str(cell).strip().lower()
    return "" if _NOTHING.fullmatch(lowered) else lowered


def is_true(cell: object) -> bool:
    return _TRUE.fullmatch(word(cell)) is not None


def is_false(cell: object) -> bool:
    return _FALSE.fullmatch(word(cell)) is not None


def is_set(cell: object) -> bool:
    """For a column that holds either a boolean, or a date or a reason when it applies."""
    return bool(word(cell)) and not is_false(cell)


def says_shut_out(cell: object) -> bool:
    """For a column such as `banned`, in which "disabled" means yes and "active" means no."""
    said = word(cell)
    return said in ("disabled", "inactive") or (said not in ("active", "enabled") and is_set(said))


def boolean(cell: object) -> bool | None:
    if cell is None or isinstance(cell, bool):
        return cell
    if not (given := text(cell)):
        return None
    if _TRUE.fullmatch(given.lower()):
        return True
    if _FALSE.fullmatch(given.lower()) or re.fullmatch(SHUT_OUT, given.lower()):
        return False
    raise ValueError(f"{shown(given)} is neither true nor false.")


def email(cell: object) -> str:
    """The full check would be a third of the import's work, and most email addresses are plainly right."""
    given = text(cell)
    simple = given.isascii() and len(given) <= MAX_EMAIL_LENGTH and _SIMPLE_EMAIL.fullmatch(given.lower())
    return simple[0] if simple and _is_usable_ending(simple[1]) else clean_email(given)


def other_mailbox(cell: object, tidied: str) -> str | None:
    """The mailbox that the cell names, if tidying has made another of it."""
    given = text(cell)
    if (given.isascii() and given.lower() == tidied) or is_same_mailbox(given, tidied):
        return None
    return next((each for each in spellings(given) if is_same_mailbox(given, each)), given)


@functools.lru_cache(1000)
def _is_usable_ending(ending: str) -> bool:
    try:
        return clean_email(f"a@a.{ending}") == f"a@a.{ending}"
    except Refusal:
        return False


def name(cell: object) -> str | None:
    given = " ".join(map(text, cell)).strip() if isinstance(cell, list) else text(cell)
    stored = unicodedata.normalize("NFC", given)
    if not MAX_NAME_LENGTH < len(stored) <= 3 * MAX_NAME_LENGTH:
        return clean_name(given)
    # Releases up to 0.2 measured a name before normalising it, which can split two marks off each letter.
    clean_name("".join(each for each in stored if not unicodedata.category(each).startswith("M")))
    return stored


def roles(cell: object) -> tuple[str, ...]:
    if cell is None or cell in ("", []):
        return ()
    # Never split at a space, which would make an admin of every "billing admin".
    listed = cell if isinstance(cell, list) else re.split("[,;|\n]", text(cell).strip("[]{}"))
    try:
        return clean_roles(text(role).strip("\"'") for role in listed)
    except Refusal as refusal:
        raise ValueError(f"{refusal} Put commas between roles.") from None


def totp_secret(cell: object) -> str | None:
    """Base32 or an otpauth:// link. None if it is encrypted, or if its codes would differ from ours."""
    secret = cell.strip() if isinstance(cell, str) else ""
    if secret.startswith("otpauth://totp/"):
        given = _TOTP_PARAMETERS | dict(parse_qsl(secret.partition("?")[2]))
        if any(given[key].upper() != ours for key, ours in _TOTP_PARAMETERS.items()):
            return None
        secret = given.get("secret", "")
    secret = secret.replace(" ", "").rstrip("=")
    if not re.fullmatch("[A-Z2-7]{16,256}|[a-z2-7]{16,256}", secret) or len(secret) % 8 in (1, 3, 6):
        return None
    return secret.upper()


def totp_link(key: bytes, algorithm: object, digits: object, period: object) -> str:
    secret = base64.b32encode(key).decode().rstrip("=")
    return f"otpauth://totp/?secret={secret}&algorithm={algorithm}&digits={digits}&period={period}"


def shown(given: str) -> str:
    """In a row whose cells have slipped, a long value may be the password hash, and a shorter one a secret."""
    may_be_secret = len(given) > _LONGEST_SHOWN or re.search(r"[$]|[A-Za-z0-9+/]{16}", given)
    return "This" if may_be_secret else f'"{given}"'
