"""What a new password must be. There are no rules about kinds of characters."""

import functools
import gzip
import re
import unicodedata
from importlib.resources import files

from authapp.errors import invalid

MIN_LENGTH = 8
MAX_LENGTH = 1024


def refuse_if_too_long(password: str, field: str) -> None:
    # The first test spares a huge input the normalising; no character decomposes into more than four.
    if len(password) > 4 * MAX_LENGTH or len(unicodedata.normalize("NFC", password)) > MAX_LENGTH:
        raise invalid(field, f"A password has at most {MAX_LENGTH:,} characters.")


def refuse_if_weak(password: str, field: str, *, email: str, app_name: str) -> None:
    refuse_if_too_long(password, field)
    if reason := _weakness(unicodedata.normalize("NFC", password), email, app_name):
        raise invalid(field, reason, "weak_password")


def _weakness(password: str, email: str, app_name: str) -> str | None:
    lowered = password.lower()
    if len(password) < MIN_LENGTH:
        return f"Use at least {MIN_LENGTH} characters."
    if password.isspace():
        return "Use more than spaces."
    if "\n" not in lowered and f"\n{lowered}\n".encode(errors="surrogatepass") in _common_passwords():
        return "That password is too common: it is among the first that attackers try."
    for word in (email, email.partition("@")[0], app_name.lower()):
        if re.fullmatch(re.escape(word) + r"[0-9!.]{0,5}", lowered):
            return "A password made of your email address or this site's name is too easy to guess."
    return None


@functools.cache
def _common_passwords() -> bytes:
    """One lower-case password a line; as one string it takes a tenth of a set's memory. See NOTICE."""
    return b"\n" + gzip.decompress(files(__package__).joinpath("common.txt.gz").read_bytes())
