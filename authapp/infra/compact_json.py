"""JSON for tokens and the replies that carry them: ASCII, with no spaces.

A refresh writes five small objects, and the standard library's set-up for each adds 5% to its CPU time.
"""

import json
from typing import Any

from pydantic_core import to_json

_with_escapes = json.JSONEncoder(separators=(",", ":")).encode


def compact_json(value: object) -> str:
    text = to_json(value).decode()
    return text if text.isascii() else _with_escapes(value)


class CompactEncoder(json.JSONEncoder):
    """For PyJWT, which sorts only a header's keys."""

    def __init__(self, *, sort_keys: bool = False, **_options: object) -> None:
        self.sort_keys = sort_keys

    def encode(self, o: Any) -> str:
        return compact_json(dict(sorted(o.items())) if self.sort_keys else o)
