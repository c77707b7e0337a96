"""Read a file of NAME=value lines, however Notepad or PowerShell saved it."""

import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

from dotenv.parser import Binding, parse_stream

from authapp.errors import SettingsError
from authapp.text_encoding import UNDECODED, first_undecoded, marked_encoding


def read_env_file(path: Path, ours: str = "") -> dict[str, str]:
    """The file's values by name, or none if it is missing. The last line for a name counts, and a `$` stays a `$`."""
    return dict(assignments_in(path, ours))


def assignments_in(path: Path, ours: str = "") -> Iterator[tuple[str, str]]:
    """Every name and value in the file, in order and with repeats.

    A bad line is an error only if it has the text `ours`. Any other is another program's, and is passed over.
    """
    if not os.path.isfile(path):  # noqa: PTH113
        return
    for binding in parse_stream(io.StringIO(_text_of(path), newline=None)):
        if problem := _problem(binding):
            if _holds(binding.original.string, ours):
                raise SettingsError(f"{path}, line {_line_of(binding)}: {problem}")
        elif binding.key and binding.value is not None:
            yield binding.key, binding.value


def _holds(text: str, word: str) -> bool:
    """Whether `word` is in `text`, even in a part that was appended in another encoding."""
    readings = (text.encode(encoding, "ignore") for encoding in ("utf-16-le", "utf-16-be"))
    return any(word.encode() in each.replace(b"\0", b"") for each in readings)


def _text_of(path: Path) -> str:
    try:
        return decoded(path.read_bytes())
    except OSError as error:
        raise SettingsError(f"{path} cannot be read: {error.strerror}.") from None


def decoded(data: bytes) -> str:
    """The text of a small file, in which `first_undecoded` finds the bytes that made none."""
    encoding = marked_encoding(data) or "utf-8"
    if encoding.startswith("utf-8"):
        text = re.sub("[\udc80-\udcff]", UNDECODED, data.decode(encoding, "surrogateescape"))
    else:
        text = data.decode(encoding, "replace").replace("\ufffd", UNDECODED)
    # Joining files leaves a byte-order mark between them, and Windows's `copy` a Ctrl-Z at the end.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _problem(binding: Binding) -> str | None:
    """What is wrong with a line, without repeating it, as it may hold a secret. A comment may be in any code page."""
    read = binding.original.string if binding.error else f"{binding.key}={binding.value}"
    if first_undecoded(read) is not None:
        return "this is not UTF-8, and its code page cannot be told. Save the whole file as UTF-8."
    if binding.error or (binding.value is None and not re.fullmatch(r"\w*", binding.key or "")):
        return "expected NAME=value."
    return None


def _line_of(binding: Binding) -> int:
    """The number of a binding's own line. The parser counts from the blank lines before it."""
    text = binding.original.string
    return binding.original.line + text.count("\n", 0, len(text) - len(text.lstrip()))
