"""`authapp check`: try each part that an installation depends on, and say what to fix.

It changes no data and sends nothing. It begins in installation.py.
"""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class Finding:
    part: str
    status: Literal["ok", "warning", "failed"]
    message: str


def sentence(text: str) -> str:
    return text.rstrip(". ") + "."
