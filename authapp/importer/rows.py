"""What a reader finds in a file.

The text of a file, a piece at a time. It never seeks, so a pipe will do.

Keep a CSV cell from becoming a spreadsheet formula, in a way that reading undoes exactly.
"""

import codecs
import io
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

from authapp.errors import AuthappError
from authapp.text_encoding import UNDECODED, first_undecoded, marked_encoding

_MAX_DEPTH = 4
_MAX_LISTED = 4


class Number(str):
    """A JSON number, as it was written."""

    __slots__ = ()


# An object becomes a tuple of pairs, which keeps a repeated key.
DECODER = json.JSONDecoder(object_pairs_hook=tuple, parse_int=Number, parse_float=Number)


class UnreadableFile(AuthappError):
    """The file as a whole cannot be read, so skipping rows would not help."""


@dataclass(slots=True, repr=False)
class Row:
    line: int
    names: tuple[str, ...]
    cells: Sequence[object]

    def by_name(self) -> dict[str, Any]:
        return {plain_name(name): cell for name, cell in zip(self.names, self.cells, strict=False)}


@dataclass(frozen=True, slots=True)
class BadRow:
    line: int
    problem: str


def plain_name(name: str) -> str:
    """Less case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def with_nested(row: Row, *, leave: Sequence[str] = ()) -> Row:
    """Adds a column for each value within another, named by its dotted path. JSON in a string counts too."""
    found: list[tuple[str, object]] = []
    for name, cell in zip(row.names, row.cells, strict=False):
        if cell and cell is not True and (not isinstance(cell, str) or cell[0] in "{[") and name not in leave:
            _add_members(found, name, cell, _MAX_DEPTH)
    if not found:
        return row
    cells = [*row.cells, *[None] * (len(row.names) - len(row.cells))][: len(row.names)]
    return Row(row.line, row.names + tuple(name for name, _ in found), cells + [cell for _, cell in found])


def as_json(cell: object) -> Any:
    """As `json.loads` would give a nested value, or the JSON in a string. Raises ValueError."""
    try:
        return json.loads(cell) if isinstance(cell, str) else _ordinary(cell)
    except (ValueError, RecursionError):
        raise ValueError("This is not valid JSON.") from None


def _ordinary(value: object) -> Any:
    if isinstance(value, tuple):
        return {name: _ordinary(each) for name, each in value}
    if isinstance(value, list):
        return [_ordinary(each) for each in value]
    return json.loads(value) if isinstance(value, Number) else value


def _add_members(found: list[tuple[str, object]], path: str, value: object, depth: int) -> None:
    if isinstance(value, str) and value.startswith(("{", "[")):
        try:
            # A spreadsheet or a web page may have made its spaces non-breaking.
            value = DECODER.decode(value.replace("\xa0", " "))
        except (ValueError, RecursionError):
            return
    if depth and isinstance(value, tuple | list):
        for key, member in value if isinstance(value, tuple) else enumerate(value[:_MAX_LISTED]):
            found.append((f"{path}.{key}", member))
            _add_members(found, f"{path}.{key}", member, depth - 1)


MAX_ROW_LENGTH = 65_536

_NOT_TEXT = re.compile(rb"PK\x03\x04|\xd0\xcf\x11\xe0|\x1f\x8b")
# On a line that is sound throughout, since another encoding's bytes can form UTF-8 here and there by chance.
_DECODED_BEYOND_ASCII = re.compile("^[\0-\t\v-\x7f]*+[^\n\udcff]+$", re.MULTILINE)


class Source:
    """From `position`, which is on `line`, `pending` holds all that is left or more than the longest row."""

    def __init__(self, file: BinaryIO, encoding: str | None) -> None:
        self._pieces = _decoded(file, encoding)
        self.pending, self.position, self.line = "", 0, 1
        self._read_ahead()

    def advance(self, end: int) -> None:
        self.line += self.pending.count("\n", self.position, end)
        self.position = end
        self._read_ahead()

    def lines(self) -> Iterator[str]:
        while self.position < len(self.pending):
            end = self.pending.find("\n", self.position) + 1 or len(self.pending)
            text = self.pending[self.position : end]
            if len(text) > MAX_ROW_LENGTH:
                raise UnreadableFile(f"Line {self.line} is over the limit of {MAX_ROW_LENGTH:,} characters.")
            self.advance(end)
            yield text

    def _read_ahead(self) -> None:
        while len(self.pending) - self.position <= MAX_ROW_LENGTH:
            if (piece := next(self._pieces, None)) is None:
                return
            self.pending, self.position = self.pending[self.position :] + piece, 0


def _decoded(file: BinaryIO, given: str | None) -> Iterator[str]:
    data, line, has_utf_8 = file.read(MAX_ROW_LENGTH), 1, False
    if _NOT_TEXT.match(data):
        raise UnreadableFile("This is a workbook or an archive. Save it as CSV, or unpack it.")
    encoding = marked_encoding(data) or given or "utf-8"
    codecs.register_error("authapp.undecoded", lambda error: (UNDECODED, error.end))  # type: ignore[attr-defined]
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(encoding)("authapp.undecoded"), translate=True
    )
    while True:
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeError:
            raise _not_text(line, encoding) from None
        has_utf_8 |= encoding.startswith("utf-8") and _DECODED_BEYOND_ASCII.search(text) is not None
        if (position := first_undecoded(text)) is not None:
            line += text.count("\n", 0, position)
            if text[position] == "\0":
                raise UnreadableFile(
                    f"Line {line} holds a NUL: the file is damaged, or a part of it is UTF-16."
                )
            raise _mixed(line) if has_utf_8 else _not_text(line, encoding)
        # Joining files leaves a byte-order mark between them, and Windows's `copy` a Ctrl-Z at the end.
        yield text.replace("\ufeff", "").removesuffix("\x1a")
        if not data:
            return
        data, line = file.read(MAX_ROW_LENGTH), line + text.count("\n")


def _not_text(line: int, encoding: str) -> UnreadableFile:
    return UnreadableFile(
        f"Line {line} is not {encoding.removesuffix('-sig').upper()} text. Save the file as UTF-8, or name its "
        "encoding: Windows in Western Europe and the Americas uses --encoding cp1252."
    )


def _mixed(line: int) -> UnreadableFile:
    # No --encoding is suggested: it would garble the lines that are sound.
    return UnreadableFile(f"Line {line} is not UTF-8 text, though other lines are. Type that line again.")


# What database tools write for "no value".
_NULLS = ("NULL", r"\N")
# After a semicolon too: where that is the list separator, a spreadsheet starts a new cell there.
_RISK = r"""(?=['"\s]*[=+\-@\uff1d\uff0b\uff0d\uff20]|'*(?:NULL|\\N)$)"""
_NEEDS_GUARD = re.compile(rf"(?:^|(?<=;)){_RISK}")
_GUARD = re.compile(rf"(?:^|(?<=;))'{_RISK}")


def cell_of(text: str) -> str:
    return _NEEDS_GUARD.sub("'", text)


def value_of(cell: str) -> str | None:
    if cell in _NULLS:
        return None
    return _GUARD.sub("", cell) if "'" in cell else cell
