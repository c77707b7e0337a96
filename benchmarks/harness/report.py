"""Markdown on standard output; progress on standard error."""

import itertools
import math
import re
import sys
import time
from collections.abc import Iterable, Sequence

Row = Sequence[str]

TARGET_COLUMNS = ("work", "measured", "target", "result")
NUMBER = re.compile(r"(-?\d+(?:[,.]\d+)*)")


def progress(message: str) -> None:
    print(time.strftime("%H:%M:%S"), message, file=sys.stderr, flush=True)


def table(columns: Row, rows: Iterable[Row]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [columns, ["---"] * len(columns), *rows])


def as_ranges(reports: Sequence[str]) -> str:
    """Several runs' reports as one, with the lowest and the highest value of each figure."""
    merged = []
    for lines in itertools.zip_longest(*(report.splitlines() for report in reports), fillvalue=""):
        columns = itertools.zip_longest(*(line.split("|") for line in lines), fillvalue="")
        merged.append("|".join(map(_cell_as_ranges, columns)))
    return "\n".join(merged)


def _cell_as_ranges(cells: Sequence[str]) -> str:
    # Words at the even places, and numbers at the odd ones.
    parts = [NUMBER.split(cell) for cell in cells]
    if any(each[::2] != parts[0][::2] for each in parts):
        return "or".join(dict.fromkeys(cells))
    return "".join(
        _range_of(values) if place % 2 else values[0] for place, values in enumerate(zip(*parts, strict=True))
    )


def _range_of(numbers: Sequence[str]) -> str:
    if len(set(numbers)) == 1:
        return numbers[0]
    ordered = sorted(numbers, key=lambda number: float(number.replace(",", "")))
    return f"{ordered[0]}..{ordered[-1]}"


def target_row(work: str, measured: str, target: str, is_met: bool) -> Row:
    return work, measured, target, "met" if is_met else "**missed**"


def ratio_row(work: str, ratio: float, least: float) -> Row:
    return target_row(work, f"{rounded_down(ratio)}x", f"at least {least:g}x", ratio >= least)


def rounded_down(ratio: float) -> str:
    # Rounding to the nearest would print a narrow miss as the target itself.
    return f"{math.floor(ratio * 100) / 100:.2f}"


def percentile(values: Iterable[float], percent: float) -> float:
    ordered = sorted(values)
    return ordered[math.ceil(len(ordered) * percent / 100) - 1]


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1000:,.1f} ms"
