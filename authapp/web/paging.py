"""Numbered pages of a list, without counting it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from flask import request

from authapp.errors import invalid

T = TypeVar("T")

PAGE_SIZE = 25


@dataclass(frozen=True, slots=True)
class Page(Generic[T]):
    items: Sequence[T]
    number: int
    has_next: bool


def requested_page(fetch: Callable[[int, int], Sequence[T]]) -> Page[T]:
    """`fetch` takes a limit and an offset."""
    text = request.args.get("page", "1")
    if not re.fullmatch(r"[1-9][0-9]{0,4}", text):
        raise invalid("page", "A page number is a whole number from 1 to 99999.")
    found = fetch(PAGE_SIZE + 1, (int(text) - 1) * PAGE_SIZE)
    return Page(found[:PAGE_SIZE], int(text), len(found) > PAGE_SIZE)
