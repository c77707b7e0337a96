"""Read the rows of JSON Lines, of a JSON list, or of the list under "users", one user at a time."""

import json
import re
from collections.abc import Iterator

from authapp.importer.rows import DECODER, MAX_ROW_LENGTH, BadRow, Row, Source, UnreadableFile

_SPACE_OR_COMMENT = re.compile(r"\s+|(?://|#).*")
_START = re.compile(r"""(?:\s|(?://|#).*)*+(\{\s*["'}]|\[\s*[\[\]{"])""")
# The start of an object, up to its list of users, where only simple members come first.
_WRAPPER = re.compile(
    r'\s*\{(?:\s*"[^"]*"\s*:\s*(?:"[^"]*"|[\w.+-]+|\{[^{}]*\})\s*,)*?\s*"users"\s*:\s*(?=\[)'
)
_OBJECT_ON_ONE_LINE = re.compile(r"^\{.*\},?[^\S\n]*$", re.MULTILINE)
_TO_NEXT_STRING_OR_BRACKET = re.compile(r'[^"\[\]{}]*+("(?:[^"\\]|\\.)*+"|[\[\]{}])')


class _TooLong(UnreadableFile):
    """A value is longer than a row may be."""


def is_json(source: Source) -> bool:
    return _START.match(source.pending) is not None


def read(source: Source) -> Iterator[Row | BadRow]:
    if _next_character(source) == "[" or _WRAPPER.match(source.pending, source.position):
        return _documents(source)
    rest = source.pending[source.position :]
    is_one_long_line = "\n" not in rest[:MAX_ROW_LENGTH] and len(source.pending) > MAX_ROW_LENGTH
    has_whole_line = rest.partition("\n")[0].rstrip().endswith("}") or _OBJECT_ON_ONE_LINE.search(
        source.pending
    )
    return _lines(source) if has_whole_line and not is_one_long_line else _documents(source)


def _lines(source: Source) -> Iterator[Row | BadRow]:
    for line, text in enumerate(source.lines(), source.line):
        if text.strip() and not _SPACE_OR_COMMENT.fullmatch(text.strip()):
            try:
                yield from _rows(line, DECODER.decode(text.strip().removesuffix(",")))
            except (json.JSONDecodeError, RecursionError) as error:
                yield BadRow(line, f"This is not valid JSON ({_reason(error)}).")


def _documents(source: Source) -> Iterator[Row | BadRow]:
    """Read lists and objects that follow one another, as `jq` prints them or as joined files have them."""
    while _next_character(source):
        if wrapper := _WRAPPER.match(source.pending, source.position):
            source.advance(wrapper.end())
            yield from _wrapped_elements(source)
        elif _next_character(source) == "[":
            yield from _elements(source)
        else:
            try:
                yield from _rows(source.line, _value(source))
            except _TooLong:
                # An object that is too long for a user may hold them among other things, as Keycloak's realm does.
                if not _go_to_users(source):
                    raise
                yield from _wrapped_elements(source)


def _go_to_users(source: Source) -> bool:
    """Skip an object's members up to its list of users, and say whether it has one."""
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
    """Skip a value by counting its brackets, so that it can be of any length."""
    if _next_character(source) not in ("[", "{"):
        _value(source)
        return
    depth = 0
    while token := _TO_NEXT_STRING_OR_BRACKET.match(source.pending, source.position):
        source.advance(token.end())
        depth += (token[1] in "[{") - (token[1] in "]}")
        if not depth:
            return
    raise _invalid(source.line, "the file ends too early, or a value is too long")


def _elements(source: Source) -> Iterator[Row | BadRow]:
    _take(source, "[")
    while _next_character(source) != "]":
        yield from _rows(source.line, _value(source))
        if _next_character(source) != "]":
            _take(source, ",")
    _take(source, "]")


def _wrapped_elements(source: Source) -> Iterator[Row | BadRow]:
    """Read the list of users within an object, and skip the rest of that object."""
    yield from _elements(source)
    while _next_character(source) == ",":
        _take(source, ",")
        _value(source)
        _take(source, ":")
        _skip_value(source)
    _take(source, "}")


def _next_character(source: Source) -> str:
    """Skip spaces and comments, and show what follows without taking it."""
    while space := _SPACE_OR_COMMENT.match(source.pending, source.position):
        source.advance(space.end())
    return source.pending[source.position : source.position + 1]


def _take(source: Source, expected: str) -> None:
    if (found := _next_character(source)) != expected:
        raise _invalid(source.line, f"expecting {expected!r}" if found else "the file ends too early")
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
    return _invalid(source.line + source.pending.count("\n", source.position, position), _reason(error))


def _invalid(line: int, reason: str) -> UnreadableFile:
    return UnreadableFile(f"Line {line} is not valid JSON ({reason}).")


def _reason(error: Exception) -> str:
    reason: str = getattr(error, "msg", "nested too deeply")
    return re.sub("( starting)? at$", "", reason[0].lower() + reason[1:])


def _rows(line: int, value: object) -> Iterator[Row | BadRow]:
    if not isinstance(value, tuple):
        yield BadRow(line, 'A user has to be a JSON object, such as {"email": "ada@example.com"}.')
        return
    members = dict(value)
    # A wrapper too intricate for _WRAPPER was read whole. A user's own "users" member is empty, or holds ids.
    if isinstance(listed := members.get("users"), list) and any(isinstance(each, tuple) for each in listed):
        for element in listed:
            yield from _rows(line, element)
    # What Django's dumpdata writes.
    elif "model" in members and isinstance(fields := members.get("fields"), tuple):
        yield from _rows(line, (("model", members["model"]), ("pk", members.get("pk")), *fields))
    else:
        yield Row(line, tuple([name for name, _ in value]), [cell for _, cell in value])
