"""Read one file or table: tell its format from its content and its system from its columns, and pass each row on."""

import re
import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

from authapp.importer import Options, csv_rows, json_rows
from authapp.importer.columns import UNKNOWN, Choices, Layout, Skipped, System, layout_of
from authapp.importer.facts import (
    FactReader,
    Facts,
    Reading,
    column_with_factor,
    drop_misplaced_verification,
    has_factor,
)
from authapp.importer.rows import BadRow, Row, Source, UnreadableFile, flattened, plain_name
from authapp.importer.systems import OLD_FLASK_SECURITY, SYSTEMS
from authapp.importer.table_rows import Table
from authapp.importer.warning_signs import BAN_SIGNS, Sign

# In JSON, the first rows may lack what tells the system.
_ROWS_TO_RECOGNISE = 200
_MAX_UNREAD_NAMED = 100
_OTHER_ID = re.compile(
    r"(?i:.*[\W_](?:uu)?id|(?:user|account|member|owner|customer|person)(?:id)?|u?uid)|.*[a-z]I[dD]"
)
# A column with one of these signs stops the import by itself, where it matters.
_TELLING_SIGNS = {*BAN_SIGNS, Sign.SECOND_FACTOR} - {Sign.LABEL}


@dataclass(slots=True)
class Summary:
    """What was read from a file, and what was not."""

    name: str
    system: System = UNKNOWN
    # For each of our columns, theirs. The inner dictionaries are sets that keep their order.
    read: dict[str, dict[str, None]] = field(default_factory=dict)
    unread: dict[str, None] = field(default_factory=dict)
    skipped: Counter[str] = field(default_factory=Counter)
    has_unheeded: bool = False
    has_telling_sign: bool = False

    def add(self, layout: Layout) -> None:
        self.has_unheeded |= bool(layout.unheeded)
        self.has_telling_sign |= any(sign in _TELLING_SIGNS for _, sign in layout.signs)
        for ours, origins in layout.origins.items():
            self.read.setdefault(ours, {}).update(dict.fromkeys(origin.label for origin in origins))
        self.unread.update(dict.fromkeys(layout.unread[: max(0, _MAX_UNREAD_NAMED - len(self.unread))]))

    def wholly_unread(self) -> list[str]:
        """The unread columns, less those of which a nested value was read in some rows."""
        read = [label for labels in self.read.values() for label in labels]
        return [name for name in self.unread if not any(label.startswith(f"{name}.") for label in read)]

    def has_unread_usernames(self) -> bool:
        return "username" in layout_of(tuple(self.unread), choices=Choices(usernames=True)).origins

    def adds_nothing(self, *, is_first: bool) -> bool:
        """Whether, as one of several files, it is read only for whom its rows are about."""
        # A list of bans may well name its users' usernames too.
        said = self.read.keys() - {"created_at", *(["username"] if self.has_unheeded else [])}
        is_bare = said == {"external_id"} or (said == {"email"} and self.has_unheeded and not is_first)
        return is_bare and not self.has_telling_sign


class Reader:
    """Reads the files of one import."""

    def __init__(self, facts: FactReader, options: Options, *, usernames: bool = False) -> None:
        self._facts, self._encoding = facts, options.encoding
        self._choices = Choices(options.mapped, options.ignored, usernames)
        self._systems = SYSTEMS if options.flask_security_salt is None else (*SYSTEMS, OLD_FLASK_SECURITY)
        self._adapters = {system: system.adapter() for system in self._systems if system.adapter}
        # The columns that --column names and that no file has had so far.
        self.unfound = {plain_name(theirs): theirs for _, theirs in options.mapped}

    def read(
        self, file: BinaryIO | Table, summary: Summary, *, is_one_of_several: bool = False
    ) -> Iterator[Reading | BadRow]:
        """Yield each row's reading, and fill in `summary`. Raises UnreadableFile."""
        last_layout, rows = None, read_rows(file, self._encoding, self._choices, is_one_of_several)
        for row in self._adapted(rows, summary):
            if isinstance(row, BadRow):
                yield row
                continue
            system = summary.system
            row = flattened(row, leave=system.opaque)
            if (layout := layout_of(row.names, system, self._choices)) is not last_layout:
                last_layout = layout
                summary.add(layout)
                for name in row.names if self.unfound else ():
                    self.unfound.pop(plain_name(name), None)
                if is_one_of_several and system is UNKNOWN and "email" not in summary.read:
                    _refuse_doubtful_id(layout)
            # A row with an id and no column for the email address adds to another row.
            may_add = "external_id" in layout.origins and (is_one_of_several or system.has_side_rows)
            is_user = "email" in layout.origins or not may_add
            # A table's id is no mere row number: the app's other tables refer to it.
            reading = self._facts.read(row, layout, is_user=is_user, needs_id=isinstance(file, Table))
            if system.is_switch_elsewhere and "totp_secret" in reading.facts:
                reading.facts["secret_if_on"] = reading.facts.pop("totp_secret")
            if self._choices.mapped or self._choices.ignored:
                self._keep_hidden_factor(row, system, reading.facts)
                drop_misplaced_verification(row, layout_of(row.names, system), reading)
            yield reading

    def _adapted(self, rows: Iterator[Row | BadRow], summary: Summary) -> Iterator[Row | BadRow]:
        """Recognise the system, and let it rewrite or skip each row."""
        for number, row in enumerate(rows):
            if isinstance(row, Row) and summary.system is UNKNOWN and number < _ROWS_TO_RECOGNISE:
                cells = dict(zip(map(plain_name, row.names), row.cells, strict=False))
                summary.system = next((each for each in self._systems if each.recognises(cells)), UNKNOWN)
            adapt = self._adapters.get(summary.system)
            adapted = adapt(row) if adapt and isinstance(row, Row) else row
            if isinstance(adapted, Skipped):
                summary.skipped[adapted.what] += 1
            else:
                yield adapted

    def _keep_hidden_factor(self, row: Row, system: System, facts: Facts) -> None:
        """Count a second factor as lost if --column or --ignore-column hides it. Neither is consent to losing it."""
        if has_factor(facts) or system.is_switch_elsewhere:
            return
        layout = layout_of(row.names, system)
        if "second_factor" not in layout.origins:
            switches = tuple(pair for pair in self._choices.mapped if pair[0] == "second_factor")
            layout = layout_of(row.names, system, Choices(switches))
        if column := column_with_factor(row, layout):
            facts["lost_factor"] = column


def read_rows(
    file: BinaryIO | Table, encoding: str | None, choices: Choices, may_lack_email: bool = False
) -> Iterator[Row | BadRow]:
    if isinstance(file, Table):
        return file.rows(choices, may_lack_email)
    source = Source(file, encoding)
    if not source.pending.strip():
        raise UnreadableFile("The file is empty.")
    return (
        json_rows.read(source)
        if json_rows.is_json(source)
        else csv_rows.read(source, choices, may_lack_email)
    )


def _refuse_doubtful_id(layout: Layout) -> None:
    """Stop if the id may only number the rows, which would give a role or a ban to the wrong person."""
    origin = next(iter(layout.origins.get("external_id", ())), None)
    if not origin or origin.is_mapped or plain_name(origin.label) not in ("id", "uid", "uuid"):
        return
    if other := next(filter(_OTHER_ID.fullmatch, layout.unheeded), "")[:60]:
        raise UnreadableFile(
            f'Either "{origin.label}" or "{other}" could be the id of the user whom a row is about. Add '
            f"--column external_id={shlex.quote(other)} or --column external_id={shlex.quote(origin.label)}."
        )
