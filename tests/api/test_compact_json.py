"""Tokens and their replies are ASCII JSON that says what the standard library's would."""

import json

import pytest

from authapp.infra.compact_json import CompactEncoder, compact_json


@pytest.mark.parametrize(
    "value",
    [
        {"b": None, "a": (True, False), "c": {"d": [1, -2.5, 10**30]}},
        {"text": '"\\/<\0\n\t\x1f'},
        {"name": "Zoë 😀\u2028", "ключ": ()},
    ],
)
def test_it_writes_what_the_standard_library_writes(value):
    assert compact_json(value) == json.dumps(value, separators=(",", ":"))


def test_a_headers_keys_are_sorted():
    assert json.dumps({"typ": "a", "alg": "b"}, cls=CompactEncoder, sort_keys=True) == '{"alg":"b","typ":"a"}'
