"""Read the fields of a value that authapp sealed, signed or stored.

A good seal says that the value is ours, but not which release wrote it. One whose fields are not those that this
release expects counts as none, so its reader gives the same answer as to a value that is damaged.
"""

import functools
import json
from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import TypeAdapter

T = TypeVar("T")

_adapter: Callable[[Any], TypeAdapter[Any]] = functools.cache(TypeAdapter)


def from_fields(shape: type[T], fields: object) -> T | None:
    """`fields` in that shape, or None. Unless it is a strict model, digits become numbers and unknown names go."""
    try:
        value: T = _adapter(shape).validate_python(fields)
    except ValueError:
        return None
    return value


def from_json(shape: type[T], text: str | None) -> T | None:
    """The value that `text` spells exactly, or None: no field is unknown, converted, or left to its default."""
    try:
        fields = json.loads(text or "")
    except ValueError:
        return None
    value = from_fields(shape, fields)
    return value if value is not None and _adapter(shape).dump_python(value, mode="json") == fields else None
