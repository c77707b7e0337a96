"""Markdown on standard output; progress on standard error."""

import math
import sys
import time
from collections.abc import Iterable, Sequence

Row = Sequence[str]

TARGET_COLUMNS = ("work", "measured", "target", "result")


def progress(message: str) -> None:
    print(time.strftime("%H:%M:%S"), message, file=sys.stderr, flush=True)


def table(columns: Row, rows: Iterable[Row]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [columns, ["---"] * len(columns), *rows])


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
