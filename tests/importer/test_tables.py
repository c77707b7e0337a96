"""`authapp users import --table`, on SQLite, PostgreSQL and MariaDB."""

import sqlite3
from contextlib import closing

import bcrypt
from werkzeug.security import generate_password_hash

from tests.support.devices import PASSWORD, outcome

HASHES = {
    "ada": generate_password_hash(PASSWORD, "scrypt:1024:8:1"),
    "bob": generate_password_hash(PASSWORD, "pbkdf2:sha256:1000"),
    # Flask-Bcrypt returns bytes, and many apps store them as they are.
    "cy": bcrypt.hashpw(PASSWORD.encode(), bcrypt.gensalt(4)),
}


def blog(path="blog.db"):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE post (id INTEGER PRIMARY KEY, body TEXT, user_id INTEGER)")
        database.execute(
            "CREATE TABLE user (id INTEGER PRIMARY KEY, username VARCHAR(64), email VARCHAR(120), "
            "password_hash VARCHAR(256), about_me VARCHAR(140), last_seen DATETIME)"
        )
        database.executemany(
            "INSERT INTO user VALUES (NULL, ?, ?, ?, 'Hello', '2024-03-31 14:30:00.000000')",
            [(name, f"{name}@example.com", hashed) for name, hashed in HASHES.items()],
        )
    return path


def test_usual_flask_login_table_needs_no_option(authapp, site):
    assert authapp("users", "import", blog(), "--table", "user").stdout == "Imported 3 users.\n"
    assert [user["external_id"] for user in authapp.exported()] == ["1", "2", "3"]
    assert [outcome(site.device().login(f"{name}@example.com")) for name in HASHES] == [200] * 3
