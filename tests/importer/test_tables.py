"""`authapp users import --table`, on SQLite, PostgreSQL and MariaDB."""

import csv
import logging
import re
import shutil
import sqlite3
import tracemalloc
import uuid
from contextlib import closing
from datetime import datetime
from pathlib import Path

import bcrypt
import flask
import pytest
import sqlalchemy as sa
from flask_sqlalchemy import SQLAlchemy
from werkzeug.security import generate_password_hash

from authapp import Authapp
from authapp.importer.columns import Choices
from authapp.importer.table_rows import OldDatabase, Table
from tests.importer.test_other_systems import EXPORTS
from tests.support.backends import both_backends
from tests.support.devices import PASSWORD, outcome
from tests.support.mariadb import MariaDb
from tests.support.servers import ROOT, free_port
from tests.support.site import token_in

HASHES = {
    "ada": generate_password_hash(PASSWORD, "scrypt:1024:8:1"),
    "bob": generate_password_hash(PASSWORD, "pbkdf2:sha256:1000"),
    "cy": bcrypt.hashpw(PASSWORD.encode(), bcrypt.gensalt(4)).decode(),
}
ID = uuid.UUID("f81d4fae-7dec-11d0-a765-00a0c91e6bf6")
TOTP = "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP"
SECRET = "Tr0ub4dor"
SERVERS = [pytest.param(name, marks=pytest.mark.long) for name in ("psycopg", "pg8000", "pymysql")]
on_servers = pytest.mark.parametrize("driver", SERVERS)
on_every_driver = pytest.mark.parametrize("driver", ["sqlite", *SERVERS])


class Old:
    """The old app's database."""

    def __init__(self, url):
        self.url, self.engine = url, sa.create_engine(url, poolclass=sa.NullPool)

    def run(self, *statements):
        with self.engine.begin() as connection:
            for statement in statements:
                connection.exec_driver_sql(self._quoted(statement))

    def _quoted(self, statement):
        return statement.replace('"user"', "`user`") if self.engine.name == "mysql" else statement

    def fill(self, name, columns, rows):
        """Make a table as an app's model would. The first column is its key."""
        made = (sa.Column(each, kind, primary_key=not at) for at, (each, kind) in enumerate(columns.items()))
        table = sa.Table(name, sa.MetaData(), *made)
        with self.engine.begin() as connection:
            table.create(connection)
            connection.execute(table.insert(), [dict(zip(columns, row, strict=True)) for row in rows])

    def blog(self):
        texts = dict.fromkeys(("username", "email", "password_hash", "about_me"), sa.String(256))
        rows = [
            (number, name, f"{name}@example.com", hashed, "Hello", datetime(2024, 3, 31))
            for number, (name, hashed) in enumerate(HASHES.items(), 1)
        ]
        self.fill("user", {"id": sa.Integer, **texts, "last_seen": sa.DateTime}, rows)
        self.fill("post", {"id": sa.Integer, "user_id": sa.Integer}, [(1, 1)])
        return self.url


@pytest.fixture(scope="module")
def mariadb(tmp_path_factory):
    with MariaDb(tmp_path_factory.mktemp("mariadb")) as server:
        yield server


@pytest.fixture
def driver():
    return "sqlite"


@pytest.fixture
def old(driver, request):
    if driver == "sqlite":
        return Old("sqlite:///blog.db")
    url = request.getfixturevalue("mariadb" if driver == "pymysql" else "postgres").new_database()
    return Old(url.replace("postgresql:", f"postgresql+{driver}:"))


@pytest.fixture
def bring(authapp, old):
    def run(table, *arguments, url=old.url, **options):
        return authapp("users", "import", url, "--table", table, *arguments, **options)

    return run


def column(authapp, name):
    return [user.get(name) for user in authapp.exported()]


@on_every_driver
def test_usual_flask_login_table_needs_no_option(authapp, site, old, bring):
    old.blog()
    assert bring("user", "--dry-run").stdout == "Would import 3 users.\n"
    assert authapp.emails() == []
    assert bring("user", "--try-password", "cy@example.com", stdin=PASSWORD).stdout == "Imported 3 users.\n"
    assert column(authapp, "external_id") == ["1", "2", "3"]
    assert [outcome(site.device().login(f"{name}@example.com")) for name in HASHES] == [200] * 3
    assert bring("user").stdout == "Imported 0 users.\nAlready there, and left alone: 3\n"


@on_every_driver
def test_types_of_a_model(authapp, old, bring):
    columns = {
        "id": sa.Uuid,
        "email": sa.String(99),
        "password": sa.LargeBinary,
        "active": sa.Boolean,
        "confirmed_at": sa.DateTime,
        "created_at": sa.DateTime,
        "roles": sa.JSON,
        "claims": sa.JSON,
        "status": sa.Enum("ok", "banned", name="status"),
        "avatar": sa.LargeBinary,
        "balance": sa.Numeric(8, 2),
    }
    then, hashed = datetime(2024, 3, 31, 14, 30), HASHES["cy"].encode()
    ada = (ID, "ada@x.org", hashed, True, then, then, ["admin", "b"], {"n": 1, "t": "é"}, "ok", b"\xff\0", 1)
    old.fill("member", columns, [ada, (uuid.UUID(int=1), "bob@x.org", None, False, *[None] * 7)])
    assert "Columns that are not read: status, avatar, balance." in bring("member").stderr
    ada, bob = authapp.exported()
    assert uuid.UUID(ada.pop("external_id")) == ID
    assert ada == {
        "email": "ada@x.org",
        "password_hash": HASHES["cy"],
        "name": None,
        "roles": ["admin", "b"],
        "is_active": True,
        "email_verified": True,
        "created_at": "2024-03-31T14:30:00Z",
        "claims": {"n": 1, "t": "é"},
    }
    assert [bob[name] for name in ("password_hash", "roles", "is_active", "email_verified")] == [
        None,
        [],
        False,
        False,
    ]


@on_servers
def test_types_of_one_database(authapp, old, bring, driver):
    if driver == "pymysql":
        old.run(
            "CREATE TABLE t (id BINARY(16), email TEXT, password BINARY(64), active BIT, roles SET('a', 'b'), "
            "created_at TIMESTAMP NULL, banned_until DATETIME, place POINT)",
            f"INSERT INTO t VALUES (x'{ID.hex}', 'a@x.org', '{HASHES['cy']}', 1, 'a,b', '2024-03-31 16:30', "
            "'0000-00-00', POINT(1, 2))",
            "INSERT INTO t (email, active, banned_until) VALUES ('b@x.org', 0, NULL), ('c@x.org', 1, '9999-12-31')",
        )
    else:
        old.run(
            f"ALTER DATABASE {old.engine.url.database} SET TimeZone = 'Asia/Kolkata'",
            "CREATE TYPE role AS ENUM ('a', 'b')",
            "CREATE TABLE t (id uuid, email text, password bytea, active bit, roles role[], "
            "created_at timestamptz, banned_until timestamptz, place point, tags text[], ip inet)",
            f"INSERT INTO t VALUES ('{ID}', 'a@x.org', '{HASHES['cy']}', '1', '{{a,b}}', '2024-03-31 16:30+02', "
            "'-infinity', '(1,2)', '{x,NULL}', '::1')",
            "INSERT INTO t (email, active, banned_until) VALUES ('b@x.org', '0', NULL), ('c@x.org', '1', 'infinity')",
            f"ALTER DATABASE {old.engine.url.database} SET DateStyle = 'SQL, DMY'",
        )
    bring("t")
    first = authapp.exported()[0]
    assert [first[name] for name in ("external_id", "password_hash", "roles", "created_at")] == [
        str(ID),
        HASHES["cy"],
        ["a", "b"],
        "2024-03-31T14:30:00Z",
    ]
    assert column(authapp, "is_active") == [True, False, False]


def test_sqlite_holds_any_value_in_any_column(authapp, old, bring):
    old.run(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, email, name TEXT, active BOOLEAN, created DATETIME, about DATE)",
        "INSERT INTO t VALUES (1, CAST('a@x.org' AS BLOB), 7, 'false', 1711895400, CAST(x'ff' AS TEXT)), "
        "(2, 'b@x.org', CAST(x'5a6feb' AS TEXT), 1.0, '31 Mar 2024 14:30', 'never'), (3, 4, '', 2, 'soon', 0)",
    )
    printed = bring("t", "--dry-run", exits=1).stderr
    assert re.findall(r"^row id=(\d): (\w+)", printed, re.MULTILINE) == [("2", "name"), ("3", "email")]
    bring("t", "--skip-bad-rows", "--encoding", "cp1252", "--allow-no-passwords", exits=5)
    assert column(authapp, "name") == ["7", "Zoë"]
    assert column(authapp, "is_active") == [False, True]
    assert column(authapp, "created_at") == ["2024-03-31T14:30:00Z"] * 2


@on_every_driver
def test_views_schemas_odd_names_and_joins(authapp, old, bring, driver):
    old.blog()
    old.fill(
        "Odd.table; x", {"user_id": sa.Integer, "order": sa.String(9), "100% :a": sa.Text}, [(2, "admin", "")]
    )
    old.run('CREATE VIEW people AS SELECT id, email AS contact, password_hash FROM "user"')
    Path("bans.csv").write_text("id,banned\n3,true\n")
    schema = {"sqlite": "main", "pymysql": old.engine.url.database}.get(driver, "public")
    columns = ["--column", "email=contact", "--column", "roles=order"]
    bring(f"{schema}.people", "--table", "Odd.table; x", "bans.csv", *columns)
    assert column(authapp, "roles") == [[], ["admin"], []]
    assert column(authapp, "is_active") == [True, True, False]


@pytest.mark.parametrize("name", ["devise", "laravel", "supabase", "flask-security"])
def test_known_systems_table_gives_what_its_file_does(authapp, old, bring, name, tmp_path):
    with (EXPORTS / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
        names, *rows = csv.reader(file)
    rows = [
        [number, *(None if cell in ("", "NULL") else cell for cell in row)] for number, row in enumerate(rows)
    ]
    old.fill("users", {"n": sa.Integer} | dict.fromkeys(names, sa.Text), rows)
    options = ["--allow-lost-second-factors", "--skip-bad-rows"]
    options += ["--flask-security-salt-file", EXPORTS / "flask-security-salt.txt"] * (
        name == "flask-security"
    )
    elsewhere = {"DATA_DIR": tmp_path / "elsewhere"}
    from_file = authapp("users", "import", EXPORTS / f"{name}.csv", *options, exits=(0, 5), **elsewhere)
    from_table = bring("users", *options, exits=from_file.exit_code)
    assert f"as an export from {name.title()}." in from_table.stderr
    assert from_table.stdout == from_file.stdout
    assert authapp.exported() == authapp.exported(**elsewhere) != []


@pytest.mark.parametrize("options", [[], ["--ignore-column", "otp_secret"], ["--ignore-column", "otp_seed"]])
@pytest.mark.parametrize("name", ["otp_secret", "otp_seed"])
def test_second_factor_in_a_blob_stops_the_import(authapp, old, bring, name, options):
    old.fill("t", {"email": sa.Text, name: sa.LargeBinary}, [("a@x.org", b"\x80encrypted")])
    assert "--allow-lost-second-factors" in bring("t", *options, exits=1).stderr
    assert authapp.emails() == []


@on_every_driver
def test_what_is_missing_is_named_with_what_there_is(authapp, old, bring):
    old.blog()
    assert re.search(
        r"Cannot read table users .* post, user\..* --table user\.", bring("users", exits=1).stderr
    )
    assert re.search(
        r"Say which .* post, user\..* --table user\.", authapp("users", "import", old.url, exits=1).stderr
    )
    assert "Its columns: id, user_id." in bring("post", exits=1).stderr
    assert re.search(
        'about_me, last_seen.*"nick"', bring("user", "--column", "name=nick", exits=1).stderr, re.DOTALL
    )
    assert authapp.emails() == []


@on_servers
def test_rights_and_passwords(authapp, old, bring, driver, caplog):
    old.blog()
    name = f"reader_{old.engine.url.database}"
    password = "IDENTIFIED BY" if driver == "pymysql" else "PASSWORD"
    old.run(f"CREATE USER {name} {password} '{SECRET}'", f"GRANT SELECT ON post TO {name}")
    caplog.set_level(logging.INFO, "sqlalchemy")
    url = old.engine.url.set(username=name)
    with_password = url.set(password=SECRET).render_as_string(hide_password=False)
    refused = bring("user", url=with_password, exits=1).output
    assert re.search("denied.*user.*Its tables: post", refused)
    old.run(f'GRANT SELECT ON "user" TO {name}')
    Path("password").write_text(f"{SECRET}\n")
    done = bring("user", "--database-password-file", "password", url=url).output
    assert "Imported 3 users." in done
    assert SECRET not in refused + done + caplog.text
    old.run('CREATE VIEW people AS SELECT id, email FROM "user"', f"GRANT SELECT ON people TO {name}")
    assert "Already there, and left alone: 3" in bring("people", url=with_password).stdout
    if driver == "pymysql":
        assert "Access denied" in bring("user", url=url, exits=1).stderr


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("postgres://u:{secret}@{server}/app", "refused"),
        ("postgresql+pg8000://u:{secret}@{server}/app", "Cannot read the database"),
        ("postgresql://u@{server}/app?password={secret}&nonsense=1", "nonsense"),
        ("mysql+pymysql://u:{secret}@{server}/app", "refused"),
        ("mysql+pymysql://u:{secret}@{server}/app?nonsense=1", "nonsense"),
        ("mysql+pymysql://u:{secret}@{server}/app?connect_timeout={secret}", "wrong value"),
        ("mysql://u:{secret}@{server}/app", "not installed.*mysql[+]pymysql"),
        ("nonsense://u:{secret}@{server}/app", "not installed"),
        ("postgresql+psycopg_async://u:{secret}@{server}/app", "asyncio"),
        ("postgresql://u:x@{secret}@{server}/app", "%40"),
        ("postgresql://u:{secret}/app", "must be like"),
        ("postgresql:/u:{secret}@{server}/app", "must be like"),
        ("postgresql://u:{secret}" + "x" * 300 + "@{server}/app", "refused"),
        ("host=127.0.0.1 password={secret}", "must be like"),
    ],
    ids=lambda text: text[:60],
)
def test_no_error_shows_the_password(bring, url, said):
    printed = bring("user", url=url.format(secret=SECRET, server=f"127.0.0.1:{free_port()}"), exits=1).output
    assert re.search(said, printed)
    assert SECRET not in printed


@pytest.mark.parametrize("driver", SERVERS[:1])
@pytest.mark.parametrize("scheme", ["postgres", "postgresql", "postgresql+psycopg2"])
def test_postgresql_needs_no_psycopg2(old, bring, scheme):
    url = old.blog().replace("postgresql+psycopg", scheme)
    assert bring("user", url=url).stdout == "Imported 3 users.\n"


@on_every_driver
def test_connection_cannot_write(authapp, old):
    with (
        pytest.raises(Exception, match=r"(?i)read.?only"),
        OldDatabase(old.blog(), [Path()], None, None).connection() as connection,
    ):
        connection.exec_driver_sql("DELETE FROM post")


@on_every_driver
def test_memory_does_not_grow_with_the_table(old):
    rows = [
        (number, f"u{number}@x.org", "x" * 4000, bytes(200_000 * (number < 50))) for number in range(1, 4001)
    ]
    old.fill(
        "t", {"id": sa.Integer, "email": sa.Text, "about": sa.Text, "photo": sa.LargeBinary(2**20)}, rows
    )
    table = Table(OldDatabase(old.url, [Path()], None, None), "t")
    tracemalloc.start()
    try:
        assert sum(1 for _ in table.rows(Choices(), False)) == 4000
        assert tracemalloc.get_traced_memory()[1] < 6_000_000
    finally:
        tracemalloc.stop()
    if old.engine.driver == "psycopg":
        # Its buffer is not Python's, so ask the server.
        with closing(table.rows(Choices(), False)) as reading, old.engine.connect() as connection:
            next(reading)
            assert connection.scalar(sa.text("SELECT count(*) FROM pg_stat_activity WHERE query ^@ 'FETCH'"))


@both_backends
def test_table_may_be_in_authapps_own_database(authapp, site):
    url = site.services.database.engine.url.render_as_string(hide_password=False)
    site.registered("first@example.com")
    assert authapp("users", "import", Old(url).blog(), "--table", "user").stdout == "Imported 3 users.\n"
    assert outcome(site.device().login("bob@example.com")) == 200


@pytest.mark.parametrize("name", ["app.db", "users.csv", "no suffix", "a?b#c%41.sqlite3"])
@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_sqlite_file_is_known_by_its_content_and_left_as_it_was(authapp, old, name, journal):
    old.blog()
    old.run(f"PRAGMA journal_mode = {journal}")
    Path("old").mkdir()
    path = Path("blog.db").rename(Path("old", name))
    before = path.read_bytes()
    assert "The users seem to be in --table user." in authapp("users", "import", path, exits=1).stderr
    assert authapp("users", "import", path, "--table", "user").stdout == "Imported 3 users.\n"
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)


def test_rows_that_are_only_in_the_write_ahead_log_are_read(authapp, old, bring):
    old.blog()
    with closing(sqlite3.connect("blog.db", isolation_level=None)) as app:
        app.executescript("PRAGMA journal_mode = wal; INSERT INTO user (email) VALUES ('dee@example.com')")
        for ending in ("", "-wal"):
            shutil.copy(f"blog.db{ending}", f"copy.db{ending}")
        app.executescript("BEGIN IMMEDIATE; DELETE FROM user")
        assert bring("user", "--dry-run").stdout.startswith("Would import 4 users.")
    before = Path("copy.db").read_bytes()
    assert bring("user", url="copy.db").stdout.startswith("Imported 4 users.")
    assert Path("copy.db").read_bytes() == before
    assert "path of the whole database" in authapp("users", "import", "copy.db-wal", exits=1).stderr


def test_sqlite_file_that_cannot_be_read(authapp, old, bring, tmp_path):
    assert f"no SQLite file at {tmp_path / 'blog.db'}." in bring("user", exits=1).stderr
    assert "No such file" in bring("user", url="blog.db", exits=2).stderr
    assert list(tmp_path.iterdir()) == []
    old.blog()
    content = Path("blog.db").read_bytes()
    assert "path of the whole database" in authapp("users", "import", "-", stdin=content, exits=1).stderr
    assert "malformed" in authapp.imports(content[:5000], "--table", "user", exits=1).stderr
    assert "one SQLite file" in authapp.imports("email\n" * 200, "--table", "user", exits=2).stderr


def test_rows_are_named_by_their_key_or_else_by_what_tells_them_apart(old, bring):
    old.run(
        "CREATE TABLE t (site, n, email, PRIMARY KEY (site, n))",
        "INSERT INTO t VALUES ('a', 1, 'oops'), ('a' || char(27), 2, NULL)",
        "CREATE VIEW with_id AS SELECT n AS id, email FROM t",
        "CREATE VIEW bare AS SELECT email FROM t",
    )
    named = [
        re.findall("^row (.*?): ", bring(name, exits=1).stderr, re.MULTILINE)
        for name in ("t", "with_id", "bare")
    ]
    assert named == [["site=a n=1", r"site=a\x1b n=2"], ["id=1", "id=2"], ["email=NULL", "email=oops"]]


def test_rows_with_no_email_address_are_added_once_they_are_mended(make_site, old, bring):
    old.blog()
    old.run("UPDATE user SET email = NULL WHERE id = 1", "UPDATE user SET email = ' ' WHERE id = 2")
    printed = bring("user", exits=1).stderr
    assert re.findall(r"row id=(\d): email: This user has no email address", printed) == ["1", "2"]
    assert "Rows with no email address: 2." in printed
    assert "user-17@no-email.test" in printed
    assert bring("user", "--skip-bad-rows", exits=5).stdout == "Imported 1 user.\nBad rows skipped: 2\n"

    old.run(re.search("```sql\n(UPDATE .*)", (ROOT / "docs/moving-users.md").read_text())[1])
    assert bring("user", USERNAMES=True).stdout == "Imported 2 users.\nAlready there, and left alone: 1\n"
    site = make_site(USERNAMES=True)
    device = site.signed_in("ada")
    assert outcome(device.call("POST", "/auth/email", {"email": "ada@example.com"})) == 202
    (message,) = [each for each in site.take_mail() if each["To"] == "ada@example.com"]
    assert outcome(device.call("POST", "/auth/email/confirm", {"token": token_in(message)})) == 204


def test_nobody_comes_twice_after_a_change_of_email_address(old, bring):
    old.blog()
    bring("user")
    old.run("UPDATE user SET email = 'new-' || email WHERE id = 1")
    result = bring("user", "--skip-bad-rows", exits=5)
    assert "row id=1: external_id: Another user has this id. If it is the same person" in result.stderr
    assert result.stdout == "Imported 0 users.\nAlready there, and left alone: 2\nBad rows skipped: 1\n"


def test_nobody_comes_without_their_id(old, bring):
    old.fill("t", {"id": sa.LargeBinary, "email": sa.Text}, [(b"\xff\1", "a@x.org")])
    assert "external_id: " in bring("t", exits=1).stderr
    assert bring("t", "--ignore-column", "id", "--allow-no-passwords").stdout.startswith("Imported 1 user.")


def test_a_table_whose_passwords_were_dropped_stops_the_import(old, bring):
    old.fill("t", {"id": sa.Integer, "email": sa.Text}, [(1, "a@x.org")])
    assert "no password was found" in bring("t", exits=1).stderr
    assert bring("t", "--allow-no-passwords").stdout.startswith("Imported 1 user.")


def test_two_rows_with_one_email_address_are_not_merged(old, bring):
    old.fill("t", {"id": sa.Integer, "email": sa.Text}, [(1, "a@x.org"), (2, "A@x.org")])
    assert "row id=2: a@x.org is also on row id=1" in bring("t", exits=1).stderr


@pytest.mark.parametrize(
    "places", [[], ["sqlite:///blog.db"], ["instance/blog.db"], ["sqlite:///instance/blog.db"]]
)
def test_flask_command_finds_the_database_as_flask_sqlalchemy_does(places, tmp_path):
    app = flask.Flask("blog", instance_path=str(tmp_path / "instance"))
    app.config.update(SQLALCHEMY_DATABASE_URI="sqlite:///blog.db", TESTING=True)
    database = SQLAlchemy(app)
    Authapp(app)
    with app.app_context():
        Old(database.engine.url).blog()

    def run(*arguments):
        return (
            app.test_cli_runner()
            .invoke(args=["authapp", "users", "import", *arguments, "--table", "user"])
            .output
        )

    assert "Would import 3 users." in run(*places, "--dry-run")
    assert "Imported 3 users." in run(*places)
    assert f"at {tmp_path / 'instance/gone.db'} or at {tmp_path / 'gone.db'}." in run("sqlite:///gone.db")
