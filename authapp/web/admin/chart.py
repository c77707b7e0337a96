"""The geometry of a bar chart, in percentages, so that it fits any width while its labels keep their size."""

from collections.abc import Sequence
from dataclasses import dataclass

_GAP = 0.25
# One event on a quiet day has to show beside thousands on a busy one.
_LOWEST_BAR = 3


@dataclass(frozen=True, slots=True)
class Bar:
    x: float
    y: float
    width: float
    height: float


@dataclass(frozen=True, slots=True)
class Chart:
    top: int
    bars: list[Bar]


def chart_of(values: Sequence[int]) -> Chart:
    top, slot = _round_number_from(max(values)), 100 / len(values)
    heights = [round(max(100 * value / top, _LOWEST_BAR), 1) if value else 0 for value in values]
    bars = [
        Bar(
            round((position + _GAP / 2) * slot, 2),
            round(100 - height, 1),
            round(slot * (1 - _GAP), 2),
            height,
        )
        for position, height in enumerate(heights)
    ]
    return Chart(top, bars)


def _round_number_from(value: int) -> int:
    power: int = 10 ** (len(str(value)) - 1)
    return next(step * power for step in (1, 2, 3, 4, 5, 6, 8, 10) if step * power >= value)
