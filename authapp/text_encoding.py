"""Tell the encoding of a file that a person saved, from its first bytes. A code page is never guessed."""

import re

# A decoder puts this where bytes make no text, so that the reader can name the line. No valid text holds it.
UNDECODED = "\udcff"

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
    """The position of the first UNDECODED or NUL. A NUL is the sign of UTF-16 appended to another encoding."""
    found = re.search(f"[\0{UNDECODED}]", text)
    return found.start() if found else None
