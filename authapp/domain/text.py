"""The rules for text that people type or paste: names, roles, external ids, and the characters in them."""

import re
import unicodedata
from collections.abc import Iterable

from authapp.errors import invalid

MAX_NAME_LENGTH = 100
# Roles ride in the access token, which has to fit in a cookie.
MAX_ROLES = 20
MAX_EXTERNAL_ID_LENGTH = 255

_ROLE = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:-]{0,39}")
# Control characters, line breaks, lone surrogates, and the characters that make text read backwards.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# Invisible, although Unicode counts them as marks or letters: a joiner, fillers and variation selectors.
_BLANK = re.compile("[\u034f\u115f\u1160\u3164\uffa0\ufe00-\ufe0f\U000e0100-\U000e01ef]")


def is_unsafe(text: str) -> bool:
    return bool(_UNSAFE.search(text))


def visible(text: str) -> str:
    """Remove zero-width spaces, soft hyphens, direction marks and the like, which come along in a paste."""
    if text.isascii():
        return text
    return "".join(each for each in _BLANK.sub("", text) if unicodedata.category(each) != "Cf")


def ascii_digits(text: str) -> str:
    """Replace the digits of other scripts with 0 to 9."""
    return re.sub(r"(?![0-9])\d", lambda digit: str(int(digit[0])), text)


def clean_name(text: str | None, field: str = "name") -> str | None:
    """Check a person's or a device's name, and return it as it is stored: None when blank."""
    # Measured as it is stored. Normalising joins at most four characters into one, so more need not be read.
    name = unicodedata.normalize("NFC", (text or "").strip()[: 4 * MAX_NAME_LENGTH + 1])
    if len(name) > MAX_NAME_LENGTH:
        raise invalid(field, f"Use at most {MAX_NAME_LENGTH} characters.")
    if is_unsafe(name):
        raise invalid(field, "Use one line of text, with no control characters.")
    return name or None


def fitted_name(text: str) -> str:
    """Cut a name that nobody here can mend, such as a provider's, to one that `clean_name` takes."""
    line = _UNSAFE.sub("", " ".join(text.split()))[: 4 * MAX_NAME_LENGTH]
    return unicodedata.normalize("NFC", line)[:MAX_NAME_LENGTH]


def clean_roles(roles: Iterable[str]) -> tuple[str, ...]:
    """Check roles, and return them sorted, with no blanks or repeats."""
    cleaned = tuple(sorted({role.strip() for role in roles} - {""}))
    if len(cleaned) > MAX_ROLES:
        raise invalid("roles", f"A user has at most {MAX_ROLES} roles.")
    if not all(_ROLE.fullmatch(role) for role in cleaned):
        raise invalid(
            "roles", "A role is up to 40 letters, digits and _ . : - and starts with a letter or digit."
        )
    return cleaned


def clean_external_id(text: str | None) -> str | None:
    """Check an external id, and return None for a blank. It is another system's, so its spelling is kept."""
    if not isinstance(text, str | None):
        raise invalid("external_id", "An external id is text. Put a number in quotes.")
    external_id = (text or "").strip()
    if len(external_id) > MAX_EXTERNAL_ID_LENGTH or is_unsafe(external_id):
        raise invalid(
            "external_id", f"An external id is one line of up to {MAX_EXTERNAL_ID_LENGTH} characters."
        )
    return external_id or None


def printable(text: str, limit: int) -> str:
    """Cut text that cannot be refused, such as a header, to `limit`, and drop its unsafe characters."""
    return _UNSAFE.sub("", text[:limit])


def split_list(stored: str) -> tuple[str, ...]:
    """The items of a list that is stored with commas, such as roles."""
    return tuple(stored.split(",")) if stored else ()
