"""Read a cell by the same rules as any other way of making a user. A bad value raises ValueError or Refusal."""

import base64
import functools
import re
import unicodedata
from urllib.parse import parse_qsl

from authapp.domain.email_addresses import MAX_EMAIL_LENGTH, clean_email, is_same_mailbox, spellings
from authapp.domain.text import MAX_NAME_LENGTH, clean_name, clean_roles
from authapp.errors import Refusal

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
    """Any cell as lower-case text, to compare with words. Empty where it says that there is no value."""
    if cell is None or cell == "":
        return ""
    lowered = str(cell).strip().lower()
    return "" if _NOTHING.fullmatch(lowered) else lowered


def is_true(cell: object) -> bool:
    return _TRUE.fullmatch(word(cell)) is not None


def is_false(cell: object) -> bool:
    return _FALSE.fullmatch(word(cell)) is not None


def is_set(cell: object) -> bool:
    """Whether a cell is neither empty nor false. Many columns hold a date or a reason in place of true."""
    return bool(word(cell)) and not is_false(cell)


def says_shut_out(cell: object) -> bool:
    """Whether a cell of a column such as `banned` says yes, as "disabled" does and "active" does not."""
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
    """The tidied email address. A plainly right one skips the full check, which would be a third of the work."""
    if not (given := text(cell)):
        raise ValueError("This user has no email address, and every account needs one.")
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


def as_before_a_spreadsheet(external_id: str) -> str:
    """An id as it was before a spreadsheet took it for a number."""
    if "." not in external_id:
        return external_id
    if re.fullmatch(r"[0-9]\.[0-9]+E\+[0-9]+", external_id):
        raise ValueError("Its last digits are lost.")
    return whole[1] if (whole := re.fullmatch(r"([0-9]+)\.0+", external_id)) else external_id


def roles(cell: object) -> tuple[str, ...]:
    # The last is what an empty column of JSON holds.
    if cell is None or cell in ("", [], "null"):
        return ()
    # Never split at a space, which would make an admin of every "billing admin".
    listed = cell if isinstance(cell, list) else re.split("[,;|\n]", text(cell).strip("[]{}"))
    try:
        return clean_roles(text(role).strip("\"'") for role in listed)
    except Refusal as refusal:
        raise ValueError(f"{refusal} Put commas between roles.") from None


def totp_secret(cell: object) -> str | None:
    """The secret in base32 or an otpauth:// link. None if it is encrypted, or if its codes would differ from ours."""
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


def totp_link(key: bytes | str, algorithm: object, digits: object, period: object) -> str:
    """An otpauth:// link for `totp_secret` to judge. A key that is text is in base32 already."""
    secret = base64.b32encode(key).decode() if isinstance(key, bytes) else key
    return f"otpauth://totp/?secret={secret}&algorithm={algorithm}&digits={digits}&period={period}"


def shown(given: str) -> str:
    """A value in quotes for a message, or "This" if it may be a hash or a secret that has slipped into the cell."""
    may_be_secret = len(given) > _LONGEST_SHOWN or re.search(r"[$]|[A-Za-z0-9+/]{16}", given)
    return "This" if may_be_secret else f'"{given}"'
