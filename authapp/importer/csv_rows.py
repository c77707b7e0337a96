"""Read the rows of a CSV file, after finding its delimiter and the line that is its header."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice, product
from typing import NamedTuple

from authapp.importer.columns import Choices, layout_of
from authapp.importer.rows import BadRow, Row, Source, UnreadableFile
from authapp.importer.systems import SYSTEMS
from authapp.importer.writing import GUARD

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 50
# What database tools write for "no value".
_NULLS = ("NULL", r"\N")
_QUOTED = re.compile(r'("(?:[^"]|"")*+") *')
_EMAIL = re.compile(r"\s*[^\s@]+@[^\s@]+\.[^\s@]+\s*")


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: tuple[str, ...]


def read(source: Source, choices: Choices, may_lack_email: bool) -> Iterator[Row | BadRow]:
    lines = source.lines()
    top = list(islice(lines, _HEADER_WITHIN_LINES))
    header = _find_header(top, choices, may_lack_email)
    emails = layout_of(header.names, choices=choices).origins.get("email")
    records = _records(chain(top[header.line :], lines), header, emails[0].at if emails else None)
    for line, values, is_ended in records:
        if values is None:
            yield BadRow(line, 'A quote is out of place. Inside a quoted value, write " as "".')
        elif any(values[len(header.names) :]):
            counts = f"There are more values than the header's {len(header.names)}."
            yield BadRow(line, f"{counts} Put quotes around a value that holds {header.delimiter!r}.")
        elif any(values) and len(values) < len(header.names) and not is_ended:
            yield BadRow(line, "The file seems to be cut off in this row. If it is whole, end the line.")
        # Files that were joined repeat their header.
        elif any(values) and tuple(values[: len(header.names)]) != header.names:
            yield Row(line, header.names, [_cell(value) for value in values])


def _cell(value: str) -> str | None:
    """Read a null as None, and remove the quotes with which our export guards against formulas."""
    return None if value in _NULLS else GUARD.sub("", value) if "'" in value else value


def _find_header(top: list[str], choices: Choices, may_lack_email: bool) -> _Header:
    """Take the line that names the most of our columns, since a title above it may hold the word "email" too."""
    lines = product(enumerate(top, 1), _DELIMITERS)
    candidates = (_Header(line, delimiter, _names(text, delimiter)) for (line, text), delimiter in lines)
    layouts = {each: layout_of(each.names, choices=choices) for each in candidates}
    # The email address may be mapped from within a column's JSON.
    outer = {theirs.partition(".")[0] for ours, theirs in choices.mapped if ours == "email"}
    headers = [each for each, layout in layouts.items() if "email" in layout.origins or outer & {*each.names}]
    if not headers and (implied := _implied_header(top)):
        return implied
    if not headers and may_lack_email:
        headers = [each for each, layout in layouts.items() if "external_id" in layout.origins]
    if not headers:
        raise UnreadableFile(
            f'No header with an "email" column is in the first {_HEADER_WITHIN_LINES} lines. '
            "The file has to be CSV with a header, a JSON list of objects, or JSON Lines. "
            "If the column has another name, add --column email=NAME."
        )
    header = max(headers, key=lambda each: (len(layouts[each].origins), -each.line, len(each.names)))
    if problem := layouts[header].problem:
        raise UnreadableFile(f"Line {header.line}: {problem}")
    return header


def _implied_header(top: list[str]) -> _Header | None:
    """The header of a system that writes none. A line above its first row is a title, unless it may be a bad row."""
    for above, text in enumerate(top):
        for delimiter, system in product(_DELIMITERS, SYSTEMS):
            if system.header_for and (names := system.header_for(_split(text, delimiter))):
                start = next((at for at in range(above) if "@" in top[at]), above)
                return _Header(start, delimiter, names)
    return None


def _split(text: str, delimiter: str) -> list[str]:
    reader = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
    return [value.strip() for value in next(reader, [])]


def _names(text: str, delimiter: str) -> tuple[str, ...]:
    """The names in a header, less the empty ones at its end, under which a value split in two could hide."""
    names = _split(text, delimiter)
    while names and not names[-1]:
        names.pop()
    return tuple(names)


def _records(
    lines: Iterator[str], header: _Header, email_at: int | None
) -> Iterator[tuple[int, list[str] | None, bool]]:
    """Each record's first line, its values unless its quotes are wrong, and whether a line end follows it."""
    is_ended = True

    def tidy(text: str) -> str:
        nonlocal is_ended
        is_ended = text.endswith("\n")
        return _QUOTED.sub(lambda quoted: _unpadded(quoted, header.delimiter), text) if '" ' in text else text

    reader = csv.reader(map(tidy, lines), delimiter=header.delimiter, skipinitialspace=True, strict=True)
    while True:
        before = reader.line_num
        line = header.line + before + 1
        try:
            values = next(reader)
        except StopIteration:
            return
        except csv.Error:
            if reader.line_num > before + 1:
                # The rows that the open quote swallowed would be lost without a word.
                raise UnreadableFile(f"Line {line} opens a quote that is not closed.") from None
            yield line, None, is_ended
            continue
        if reader.line_num > before + 1 and email_at is not None and _swallows_rows(values, header, email_at):
            raise UnreadableFile(
                f"Line {line} opens a quote that swallows the rows up to line {header.line + reader.line_num}. "
                'Remove it, or put quotes around the value and write each " inside as "".'
            )
        yield line, [value.strip() for value in values], is_ended


def _swallows_rows(values: list[str], header: _Header, email_at: int) -> bool:
    """Whether a value of several lines is really rows, between two stray quotes."""
    for column, value in enumerate(values):
        if "\n" not in value:
            continue
        rows = [text.split(header.delimiter) for text in value.split("\n")]
        # The first began before the value, and the last goes on after it.
        rows[0] = [""] * column + rows[0]
        rows[-1] += [""] * (len(values) - column - 1)
        for row in rows:
            is_as_wide = len(row) >= max(2, email_at + 1, min(len(header.names), len(values)))
            if is_as_wide and _EMAIL.fullmatch(row[email_at]) and not all(map(_EMAIL.fullmatch, row)):
                return True
    return False


def _unpadded(quoted: re.Match[str], delimiter: str) -> str:
    """Drop the spaces between a closing quote and the delimiter, which the strict reader would refuse."""
    ends_value = quoted.string[quoted.end() : quoted.end() + 1] in (delimiter, "\n", "")
    return quoted[1] if ends_value else quoted[0]
