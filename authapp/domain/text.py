"""The rules for text that people type: addresses, names and roles."""

import re
import unicodedata
from collections.abc import Iterable

from email_validator import EmailNotValidError, validate_email

from authapp.errors import invalid

MAX_EMAIL_LENGTH = 254
MAX_NAME_LENGTH = 100
# Roles ride in the access token, which has to fit in a cookie.
MAX_ROLES = 20

_ROLE = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:-]{0,39}")
# Control characters, line breaks, lone surrogates, and the marks that make text read backwards.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def clean_email(text: str, field: str = "email") -> str:
    """The one spelling under which an address is stored and looked up."""
    text = text.strip()
    if not text:
        raise invalid(field, "Enter an email address.")
    if len(text) > MAX_EMAIL_LENGTH:
        raise invalid(field, f"An email address has at most {MAX_EMAIL_LENGTH} characters.")
    # Mail software decodes "=?charset?...?=" even inside an address, and would deliver elsewhere.
    if _UNSAFE.search(text) or "=?" in text:
        raise invalid(field, "The email address has characters that are not allowed.")
    try:
        address = validate_email(text.lower(), check_deliverability=False, test_environment=True)
    except EmailNotValidError as error:
        raise invalid(field, str(error)) from None
    if "." not in address.domain:
        raise invalid(field, "The part after the @-sign needs a dot, as in example.com.")
    return address.normalized


def clean_name(text: str | None, field: str = "name") -> str | None:
    """A person's or a device's name; None when blank."""
    name = (text or "").strip()
    if len(name) > MAX_NAME_LENGTH:
        raise invalid(field, f"Use at most {MAX_NAME_LENGTH} characters.")
    if _UNSAFE.search(name):
        raise invalid(field, "Use one line of text, with no control characters.")
    return unicodedata.normalize("NFC", name) or None


def clean_roles(roles: Iterable[str]) -> tuple[str, ...]:
    cleaned = tuple(sorted({role.strip() for role in roles} - {""}))
    if len(cleaned) > MAX_ROLES:
        raise invalid("roles", f"A user has at most {MAX_ROLES} roles.")
    if not all(_ROLE.fullmatch(role) for role in cleaned):
        raise invalid(
            "roles", "A role is up to 40 letters, digits and _ . : - and starts with a letter or digit."
        )
    return cleaned


def printable(text: str, limit: int) -> str:
    """For text that cannot be refused, such as a header: cut it, and drop what is unsafe."""
    return _UNSAFE.sub("", text[:limit])


def split_list(stored: str) -> tuple[str, ...]:
    return tuple(stored.split(",")) if stored else ()
