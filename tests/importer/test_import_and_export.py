"""`authapp users import` and `export`, from the file to the database and back."""

import csv
import io
import json
import re
from pathlib import Path

import pytest

from authapp.importer import Options, checking
from authapp.importer.adding import Adding
from authapp.importer.columns import Choices
from authapp.importer.reading import read_rows
from authapp.importer.rows import MAX_ROW_LENGTH, BadRow
from authapp.importer.staging import Staging
from tests.support.backends import both_backends
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.servers import ROOT
from tests.support.site import OPERATOR
from tests.support.steps import WRONG, dump, enrol

MIXED = """Users
email,name,roles,is_active,note
good@example.com,,,,"two
lines"
no-at-sign,,,maybe

comma@example.com,Lovelace, Ada,,true,x
quote@example.com,"A" B
spaced@example.com,,billing admin
GOOD@example.com,Another
last@example.com
"""
FORMULAS = ["=1+1", "+1", "-1", "@SUM(A1)", "'=1", "a;=1", '"=1', "\uff1d1", "NULL", "\\N", "O'Brien", "a, b"]


def emails(count):
    return "email\n" + "".join(f"u{number}@example.com\n" for number in range(count))


@pytest.mark.parametrize(("options", "code", "imported"), [([], 1, 0), (["--skip-bad-rows"], 5, 2)])
def test_bad_rows_are_reported_by_line(authapp, options, code, imported):
    rehearsed = authapp.imports(MIXED, "--dry-run", *options, exits=code)
    assert authapp.emails() == []
    printed = authapp.imports(MIXED, *options, exits=code).stderr
    assert rehearsed.stderr.endswith(printed)
    problems = dict(re.findall(r"^line (\d+): (.*)", printed, re.MULTILINE))
    expected = {
        "5": '@-sign. is_active: "maybe" is neither',
        "7": "more values than the header's 5",
        "8": "quote is out of place",
        "9": "Put commas between roles",
        "10": "good@example.com is also on line 3",
    }
    assert problems.keys() == expected.keys()
    assert [line for line, part in expected.items() if part not in problems[line]] == []
    assert "Columns that are not read: note." in printed
    assert authapp.emails() == ["good@example.com", "last@example.com"][:imported]


@pytest.mark.parametrize(
    "text",
    [
        '[{"email": "a@x.org"},\n\n7,\n{"email": ["b@x.org"]},\n{"email": "c@x.org", "email": "d@x.org"}]',
        '// users\n{"email": "a@x.org"}\n{"email": \n{"name": "Bo"}\n{"email": "c@x.org", "name": "\\ud800"}',
    ],
    ids=["json", "jsonl"],
)
def test_bad_json_rows_are_reported_by_line(authapp, text):
    printed = authapp.imports(text, "--skip-bad-rows", exits=5).stderr
    assert re.findall(r"line (\d):", printed) == ["3", "4", "5"]
    assert authapp.emails() == ["a@x.org"]


def test_bad_row_after_many_batches_still_stops_everything(authapp, monkeypatch):
    monkeypatch.setattr(checking, "BATCH", 2)
    assert "line 11: " in authapp.imports(emails(9) + "oops\n", exits=1).stderr
    assert authapp.emails() == []


def test_only_the_email_address_is_needed_and_it_can_come_through_a_pipe(authapp, clock):
    result = authapp.in_shell("printf 'email\\nada@example.com' | authapp users import -")
    assert result.returncode == 0
    (user,) = authapp.exported()
    assert list(user.values())[:-1] == [EMAIL, None, None, [], True, False]


@both_backends
def test_dry_run_counts_and_a_second_run_changes_nothing(authapp, site):
    site.registered()
    text = "email,roles\nADA@example.com,admin\nbo@example.com,admin\ncy@example.com,Admin\ncy@example.com,Admin\n"
    before = dump(site)
    rehearsed = authapp.imports(text, "--dry-run").stdout
    assert dump(site) == before
    assert rehearsed.splitlines() == [
        "Would import 2 users.",
        "Of those, administrators: 1",
        "Of those, not administrators, because their role is not in lower case: 1",
        "Of those, without a password: 2",
        "Already there, and left alone: 1",
    ]
    assert authapp.imports(text).stdout == rehearsed.replace("Would import", "Imported")
    after = dump(site)
    assert authapp.imports(text).stdout == "Imported 0 users.\nAlready there, and left alone: 3\n"
    assert dump(site) == after
    assert ("users_imported", "2") in site.events()
    assert site.signed_in().user["roles"] == []


@both_backends
def test_sign_ins_go_on_during_an_import_and_one_that_broke_off_is_finished_by_the_next(
    authapp, site, monkeypatch
):
    monkeypatch.setattr(checking, "BATCH", 2)
    job = checking.Check(site.services, Options(), pytest.fail)
    assert sum(job.read([("users", io.BytesIO(emails(5).encode()))])) == 5
    assert list(job.join()) == [2, 2, 1]
    assert next(Adding(site.services, OPERATOR, job).batches()) == 2
    site.registered("u4@example.com")
    job.staging.close()
    assert authapp.imports(emails(5)).stdout.startswith("Imported 2 users.")
    assert outcome(site.device().login("u4@example.com")) == 200


@pytest.mark.parametrize("form", ["email\n{}\n", "[{},0]", "{}\n"], ids=["csv", "json", "jsonl"])
def test_reading_keeps_close_behind_the_file(form):
    row = EMAIL if form.startswith("email") else json.dumps({"email": EMAIL})
    file = io.BytesIO(form.format(("," if "[" in form else "\n").join([row] * 20_000)).encode())
    for number, found in enumerate(read_rows(file, None, Choices())):
        assert file.tell() - number * (len(row) + 1) < 3 * MAX_ROW_LENGTH
        assert isinstance(found, BadRow) == (number == 20_000)
    assert number >= 19_999


def test_full_temporary_folder_is_named(authapp, monkeypatch):
    def open_small(staging, open_staging=Staging.__init__):
        open_staging(staging)
        staging._database.execute("PRAGMA max_page_count = 4")

    monkeypatch.setattr(Staging, "__init__", open_small)
    assert "disk is full. Set TMPDIR" in authapp.imports(emails(200), exits=1).stderr
    assert authapp.emails() == []


@both_backends
@pytest.mark.parametrize("name", ["users.csv", "users.JSON", "users.ndjson"])
def test_export_round_trips_into_another_installation(authapp, make_site, name, tmp_path):
    site, long_password = make_site(), "a long enough phrase " * 8
    site.registered(name="Zoë 山田 👩‍🎨")
    site.registered("-long+1@example.com", password=long_password)
    site.registered("off@example.com")
    authapp("users", "disable", "off@example.com")
    more = [
        {"email": f"u{n}@x.org", "name": text, "roles": "a,b", "verified": True}
        for n, text in enumerate(FORMULAS)
    ]
    authapp.imports(json.dumps(more))

    authapp("users", "export", name)
    assert Path(name).stat().st_mode & 0o777 == 0o600
    assert Path(name).read_text()[0] == {"csv": "e", "JSON": "[", "ndjson": "{"}[name.partition(".")[2]]
    elsewhere = {"DATA_DIR": tmp_path / "elsewhere", "DATABASE_URL": "", "REDIS_URL": ""}
    authapp("users", "import", name, **elsewhere)
    assert authapp.exported(**elsewhere) == authapp.exported()
    assert {user["name"] for user in authapp.exported()} > set(FORMULAS)

    moved = make_site(**elsewhere).device()
    attempts = [(EMAIL, PASSWORD), ("-long+1@example.com", long_password), ("off@example.com", PASSWORD)]
    assert [outcome(moved.login(*each)) for each in attempts] == [200, 200, WRONG]


@pytest.mark.parametrize(
    "created_at", ["1970-01-01T00:00+14:00", "1970-01-01T00:00+23:59", "1969-12-31T00:00Z"]
)
def test_export_of_the_earliest_date_imports_again(authapp, created_at, tmp_path):
    authapp.imports(f"email,created_at\n{EMAIL},{created_at}\n")
    elsewhere = {"DATA_DIR": tmp_path / "elsewhere"}
    authapp.imports(authapp("users", "export").stdout, **elsewhere)
    assert authapp.exported(**elsewhere) == authapp.exported()
    assert authapp.exported()[0]["created_at"].startswith("1969-12-31T")


def test_no_exported_cell_is_a_formula(authapp):
    authapp.imports(json.dumps([{"email": f"={n}@x.org", "name": text} for n, text in enumerate(FORMULAS)]))
    printed = authapp("users", "export").stdout
    for delimiter in ",;":
        cells = [cell for row in csv.reader(io.StringIO(printed), delimiter=delimiter) for cell in row]
        assert len(cells) > len(FORMULAS)
        assert [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@\uff1d"))] == []


def test_export_says_what_it_leaves_out_and_replaces_nothing(authapp, site):
    enrol(site.registered())
    assert "Second factors are not exported" in authapp("users", "export", "users.csv").stderr
    assert "already exists" in authapp("users", "export", "users.csv", exits=1).stderr
    assert EMAIL in Path("users.csv").read_text()


def test_export_that_fails_leaves_no_half_file(authapp, site):
    site.sql("ALTER TABLE users RENAME COLUMN name TO gone")
    assert "no such column" in authapp("users", "export", "users.csv", exits=1).stderr
    assert not Path("users.csv").exists()


def test_example_in_the_docs(authapp, site):
    page = (ROOT / "docs/moving-users.md").read_text()
    content, printed = re.search(
        r"\$ cat users.csv\n(.*?)\$ authapp[^\n]*\n(.*?)```", page, re.DOTALL
    ).groups()
    result = authapp.imports(content)
    assert (result.stderr + result.stdout).endswith(printed.replace("users.csv", "users"))
    assert site.signed_in().user["roles"] == ["admin", "editor"]
