"""Rows of JSON Lines, of a JSON list, or of the list under "users". A list is read one element at a time."""

import json
import re
from collections.abc import Iterator

from authapp.importer.rows import DECODER, MAX_ROW_LENGTH, BadRow, Row, Source, UnreadableFile

_SPACE_OR_COMMENT = re.compile(r"\s+|(?://|#).*")
_START = re.compile(r"""(?:\s|(?://|#).*)*+(\{\s*["'}]|\[\s*[\[\]{"])""")
_WRAPPER = re.compile(
    r'\s*\{(?:\s*"[^"]*"\s*:\s*(?:"[^"]*"|[\w.+-]+|\{[^{}]*\})\s*,)*?\s*"users"\s*:\s*(?=\[)'
)
_OBJECT_ON_ONE_LINE = re.compile(r"^\{.*\},?[^\S\n]*$", re.MULTILINE)
_TO_NEXT_STRING_OR_BRACKET = re.compile(r'[^"\[\]{}]*+("(?:[^"\\]|\\.)*+"|[\[\]{}])')


class _TooLong(UnreadableFile):
    pass


def is_json(source: Source) -> bool:
    return _START.match(source.pending) is not None


def read(source: Source) -> Iterator[Row | BadRow]:
    is_list = _next_character(source) == "[" or _WRAPPER.match(source.pending, source.position)
    is_one_long_line = (
        "\n" not in source.pending[source.position :][:MAX_ROW_LENGTH]
        and len(source.pending) > MAX_ROW_LENGTH
    )
    is_lines = not (is_list or is_one_long_line) and (
        _OBJECT_ON_ONE_LINE.search(source.pending) or _first_line_is_whole(source)
    )
    return _lines(source) if is_lines else _documents(source)


def _first_line_is_whole(source: Source) -> bool:
    return source.pending[source.position :].partition("\n")[0].rstrip().endswith("}")


def _lines(source: Source) -> Iterator[Row | BadRow]:
    for line, text in enumerate(source.lines(), source.line):
        if text.strip() and not _SPACE_OR_COMMENT.fullmatch(text.strip()):
            try:
                yield from _rows(line, DECODER.decode(text.strip().removesuffix(",")))
            except (json.JSONDecodeError, RecursionError) as error:
                yield BadRow(line, f"This is not valid JSON ({_reason(error)}).")


def _documents(source: Source) -> Iterator[Row | BadRow]:
    """One after another, as `jq` prints them or as joined files have them."""
    while _next_character(source):
        if wrapper := _WRAPPER.match(source.pending, source.position):
            source.advance(wrapper.end())
            yield from _elements(source)
            _skip_other_members(source)
        elif _next_character(source) == "[":
            yield from _elements(source)
        else:
            yield from _object(source)


def _object(source: Source) -> Iterator[Row | BadRow]:
    """One that is too long for a user may hold them among other things, as Keycloak's realm does."""
    try:
        yield from _rows(source.line, _value(source))
    except _TooLong:
        if not _go_to_users(source):
            raise
        yield from _elements(source)
        _skip_other_members(source)


def _go_to_users(source: Source) -> bool:
    separator = "{"
    while _next_character(source) == separator:
        _take(source, separator)
        name, separator = _value(source), ","
        _take(source, ":")
        if name == "users" and _next_character(source) == "[":
            return True
        _skip_value(source)
    return False


def _skip_value(source: Source) -> None:
    """However long it is."""
    if _next_character(source) not in ("[", "{"):
        _value(source)
        return
    depth = 0
    while token := _TO_NEXT_STRING_OR_BRACKET.match(source.pending, source.position):
        source.advance(token.end())
        depth += (token[1] in "[{") - (token[1] in "]}")
        if not depth:
            return
    raise UnreadableFile(
        f"Line {source.line} is not valid JSON (the file ends too early, or a value is too long)."
    )


def _elements(source: Source) -> Iterator[Row | BadRow]:
    _take(source, "[")
    while _next_character(source) != "]":
        yield from _rows(source.line, _value(source))
        if _next_character(source) != "]":
            _take(source, ",")
    _take(source, "]")


def _skip_other_members(source: Source) -> None:
    while _next_character(source) == ",":
        _take(source, ",")
        _value(source)
        _take(source, ":")
        _skip_value(source)
    _take(source, "}")


def _next_character(source: Source) -> str:
    while space := _SPACE_OR_COMMENT.match(source.pending, source.position):
        source.advance(space.end())
    return source.pending[source.position : source.position + 1]


def _take(source: Source, expected: str) -> None:
    if (found := _next_character(source)) != expected:
        reason = f"expecting {expected!r}" if found else "the file ends too early"
        raise UnreadableFile(f"Line {source.line} is not valid JSON ({reason}).")
    source.advance(source.position + 1)


def _value(source: Source) -> object:
    _next_character(source)
    try:
        value, end = DECODER.raw_decode(source.pending, source.position)
    except (json.JSONDecodeError, RecursionError) as error:
        raise _broken(source, error) from None
    source.advance(end)
    return value


def _broken(source: Source, error: Exception) -> UnreadableFile:
    position = getattr(error, "pos", source.position)
    # A string that runs past the text in hand is reported at its start.
    reached = len(source.pending) if _reason(error).startswith("unterminated") else position
    if reached - source.position > MAX_ROW_LENGTH - len("false"):
        return _TooLong(
            f"The value on line {source.line} is over the limit of {MAX_ROW_LENGTH:,} characters for one user. "
            'The list of users has to be the whole file, or stand under "users".'
        )
    line = source.line + source.pending.count("\n", source.position, position)
    return UnreadableFile(f"Line {line} is not valid JSON ({_reason(error)}).")


def _reason(error: Exception) -> str:
    reason: str = getattr(error, "msg", "nested too deeply")
    return re.sub("( starting)? at$", "", reason[0].lower() + reason[1:])


def _rows(line: int, value: object) -> Iterator[Row | BadRow]:
    if not isinstance(value, tuple):
        yield BadRow(line, 'A user has to be a JSON object, such as {"email": "ada@example.com"}.')
        return
    members = dict(value)
    # A wrapper too intricate for _WRAPPER, which was therefore read whole.
    if isinstance(listed := members.get("users"), list) and _holds_users(listed):
        for element in listed:
            yield from _rows(line, element)
    # What Django's dumpdata writes.
    elif "model" in members and isinstance(fields := members.get("fields"), tuple):
        yield from _rows(line, (("model", members["model"]), ("pk", members.get("pk")), *fields))
    else:
        yield Row(line, tuple([name for name, _ in value]), [cell for _, cell in value])


def _holds_users(listed: list[object]) -> bool:
    """A user may have a "users" member of their own, empty or full of ids."""
    return any(isinstance(element, tuple) for element in listed)
