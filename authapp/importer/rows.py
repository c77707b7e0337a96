"""The rows that are found in a file or a table, and a file's text, read a piece at a time."""

import codecs
import io
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

from authapp.errors import AuthappError
from authapp.text_encoding import UNDECODED, first_undecoded, marked_encoding

MAX_ROW_LENGTH = 65_536

_MAX_DEPTH = 4
_MAX_LISTED = 4
_NOT_TEXT = re.compile(rb"PK\x03\x04|\xd0\xcf\x11\xe0|\x1f\x8b")
# The database, or the log beside it.
_SQLITE = re.compile(rb"SQLite format 3\0|\x37\x7f\x06[\x82\x83]")
# A line beyond ASCII that is sound throughout. Another encoding's bytes can form UTF-8 here and there by chance.
_DECODED_BEYOND_ASCII = re.compile("^[\0-\t\v-\x7f]*+[^\n\udcff]+$", re.MULTILINE)

# The number of a file's line, or the words that name a table's row.
Line = int | str


class _Number(str):
    """A JSON number, as it was written."""

    __slots__ = ()


# An object becomes a tuple of pairs, which keeps a repeated key.
DECODER = json.JSONDecoder(object_pairs_hook=tuple, parse_int=_Number, parse_float=_Number)


class UnreadableFile(AuthappError):
    """The file or table as a whole cannot be read, so skipping rows would not help."""


@dataclass(slots=True, repr=False)
class Row:
    """A row's cells, with the names of its columns. A cell of JSON can be nested, as DECODER gives it."""

    line: Line
    names: tuple[str, ...]
    cells: Sequence[object]


@dataclass(frozen=True, slots=True)
class BadRow:
    """A row that could not be cut into cells, so that nothing tells whom it is about."""

    line: Line
    problem: str


def line_name(line: Line) -> str:
    return line if isinstance(line, str) else f"line {line}"


def plain_name(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def flattened(row: Row, *, leave: Sequence[str] = ()) -> Row:
    """The row with one cell for each name, and a column for each nested value, named by its dotted path.

    JSON in a string counts as nested too, but for the columns in `leave`.
    """
    found: list[tuple[str, object]] = []
    for name, cell in zip(row.names, row.cells, strict=False):
        if cell and cell is not True and (not isinstance(cell, str) or cell[0] in "{[") and name not in leave:
            _add_members(found, name, cell, _MAX_DEPTH)
    if not found and len(row.cells) == len(row.names):
        return row
    cells = [*row.cells, *[None] * (len(row.names) - len(row.cells))][: len(row.names)]
    return Row(row.line, row.names + tuple(name for name, _ in found), cells + [cell for _, cell in found])


def from_json(cell: object) -> Any:
    """A nested value, or the JSON in a string, as ordinary dictionaries and numbers. Raises ValueError."""
    try:
        return json.loads(cell) if isinstance(cell, str) else _ordinary(cell)
    except (ValueError, RecursionError):
        raise ValueError("This is not valid JSON.") from None


def _ordinary(value: object) -> Any:
    if isinstance(value, tuple):
        return {name: _ordinary(each) for name, each in value}
    if isinstance(value, list):
        return [_ordinary(each) for each in value]
    return json.loads(value) if isinstance(value, _Number) else value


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


class Source:
    """The text of a file. It never seeks, so a pipe will do.

    From `position`, which is on `line`, `pending` holds either all that is left or more than the longest row.
    """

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
    """Decode a file in pieces, as its first bytes say, or else in the `given` encoding, or else as UTF-8."""
    data, line, has_utf_8 = file.read(MAX_ROW_LENGTH), 1, False
    if _NOT_TEXT.match(data):
        raise UnreadableFile("This is a workbook or an archive. Save it as CSV, or unpack it.")
    if _SQLITE.match(data):
        raise UnreadableFile("This is SQLite's. Give the path of the whole database file, and --table NAME.")
    encoding = marked_encoding(data) or given or "utf-8"
    codecs.register_error("authapp.undecoded", lambda error: (UNDECODED, error.end))  # type: ignore[attr-defined]
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(encoding)("authapp.undecoded"), translate=True
    )
    problem = (
        f"is not {encoding.removesuffix('-sig').upper()} text. Save the file as UTF-8, or name its encoding: "
        "Windows in Western Europe and the Americas uses --encoding cp1252."
    )
    while True:
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeError:
            raise UnreadableFile(f"Line {line} {problem}") from None
        has_utf_8 |= encoding.startswith("utf-8") and _DECODED_BEYOND_ASCII.search(text) is not None
        if (position := first_undecoded(text)) is not None:
            line += text.count("\n", 0, position)
            if text[position] == "\0":
                problem = "holds a NUL: the file is damaged, or a part of it is UTF-16."
            elif has_utf_8:
                # No --encoding is suggested: it would garble the lines that are sound.
                problem = "is not UTF-8 text, though other lines are. Type that line again."
            raise UnreadableFile(f"Line {line} {problem}")
        # Joining files leaves a byte-order mark between them, and Windows's `copy` a Ctrl-Z at the end.
        yield text.replace("\ufeff", "").removesuffix("\x1a")
        if not data:
            return
        data, line = file.read(MAX_ROW_LENGTH), line + text.count("\n")
