"""Seeded fuzzing of the parsers that read an operator's files."""

import contextlib
import csv
import io
import json
import re
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from hypothesis import assume, given, settings
from hypothesis import strategies as st

from authapp.domain.email_addresses import clean_email
from authapp.domain.passwords import foreign
from authapp.domain.text import clean_name
from authapp.domain.users import User
from authapp.errors import Refusal, SettingsError
from authapp.importer import dates
from authapp.importer.rows import MAX_ROW_LENGTH, UnreadableFile
from authapp.importer.writing import FORMATS, record_of
from authapp.settings.env_file import read_env_file
from tests.importer.reading import users_in
from tests.importer.test_imported_hashes import DJANGO
from tests.importer.test_saved_files import CSV, GERMAN, JSON, LINES, SHAPES, USERS, summary
from tests.test_parsers import made_of
from tests.test_parsers import seeded as seeded_at_length

seeded = settings(seeded_at_length, max_examples=200)
SYNTAX = made_of(
    '"', ",", ";", "\t", "\n", "\r", "{", "}", "[", "]", ":", "\\", "#", "null", "NaN", "1e999", "email"
)
NAMES = made_of("=", "+", "-", "@", "'", '"', ";", ",", " ", "\u00a0", "NULL", "\\N", "a", "email")
ADA = User("", "ada@example.com", None, (), True, False, 0.0)


def edited(text, position, removed, inserted):
    position %= len(text)
    return text[:position] + inserted + text[position + removed :]


def exported(form, name):
    try:
        user = replace(ADA, name=clean_name(name))
    except Refusal:
        assume(False)
    return user, "".join(FORMATS[form]([record_of(user)] * 2))


@seeded
@given(
    st.sampled_from([CSV, GERMAN, JSON, LINES, SHAPES["JSON under users"]]),
    st.integers(0, 500),
    st.integers(0, 20),
    SYNTAX.map(lambda text: text.encode(errors="surrogatepass")) | st.binary(max_size=4),
    st.sampled_from([None, "cp1252", "utf-16", "shift-jis"]),
)
def test_damaged_file_gives_valid_users_or_a_line_that_exists(text, position, removed, inserted, encoding):
    data = edited(text.encode(), position, removed, inserted)
    with contextlib.suppress(UnreadableFile):
        users, bad = users_in(data, encoding)
        assert all(
            (clean_email(user.email), clean_name(user.name)) == (user.email, user.name) for user in users
        )
        assert all(1 <= row.line <= len(data.splitlines()) for row in bad)


@seeded
@given(st.sampled_from([CSV, JSON, LINES]), st.integers(0, 220), st.sampled_from(["utf-8", "utf-16"]))
def test_where_a_piece_of_the_file_ends_makes_no_difference(text, before_the_end, encoding):
    head, rest = re.split(r'\n(?=zoe|\{"email": "zoe|  \{\s+"email": "zoe)', text.replace("\n", "\r\n"))
    width = 1 if encoding == "utf-8" else 2
    spaces = 2 * MAX_ROW_LENGTH // width - len(head) - before_the_end
    padding = (" " * 999 + "\n") * (spaces // 1000) + " " * (spaces % 1000) + "\n"
    assert summary(f"{head}\n{padding}{rest}".encode(encoding)) == USERS


@seeded
@given(st.sampled_from(list(FORMATS)), NAMES)
def test_any_name_round_trips(form, name):
    # The import drops byte-order marks wherever they stand.
    user, text = exported(form, name.replace("\ufeff", ""))
    users, bad = users_in(text.encode())
    assert ([replace(each, id="") for each in users], bad) == ([user] * 2, [])


@seeded
@given(NAMES, st.sampled_from(",;"))
def test_no_name_becomes_a_formula(name, delimiter):
    _, text = exported("csv", name)
    for row in csv.reader(io.StringIO(text), delimiter=delimiter):
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in row)


@seeded
@given(
    st.sampled_from(["email", "password_hash", "name", "roles", "is_active", "created_at"]),
    st.recursive(
        st.none() | st.booleans() | st.floats() | st.integers() | SYNTAX,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(SYNTAX, inner, max_size=2),
        max_leaves=4,
    ),
)
def test_any_json_value_is_read_or_blamed_on_its_column(column, value):
    users, bad = users_in(json.dumps([{"email": ADA.email, column: value}]).encode())
    assert len(users + bad) == 1
    assert all(row.problem.startswith(f"{column}: ") for row in bad)


@seeded
@given(
    st.datetimes(datetime(1974, 1, 1), datetime(2068, 1, 1), timezones=st.just(UTC)),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%d %b %Y", "%B %d, %Y"]),
    st.sampled_from(["%H:%M:%S", "%I:%M:%S %p", "%H:%M:%S%z"]),
)
def test_date_is_never_misread(moment, day, time):
    text, expected = moment.strftime(f"{day} {time}"), int(moment.timestamp())
    assert dates.parse(text, "mdy" if day.startswith("%m") else "dmy") == expected
    with contextlib.suppress(dates.AmbiguousDate):
        assert dates.parse(text, None) == expected


@seeded
@given(made_of("2024", "9999", "0001", "13", "0", "-", "/", ".", ":", " ", "T", "+", "mar", "pm", "٣"))
def test_anything_else_is_a_date_in_range_or_refused(text):
    with contextlib.suppress(ValueError):
        assert -86400 < dates.parse(text, None) < 4102531200


@seeded
@given(
    st.sampled_from(DJANGO[:4]), st.integers(0, 60), st.integers(0, 2), st.sampled_from(["", *"019$=,Amtp"])
)
def test_hash_that_is_accepted_can_be_checked(stored, position, removed, inserted):
    if (parsed := foreign.parse(edited(stored, position, removed, inserted))) and parsed.is_affordable:
        assert not parsed.matches(b"another password")


@seeded
@given(
    made_of("A", "=", "'", '"', "\\", "#", " ", "\r\n", "\ufeff", "export "),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_env_file_gives_clean_text_or_names_a_line(text, encoding):
    Path(".env").write_bytes(f"FIRST=1\r\n{text}".encode(encoding, "surrogatepass"))
    try:
        values = read_env_file(Path(".env"))
    except SettingsError as error:
        assert str(error).startswith(".env, line ")
    else:
        assert values["FIRST"] == "1"
        assert b"\0" not in "".join([*values, *values.values()]).encode()
