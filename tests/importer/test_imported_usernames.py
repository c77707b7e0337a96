"""Usernames in the import and the export."""

import csv
import io
import json
import re

import flask
import pytest

from authapp import Authapp
from authapp.importer import Options, checking
from authapp.importer.adding import Adding
from tests.importer.test_other_systems import EXPORTS
from tests.importer.test_tables import HASHES, Old
from tests.support.backends import both_backends
from tests.support.devices import outcome
from tests.support.site import OPERATOR

ODD = [
    "=1+1",
    "-x",
    "+1",
    "'=1",
    "a;=1",
    "NULL",
    "none",
    "007",
    "Zoë O'Brien",
    '{"banned": true}',
    "a,b",
    "x" * 150,
]


@pytest.fixture
def settings(settings):
    return {**settings, "USERNAMES": True}


def usernames(authapp, **options):
    return [user.get("username") for user in authapp.exported(**options)]


def listing(names):
    return "\n".join(
        json.dumps({"email": f"u{n:02}@x.org", "username": name}) for n, name in enumerate(names, 1)
    )


@both_backends
def test_users_of_a_table_sign_in_by_username(authapp, site):
    authapp("users", "import", Old("sqlite:///blog.db").blog(), "--table", "user")
    assert [site.signed_in(name.upper()).user["email"] for name in HASHES] == authapp.emails()
    assert outcome(site.device().register("new@x.org", username="Bob")) == (409, "username_taken")


def test_first_dry_run_of_a_flask_app_has_its_settings(tmp_path):
    app = flask.Flask("blog", instance_path=str(tmp_path / "instance"))
    app.config.update(AUTHAPP_USERNAMES=True, AUTHAPP_DATA_DIR=tmp_path / "new")
    Authapp(app)
    arguments = [
        "authapp",
        "users",
        "import",
        Old("sqlite:///blog.db").blog(),
        "--table",
        "user",
        "--dry-run",
    ]
    assert "username from username" in app.test_cli_runner().invoke(args=arguments).output


@both_backends
def test_username_that_cannot_be_had_is_named_and_costs_no_account(authapp, site, monkeypatch):
    monkeypatch.setattr(checking, "BATCH", 2)
    site.registered("zed@x.org", username="Taken")
    wanted = [
        "Susan",
        "SUSAN",
        "taken",
        "a@b",
        "x" * 151,
        "a\nb",
        ["a"],
        "U08@x.org",
        "Sus\u0430n",
        "T\u0430ken",
        7,
        " ",
    ]
    rehearsed = authapp.imports(listing(wanted), "--dry-run")
    result = authapp.imports(listing(wanted))
    assert rehearsed.stderr == result.stderr
    assert re.findall(r"^line (\d+): username: (.*)", result.stderr, re.MULTILINE) == [
        ("2", '"SUSAN" belongs to line 1. u02@x.org gets no username.'),
        ("3", '"taken" belongs to an account. u03@x.org gets no username.'),
        ("4", 'A username cannot have "@" in it. u04@x.org gets no username.'),
        ("5", "A username has at most 150 characters. u05@x.org gets no username."),
        ("6", "A username is one line of visible characters. u06@x.org gets no username."),
        ("7", "This has to be text. u07@x.org gets no username."),
        ("9", '"Sus\u0430n" looks like that of line 1. Both are kept.'),
        ("10", '"T\u0430ken" looks like that of an account. Both are kept.'),
    ]
    assert "theirs was their email address, which still signs them in: 1" in result.stderr
    assert "without the username that they had: 6" in result.stdout
    assert usernames(authapp) == ["Susan", *[None] * 7, "Sus\u0430n", "T\u0430ken", "7", None, "Taken"]
    assert "username:" not in authapp.imports(listing(wanted)).stderr


def test_first_row_keeps_its_username_even_while_it_is_bad(authapp):
    rows = "id,email,username\n1,{},sam\n2,a@x.org,Sam\n"
    authapp.imports(rows.format(""), "--skip-bad-rows", exits=5)
    authapp.imports(rows.format("z@x.org"))
    assert usernames(authapp) == [None, "sam"]


@both_backends
def test_username_that_is_taken_during_the_import_costs_no_account(authapp, site):
    said = []
    job = checking.Check(site.services, Options(), said.append)
    list(job.read([("users", io.BytesIO(listing(["sam", "kim"]).encode()))]))
    list(job.join())
    site.registered("zed@x.org", username="Sam")
    adding = Adding(site.services, OPERATOR, job)
    list(adding.batches())
    job.staging.close()
    assert said == ['"sam" has been taken since the check. u01@x.org gets no username.']
    assert (adding.tally.lost_usernames, usernames(authapp)) == (1, [None, "kim", "Sam"])


def test_column_is_left_unread_while_usernames_are_off(authapp):
    printed = authapp.imports(listing(["sam", "sam", "a@b"]), USERNAMES=False).stderr
    assert "Columns that are not read: username." in printed
    assert "USERNAMES is off" in printed
    assert usernames(authapp) == [None] * 3
    authapp.imports("email,nick\nz@x.org,zed\n", "--column", "username=nick", USERNAMES=False)
    assert usernames(authapp)[-1] == "zed"


@pytest.mark.parametrize("is_on", [True, False])
def test_column_may_still_be_read_as_the_email_address_or_the_name(authapp, is_on):
    authapp.imports("username\nA@x.org\n", "--column", "email=username", USERNAMES=is_on)
    authapp.imports("email,username\nb@x.org,Bo\n", "--column", "name=username", USERNAMES=is_on)
    found = [(user["email"], user["name"], user.get("username")) for user in authapp.exported()]
    assert found == [("a@x.org", None, None), ("b@x.org", "Bo", "Bo" if is_on else None)]


def test_second_file_may_bring_usernames_but_hides_no_ban_behind_them(authapp, tmp_path):
    (tmp_path / "more").write_text("email,username,why\na@x.org,sam,spam\n")
    assert "Nothing is read from more" in authapp.imports("id,email\n1,a@x.org\n", "more", exits=1).stderr
    (tmp_path / "more").write_text("user_id,username\n1,sam\n2,kim\n")
    printed = authapp.imports("id,email,username\n1,a@x.org,\n2,b@x.org,bo\n", "more").stderr
    assert "only the first of the usernames that the files give them: 1" in printed
    assert usernames(authapp) == ["sam", "bo"]


@pytest.mark.parametrize("name", ["django-auth-user.json", "flask-security.csv", "keycloak-users-0.json"])
def test_known_systems_bring_their_usernames(authapp, name):
    options = ["--flask-security-salt-file", EXPORTS / "flask-security-salt.txt"] * name.startswith("flask")
    authapp(
        "users",
        "import",
        EXPORTS / name,
        "--allow-lost-second-factors",
        "--skip-bad-rows",
        *options,
        exits=(0, 5),
    )
    assert usernames(authapp)[:2] == ["ada", "bob"]


@pytest.mark.parametrize(
    "header",
    ["username,primary_email_address,verified_email_addresses", "user_login,user_email", "UserName,Email"],
    ids=["Clerk", "WordPress", "ASP.NET"],
)
def test_other_names_of_the_column(authapp, header):
    authapp.imports(f"{header}\nsam,a@x.org\n")
    assert usernames(authapp) == ["sam"]


@pytest.mark.parametrize("is_on", [True, False])
@pytest.mark.parametrize("name", ["users.csv", "users.json"])
def test_export_imports_again_whole(authapp, name, is_on, tmp_path):
    wanted = [None, *ODD, "paypal", "paypa1"]
    authapp.imports(listing(wanted))
    assert usernames(authapp) == wanted
    authapp("users", "export", name)
    elsewhere = {"DATA_DIR": tmp_path / "elsewhere", "USERNAMES": is_on}
    authapp("users", "import", name, **elsewhere)
    assert authapp.exported(**elsewhere) == authapp.exported()


def test_no_exported_username_is_a_formula(authapp):
    authapp.imports(listing(ODD))
    cells = [row["username"] for row in csv.DictReader(io.StringIO(authapp("users", "export").stdout))]
    assert cells[:5] == ["'=1+1", "'-x", "'+1", "''=1", "a;'=1"]
