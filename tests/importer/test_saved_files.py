"""Files as people save them give the same users as a clean file, or a message that names the cause."""

import gzip
import json
from datetime import datetime
from pathlib import Path

import pytest

from authapp.errors import SettingsError
from authapp.importer import dates
from authapp.settings import load_settings
from tests.importer.reading import users_in
from tests.support.backends import sqlite_only

HEADER = "email,name,roles,is_active,email_verified,created_at"
ROWS = """ada@example.com,Ada Lovelace,"admin,editor",true,true,2024-03-31T14:30:00Z
zoe@example.com,"Zoë ""Z"" Müller, Jr.",,false,false,2023-01-02T00:00:00Z
"""
CSV = f"{HEADER}\n{ROWS}"
USERS = [
    ("ada@example.com", "Ada Lovelace", ("admin", "editor"), True, True, 1711895400),
    ("zoe@example.com", 'Zoë "Z" Müller, Jr.', (), False, False, 1672617600),
]
OBJECTS = [dict(zip(HEADER.split(","), user, strict=True)) for user in USERS]
JSON = json.dumps(OBJECTS, indent=2, ensure_ascii=False)
LINES = "".join(json.dumps(each, ensure_ascii=False) + "\n" for each in OBJECTS)
GERMAN = """E-Mail;Full Name;Role;Active;Verified;Created At
ADA@Example.com ;Ada Lovelace;"editor; admin";WAHR;WAHR;31.03.2024 14:30
zoe@example.com;"Zoë ""Z"" Müller, Jr.";;FALSCH;FALSCH;02.01.2023
;;;;;
"""
SHAPES = {
    "another language's spreadsheet": GERMAN,
    "tabs": GERMAN.replace("; ", ", ").replace(";", "\t"),
    "a sep= line": "sep=;\n" + GERMAN,
    "a title": "Users by email, March\nemail\n\n" + CSV,
    "header case and spacing": f" EMAIL , Name,ROLES,Is Active,emailVerified,created-at\n{ROWS}",
    "empty rows": CSV.replace("\n", "\n\n , ,,\n"),
    "padding": CSV.replace(',"', ', "').replace('",', '" , '),
    "trailing delimiters": CSV.replace("\n", ",,\n"),
    "no last line end": CSV.rstrip(),
    "joined files": f"\ufeff{CSV}\ufeff{CSV}\x1a",
    "decomposed accents": CSV.replace("ë", "e\u0308"),
    "database nulls and arrays": CSV.replace(",,false", ",\\N,f").replace(
        '"admin,editor"', '"{admin,editor}"'
    ),
    "JSON on one line": json.dumps(OBJECTS),
    "JSON with a trailing comma": JSON.replace("}\n]", "},\n]"),
    "JSON under users": json.dumps({"total": 2, "users": OBJECTS, "next": None}, indent=1),
    "JSON from jq": "\n".join(json.dumps(each, indent=2) for each in OBJECTS),
    "JSON from dumpdata": json.dumps([{"model": "auth.user", "pk": 1, "fields": each} for each in OBJECTS]),
    "JSON with comments": "// exported today\n" + JSON.replace("},", "}, // the first"),
    "JSON Lines with comments and gaps": "# exported today\n\n" + LINES.replace("\n", "\n \n// more\n"),
}


def summary(data, **options):
    users, bad = users_in(data, **options)
    assert bad == []
    return list(dict.fromkeys(tuple(getattr(user, name) for name in HEADER.split(",")) for user in users))


@pytest.mark.parametrize("text", [CSV, JSON, LINES], ids=["csv", "json", "jsonl"])
def test_encodings_and_line_ends(text):
    for end in ("\n", "\r\n", "\r"):
        saved = text.replace("\n", end)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
            assert summary(saved.encode(encoding)) == USERS, (encoding, end)
        for encoding in ("cp1252", "mac-roman", "cp850"):
            assert summary(saved.encode(encoding), encoding=encoding) == USERS
    assert summary(text.encode("utf-8-sig"), encoding="cp1252") == USERS


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes(shape):
    assert summary(SHAPES[shape].encode()) == USERS


def test_spreadsheet_export_is_imported_whole(authapp):
    authapp.imports(CSV.replace("\n", "\r\n").encode("utf-8-sig"))
    assert [user["name"] for user in authapp.exported()] == [user[1] for user in USERS]


def test_code_page_and_date_order_are_asked_for_and_then_used(authapp):
    data = "email,name,created_at\nada@example.com,Zoë,01/02/2024\n".encode("cp1252")
    assert "Line 2 is not UTF-8" in authapp.imports(data, exits=1).stderr
    assert "Add --date-order" in authapp.imports(data, "--encoding", "cp1252", exits=1).stderr
    authapp.imports(data, "--encoding", "cp1252", "--date-order", "dmy")
    (user,) = authapp.exported()
    assert (user["name"], user["created_at"]) == ("Zoë", "2024-02-01T00:00:00Z")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b" \n", "The file is empty."),
        (gzip.compress(CSV.encode()), "workbook or an archive"),
        (ROWS, 'No header with an "email" column'),
        (CSV.encode() + ROWS.encode("utf-16-le"), "Line 4 holds a NUL"),
        (CSV + 'a@example.com,"Al\nb@example.com,Bo\n', "Line 4 opens a quote"),
        ("email,name,Name\n", "name is given twice"),
        ("email,name\na@example.com,José\nb@example.com,Ren".encode() + b"\xe9\n", "though other lines are"),
        (CSV + "x" * 70_000, "Line 4 is over the limit"),
        (JSON[:-2], "the file ends too early"),
        (JSON.replace("false", "False"), "Line 17 is not valid JSON"),
        ('[{"email": ' + "[" * 50_000, "nested too deeply"),
        (json.dumps({"data": OBJECTS * 1000}, indent=1), 'stand under "users"'),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_unreadable_file_imports_nothing_even_when_skipping(authapp, data, cause):
    assert cause in authapp.imports(data, "--skip-bad-rows", exits=1).stderr
    assert authapp.emails() == []


def test_first_and_last_name_stand_in_for_a_missing_name():
    rows = "a@x.org,,Ada,Lovelace\nb@x.org,,,Byron\nc@x.org,Countess,Ada,King\nd@x.org,,,\n"
    users, _ = users_in(f"email,name,First Name,last_name\n{rows}".encode())
    assert [user.name for user in users] == ["Ada Lovelace", "Byron", "Countess", None]


def test_booleans():
    spellings = {True: "TRUE t Yes y 1 1.0 on Active VRAI sí", False: "False F no N 0 0.0 OFF disabled faux"}
    for value, words in spellings.items():
        rows = "".join(f"a@example.com,{word}\n" for word in words.split())
        users, _ = users_in(f"email,active\n{rows}".encode())
        assert [user.is_active for user in users] == [value] * len(words.split())


@pytest.mark.parametrize(
    ("moment", "spellings"),
    [
        (
            "2024-03-31T14:30Z",
            "2024-03-31 14:30|2024-03-31 16:30:00.000+02|2024-03-31T20:00:00+0530|2024-03-31 14:30:00 UTC|"
            "3/31/2024 2:30 PM|3/31/2024, 2:30:00\u202fPM|31.03.24 14:30|Sun, 31 Mar 2024 09:30:00 -0500|"
            "March 31st, 2024 at 2:30pm|1711895400|1711895400000|45382.604166667|20240331T143000Z",
        ),
        ("2024-03-05T00:00Z", "2024/3/5|5-Mar-24|Mar 5, 2024|20240305|45356|05.03.2024|2024-03-05 12:00 AM"),
    ],
)
def test_dates(moment, spellings):
    for text in spellings.split("|"):
        assert dates.parse(text, None) == datetime.fromisoformat(moment).timestamp(), text


def test_dates_that_are_ambiguous_or_wrong():
    for text in ("01/02/2024", "24/03/05", "1-2-2024"):
        with pytest.raises(dates.AmbiguousDate):
            dates.parse(text, None)
    rows = "".join(
        f"a@example.com,{text}\n" for text in ("2024-02-30", "13/01/2024", "1899-12-30", "2024", "####")
    )
    users, bad = users_in(f"email,created_at\n{rows}".encode(), date_order="mdy")
    assert (users, ["is not a date" in row.problem for row in bad]) == ([], [True] * 5)


ENV = '# Réglages\r\nAPP_NAME="Café Müller" \r\n\r\nPORT = 8123 # local\r\nMETRICS_TOKEN=a$b${c}\\d'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_env_file_saved_on_windows(encoding):
    Path(".env").write_bytes(ENV.encode(encoding))
    loaded = load_settings()
    assert (loaded.app_name, loaded.port, loaded.metrics_token) == ("Café Müller", 8123, "a$b${c}\\d")


def test_env_file_may_have_comments_in_any_code_page():
    Path(".env").write_bytes("# Réglages\r\nPORT=8123 # café\r\n\x1a".encode("cp1252"))
    assert load_settings().port == 8123


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("PORT=1\r\n\r\nSECRET_KEY=hunter2é".encode("cp1252"), "line 3: this is not UTF-8"),
        (b"PORT=1\r\n" + "SECRET_KEY=hunter2\r\n".encode("utf-16-le"), "line 2: this is not UTF-8"),
        (b"PORT=1\r\nset SECRET_KEY=hunter2\r\n", "line 2: expected NAME=value"),
        (b'SECRET_KEY="hunter2\r\n', "line 1: expected NAME=value"),
    ],
    ids=["code page", "appended by PowerShell", "batch file", "open quote"],
)
def test_env_file_that_cannot_be_read_names_the_line_but_not_its_secret(data, cause):
    Path(".env").write_bytes(data)
    with pytest.raises(SettingsError, match=cause) as error:
        load_settings()
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    ("text", "good", "problem"),
    [
        ("email,is_frozen\na@example.com,no\nb@example.com,yes\n", 1, "could sign in"),
        ("email,Status\na@example.com,gold\nb@example.com,Disabled\n", 1, "could sign in"),
        (
            "email,active,frozen_at\na@example.com,no,2020-01-01\nb@example.com,,2020-01-01\n",
            1,
            "could sign in",
        ),
        (
            '[{"email": "a@example.com", "lock": false}, {"email": "b@example.com", "lock": true}]',
            1,
            "could",
        ),
        ("email,name,is_active\na@example.com\nb@example.co", 1, "cut off"),
        ("email,login_disabled\na@example.com,0\nb@example.com,disabled\n", 1, "could sign in"),
        ("email,status\na@example.com,true\nb@example.com,false\n", 1, "could sign in"),
        ("email,archived_on\na@example.com,0000-00-00\nb@example.com,2020-01-01\n", 1, "could sign in"),
        ('[{"email": "a@example.com", "users": []}, {"users": []}]', 1, "email"),
        ("email,created_at\na@example.com,202403311430\n", 0, "is not a date"),
        (
            '{"meta": {"a": {"b": []}}, "users": [{"email": "a@example.com"}, 7]}',
            1,
            "has to be a JSON object",
        ),
    ],
)
def test_row_that_would_be_misread_is_bad_and_the_others_are_not(text, good, problem):
    users, (bad,) = users_in(text.encode())
    assert (len(users), problem in bad.problem) == (good, True)


@sqlite_only
def test_date_in_the_future_is_taken_for_a_misreading(authapp):
    assert "in the future" in authapp.imports("email,created_at\na@example.com,24.03.61\n", exits=1).stderr
