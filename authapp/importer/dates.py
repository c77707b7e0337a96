"""Read a date and time as databases and spreadsheets spell it. One without a zone is in UTC."""

import re
from datetime import UTC, datetime, timedelta

from authapp.importer import DateOrder

_MONTHS = "january february march april may june july august september october november december"
_SPREADSHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
# 1970 began up to a day earlier in other zones than in UTC, which is how the export writes it.
_EARLIEST, _END = datetime(1969, 12, 31, tzinfo=UTC), datetime(2100, 1, 1, tzinfo=UTC)
# What most files hold, which needs none of the slower work.
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d(?::\d\d)?)?", re.ASCII)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_PART = r"([0-9]{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DATE_AND_TIME = re.compile(
    rf"{_PART}([-/., ]+){_PART}[-/., ]+([0-9]{{1,4}})"
    r"(?:(?:t|,? |,? at )(?P<hour>[0-9]{1,2})(?P<rest>:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?) ?(?P<half>[ap]m)?)?"
    r" ?(?:z|utc|gmt)?(?P<offset>(?<=[ 0-9ct])[+-][0-9]{2}(?::?[0-9]{2})?)?(?: utc)?"
)


class AmbiguousDate(ValueError):
    """The text is more than one date, unless the order of day and month is known."""


def parse(text: str, order: DateOrder | None) -> float:
    """Seconds since the epoch. Raises ValueError, or AmbiguousDate where `order` would settle it."""
    if _ISO.fullmatch(text):
        moment = datetime.fromisoformat(text)
    else:
        text = _WEEKDAY.sub("", " ".join(text.lower().split()))
        moment = _from_number(text) or _from_parts(text, order) or datetime.fromisoformat(text.upper())
    moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    if not _EARLIEST <= moment < _END:
        raise ValueError("out of range")
    return moment.timestamp()


def latest_reading(text: str, order: DateOrder | None) -> float:
    """As `parse`, but an ambiguous date is read as the later of the two."""
    try:
        return parse(text, order)
    except AmbiguousDate:
        return max(parse(text, "dmy"), parse(text, "mdy"))


def _from_number(text: str) -> datetime | None:
    """Read a spreadsheet's serial number, or Unix seconds or milliseconds."""
    if not (match := re.fullmatch(r"([0-9]+)([.,][0-9]+)?", text)):
        return None
    number, digits = float(text.replace(",", ".")), len(match[1])
    if digits == 5:
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86400))
    per_second = {9: 1, 10: 1, 13: 1000}.get(digits)
    return datetime.fromtimestamp(number / per_second, UTC) if per_second else None


def _from_parts(text: str, order: DateOrder | None) -> datetime | None:
    if not (match := _DATE_AND_TIME.fullmatch(text)):
        return None
    first, separator, second, third = match.groups()[:4]
    year, month, day = _year_month_day(first, second, third, order or ("dmy" if "." in separator else None))
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    time = f"{hour:02}{match['rest'] or ':00'}{match['offset'] or ''}"
    return datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T{time}")


def _year_month_day(first: str, second: str, third: str, order: DateOrder | None) -> tuple[int, int, int]:
    if first.isdigit() and len(first) == 4:
        return int(first), _month(second), int(third)
    if not (first + second).isdigit():
        order = "dmy" if first.isdigit() else "mdy"
    if not order:
        # With a short year, even 24/03/05 could begin with it.
        if len(third) != 4 or (int(first) != int(second) and max(int(first), int(second)) <= 12):
            raise AmbiguousDate
        order = "dmy" if int(first) > 12 else "mdy"
    day, month = (first, second) if order == "dmy" else (second, first)
    century = 0 if len(third) != 2 else 2000 if int(third) < 70 else 1900
    return century + int(third), _month(month), int(day)


def _month(text: str) -> int:
    return int(text) if text.isdigit() else [it.startswith(text) for it in _MONTHS.split()].index(True) + 1
