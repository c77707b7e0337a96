"""Read one file: its format from its content, its system from its shape, and what each row says of a user."""

import re
import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

from authapp.importer import csv_rows, json_rows
from authapp.importer.columns import Choices, Layout, Sign, layout_of
from authapp.importer.fields import (
    Facts,
    Fields,
    Reading,
    column_with_factor,
    drop_misplaced_verification,
    has_factor,
)
from authapp.importer.rows import BadRow, Row, Source, UnreadableFile, plain_name, with_nested
from authapp.importer.systems import SYSTEMS
from authapp.importer.systems.system import UNKNOWN, Adapter, Skipped, System

# In JSON, the first rows may lack what tells the system.
_ROWS_TO_RECOGNISE = 200
_MAX_UNREAD_NAMED = 100
_OTHER_ID = re.compile(
    r"(?i:.*[\W_](?:uu)?id|(?:user|account|member|owner|customer|person)(?:id)?|u?uid)|.*[a-z]I[dD]"
)
# A column with one of these signs stops the import by itself, where it matters.
_TELLING = {
    Sign.BAN,
    Sign.BAN_UNTIL,
    Sign.BAN_REASON,
    Sign.BAN_IF_TRUE,
    Sign.PERMISSION,
    Sign.STATUS,
    Sign.SECOND_FACTOR,
}


@dataclass(slots=True)
class Summary:
    """What was made of a file."""

    name: str
    system: System = UNKNOWN
    # For each of our columns, theirs. Dictionaries keep the order.
    read: dict[str, dict[str, None]] = field(default_factory=dict)
    unread: dict[str, None] = field(default_factory=dict)
    skipped: Counter[str] = field(default_factory=Counter)
    has_unheeded: bool = False
    has_telling_sign: bool = False

    def wholly_unread(self) -> list[str]:
        """Less a column of which only some rows have the part that is read."""
        read = [label for labels in self.read.values() for label in labels]
        return [name for name in self.unread if not any(label.startswith(f"{name}.") for label in read)]

    def adds_nothing(self, *, is_first: bool) -> bool:
        """Whether, as one of several files, it is read only for whom its rows are about."""
        said = self.read.keys() - {"created_at"}
        is_bare = said == {"external_id"} or (said == {"email"} and self.has_unheeded and not is_first)
        return is_bare and not self.has_telling_sign

    def add(self, layout: Layout) -> None:
        self.has_unheeded |= bool(layout.unheeded)
        self.has_telling_sign |= any(sign in _TELLING for _, sign in layout.signs)
        for ours, origins in layout.origins.items():
            self.read.setdefault(ours, {}).update(dict.fromkeys(origin.label for origin in origins))
        self.unread.update(dict.fromkeys(layout.unread[: max(0, _MAX_UNREAD_NAMED - len(self.unread))]))


class Reader:
    """Reads the files of one import. `systems` are tried in order."""

    def __init__(self, fields: Fields, choices: Choices, systems: tuple[System, ...] = SYSTEMS) -> None:
        self._fields, self._choices, self._systems = fields, choices, systems
        self._adapters: dict[System, Adapter] = {each: each.adapter() for each in systems if each.adapter}
        self.unfound = {plain_name(theirs): theirs for _, theirs in choices.mapped}

    def read(
        self, file: BinaryIO, encoding: str | None, summary: Summary, *, is_one_of_several: bool = False
    ) -> Iterator[tuple[int, Reading] | BadRow]:
        """Raises UnreadableFile. A row with an id and no column for the email address adds to another row."""
        last_layout = None
        for number, found in enumerate(
            read_rows(file, encoding, self._choices, may_lack_email=is_one_of_several)
        ):
            if isinstance(found, BadRow):
                yield found
                continue
            if summary.system is UNKNOWN and number < _ROWS_TO_RECOGNISE:
                summary.system = self._system_of(found)
            system = summary.system
            row = self._adapters[system](found) if system.adapter else found
            if isinstance(row, BadRow):
                yield row
                continue
            if isinstance(row, Skipped):
                summary.skipped[row.what] += 1
                continue
            row = with_nested(row, leave=system.opaque)
            if (layout := layout_of(row.names, system, self._choices)) is not last_layout:
                last_layout = layout
                self._take_note(row, layout, summary)
                if is_one_of_several and system is UNKNOWN and "email" not in summary.read:
                    _refuse_doubtful_id(layout)
            adds = "external_id" in layout.origins and (is_one_of_several or system.has_side_rows)
            reading = self._fields.read(row, layout, needs_email="email" in layout.origins or not adds)
            if system.is_switch_elsewhere and "totp_secret" in reading.facts:
                reading.facts["secret_if_on"] = reading.facts.pop("totp_secret")
            if self._choices.mapped or self._choices.ignored:
                self._keep_hidden_factor(row, system, reading.facts)
                drop_misplaced_verification(row, layout, layout_of(row.names, system), reading.facts)
            yield row.line, reading

    def _keep_hidden_factor(self, row: Row, system: System, facts: Facts) -> None:
        """Leaving a column unread, or reading it as something else, is no consent to losing a second factor."""
        if has_factor(facts) or system.is_switch_elsewhere:
            return
        layout = layout_of(row.names, system)
        if "second_factor" not in layout.origins:
            switches = tuple(pair for pair in self._choices.mapped if pair[0] == "second_factor")
            layout = layout_of(row.names, system, Choices(switches))
        if column := column_with_factor(row, layout):
            facts["lost_factor"] = column

    def _system_of(self, row: Row) -> System:
        cells = row.by_name()
        return next((system for system in self._systems if system.recognises(cells)), UNKNOWN)

    def _take_note(self, row: Row, layout: Layout, summary: Summary) -> None:
        summary.add(layout)
        if self.unfound:
            for name in row.names:
                self.unfound.pop(plain_name(name), None)


def _refuse_doubtful_id(layout: Layout) -> None:
    """A table's own row number, taken for the user's id, would give a role or a ban to the wrong person."""
    origin = next(iter(layout.origins.get("external_id", ())), None)
    if not origin or origin.is_mapped or plain_name(origin.label) not in ("id", "uid", "uuid"):
        return
    if other := next(filter(_OTHER_ID.fullmatch, layout.unheeded), "")[:60]:
        raise UnreadableFile(
            f'Either "{origin.label}" or "{other}" could be the id of the user whom a row is about. Add '
            f"--column external_id={shlex.quote(other)} or --column external_id={shlex.quote(origin.label)}."
        )


def read_rows(
    file: BinaryIO, encoding: str | None, choices: Choices | None = None, *, may_lack_email: bool = False
) -> Iterator[Row | BadRow]:
    source = Source(file, encoding)
    if not source.pending.strip():
        raise UnreadableFile("The file is empty.")
    if json_rows.is_json(source):
        return json_rows.read(source)
    return csv_rows.read(source, choices or Choices(), may_lack_email)
