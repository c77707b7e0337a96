"""Decode a file that a person saved. What the file marks is believed; a code page is never guessed."""

import codecs
import re

# The name of an error handler. It leaves a mark where bytes make no text, so that the reader can name the line.
MARK_ERRORS = "authapp.mark"
codecs.register_error(MARK_ERRORS, lambda error: ("\udcff", error.end))  # type: ignore[attr-defined]

# UTF-32 first, because its little-endian mark starts with UTF-16's.
_SIGNATURES = (
    (rb"\xff\xfe\0\0|\0\0\xfe\xff", "utf-32"),
    (rb"\xff\xfe|\xfe\xff", "utf-16"),
    (rb"\xef\xbb\xbf", "utf-8-sig"),
    (rb"[^\0]\0\0\0", "utf-32-le"),
    (rb"\0\0\0[^\0]", "utf-32-be"),
    (rb"[^\0]\0[^\0]\0", "utf-16-le"),
    (rb"\0[^\0]\0[^\0]", "utf-16-be"),
)


def marked_encoding(start: bytes) -> str | None:
    """The encoding that the first four bytes show, by a byte-order mark or by their NULs."""
    return next((name for signature, name in _SIGNATURES if re.match(signature, start)), None)


def first_undecoded(text: str) -> int | None:
    """Where decoding with MARK_ERRORS went wrong. A NUL is the sign of UTF-16 appended to another encoding."""
    found = re.search("[\0\udcff]", text)
    return found.start() if found else None
