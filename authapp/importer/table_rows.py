"""Read the rows of a table or a view, from an SQLite file or through any SQLAlchemy driver that is installed.

It never writes, and holds no connection while the import does. No message repeats a URL, which may hold a password.
"""

import json
import os
import re
import shlex
import sqlite3
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from authapp.importer.columns import Choices, layout_of
from authapp.importer.rows import DECODER, Row, UnreadableFile

_ROWS_AT_ONCE = 200
_MAX_LISTED = 60
_SMALLEST_SQLITE_FILE = 512
# With one that is mistyped, and libpq's "host=... password=...".
_LIKE_A_URL = re.compile("://|:.*@|password=", re.IGNORECASE)
_USUAL_DRIVERS = (
    "postgresql+psycopg postgresql+pg8000 mysql+pymysql mysql+mysqldb mysql+mysqlconnector "
    "mariadb+mariadbconnector mssql+pyodbc mssql+pymssql oracle+oracledb sqlite"
)
_READ_ONLY = "SET TRANSACTION READ ONLY"
_FIRST_STATEMENTS = {
    "sqlite": ["PRAGMA query_only = ON"],
    "postgresql": [_READ_ONLY, "SET LOCAL DateStyle = ISO"],
    # A TIMESTAMP comes in the session's zone, and does not say which that is.
    **dict.fromkeys(("mysql", "mariadb"), ("SET time_zone = '+00:00'", _READ_ONLY)),
}


def is_database(argument: str) -> bool:
    """Whether an argument is a database's URL, or the path of an SQLite file."""
    if not _exists(argument):
        return _LIKE_A_URL.search(argument) is not None
    path = Path(argument)
    if not (path.is_file() and os.access(path, os.R_OK) and path.stat().st_size >= _SMALLEST_SQLITE_FILE):
        return False
    # SQLite has to do the looking: closing the file in any other way would drop this process's locks on it.
    try:
        with closing(_open_sqlite(path)) as connection:
            connection.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        return error.sqlite_errorcode != sqlite3.SQLITE_NOTADB
    return True


class OldDatabase:
    """The database that users come from. A relative `sqlite:///` URL is looked for in each of `folders`."""

    def __init__(
        self, place: str | sa.URL, folders: Sequence[Path], password: str | None, encoding: str | None
    ) -> None:
        self.encoding, self._file = encoding or "utf-8", None
        if isinstance(place, str) and _exists(place):
            place, folders = sa.URL.create("sqlite", database=place), [Path()]
        self._url = _parsed(place).set(password=password)
        if self._url.get_backend_name() == "sqlite":
            self._file = file = _find_sqlite_file(self._url, folders)
            self._engine = sa.create_engine(
                "sqlite://", creator=lambda: _open_sqlite(file, self.encoding), poolclass=sa.NullPool
            )
        else:
            self._engine = _engine_for(self._url)
        self.name = str(self._file or "the database")

    @contextmanager
    def connection(self) -> Iterator[sa.Connection]:
        """A read-only connection. Any driver's failure becomes UnreadableFile."""
        try:
            # SQLAlchemy warns of each type that it does not know, and none of those matters here.
            with (
                warnings.catch_warnings(action="ignore", category=sa.exc.SAWarning),
                self._engine.connect() as connection,
            ):
                for statement in _FIRST_STATEMENTS.get(connection.dialect.name, ()):
                    connection.exec_driver_sql(statement)
                yield connection
        # A driver raises the last three for an option in the URL that it does not take, or a lost connection.
        except (sa.exc.SQLAlchemyError, TypeError, ValueError, OSError) as error:
            raise UnreadableFile(f"Cannot read {self.name}: {self.reason(error)}.") from None

    def reason(self, error: Exception) -> str:
        """The driver's own words, without the statement or the password."""
        cause = getattr(error, "orig", None) or error
        # pg8000 gives the fields of the server's message, and MySQL's drivers a number before it.
        said = cause.args[-1] if cause.args else cause
        reason = str(said.get("M") if isinstance(said, dict) else said)
        for secret in filter(None, (self._url.password, *self._url.normalized_query.get("password", ()))):
            reason = reason.replace(secret, "***")
        return reason.strip().partition("\n")[0].rstrip(".")

    def contents(self, schema: str | None = None) -> str:
        """Sentences that list the tables, and name the one that holds users if that is plain."""
        with self.connection() as connection:
            inspector = sa.inspect(connection)
            schemas = {*inspector.get_schema_names()} - {"information_schema", inspector.default_schema_name}
            schema = schema if schema in schemas else None
            names = sorted([*inspector.get_table_names(schema), *inspector.get_view_names(schema)])
            likely = [name for name in names if _holds_users(inspector, name, schema)]
        prefix = f"{schema}." if schema else ""
        said = f"Its tables: {_listed([prefix + name for name in names])}."
        if schemas := schemas - {schema}:
            said += f" Its other schemas, for --table SCHEMA.NAME: {_listed(sorted(schemas))}."
        if len(likely) == 1:
            said += f" The users seem to be in --table {shlex.quote(prefix + likely[0])}."
        return said


class Table:
    """A table or a view, named as NAME or SCHEMA.NAME. Raises UnreadableFile if there is none that may be read."""

    def __init__(self, database: OldDatabase, name: str) -> None:
        if _LIKE_A_URL.search(name):
            raise UnreadableFile("--table takes a table's name. Put the database's URL before it.")
        self._database, self.name = database, f"table {name} of {database.name}"
        self._types: dict[str, object] = {}
        self._key: list[str] = []
        schema, _, table = name.rpartition(".")
        with database.connection() as connection:
            inspector = sa.inspect(connection)
            if schema not in inspector.get_schema_names():
                schema, table = "", name
            self._table = sa.table(table, schema=schema or None)
            try:
                no_rows = sa.select(sa.text("*")).select_from(self._table).where(sa.false())
                self._names = tuple(connection.execute(no_rows).keys())
            except sa.exc.DBAPIError as error:
                problem = f"Cannot read {self.name}: {database.reason(error)}."
                raise UnreadableFile(f"{problem} {database.contents(schema)}") from None
            # MySQL describes a view only to those who have a further right.
            with suppress(sa.exc.SQLAlchemyError):
                self._types = {it["name"]: it["type"] for it in inspector.get_columns(table, schema or None)}
                self._key = inspector.get_pk_constraint(table, schema or None)["constrained_columns"]

    def rows(self, choices: Choices, may_lack_email: bool) -> Iterator[Row]:
        """Stream the rows in the order of their key, by which each is named."""
        names, chosen, usual = self._names, layout_of(self._names, choices=choices), layout_of(self._names)
        found = {ours: origins[0].label for ours, origins in chosen.origins.items()}
        # The email address may be mapped from within a column's JSON.
        is_nested = any(ours == "email" and "." in theirs for ours, theirs in choices.mapped)
        if not ("email" in found or is_nested or (may_lack_email and "external_id" in found)):
            raise UnreadableFile(
                f"No column of {self.name} is known to hold email addresses, and every account needs one. "
                f"Its columns: {_listed(names)}. If one of them does, add --column email=NAME."
            )
        key = self._key or [found[ours] for ours in ("external_id", "email") if ours in found][:1]
        # A column that is not read may still tell of a ban or a second factor.
        unused = {*chosen.unread} & {*usual.unread} - {*key, *(names[at] for at, _ in usual.signs)}
        with self._database.connection() as connection:
            columns = (self._selected(name, name in unused, connection.dialect) for name in names)
            query = sa.select(*columns).select_from(self._table).order_by(*map(sa.column, key))
            with connection.execute(query, execution_options={"yield_per": _ROWS_AT_ONCE}) as result:
                for number, values in enumerate(result, 1):
                    cells = [_cell(value, self._database.encoding) for value in values]
                    which = " ".join(f"{name}={cells[names.index(name)] or 'NULL'!s:.80}" for name in key)
                    yield Row(f"row {which or number}".encode(errors="replace").decode(), names, cells)

    def _selected(self, name: str, is_unused: bool, dialect: sa.Dialect) -> sa.ColumnElement[Any]:
        """A column without its type, since SQLAlchemy would fail on a value that does not fit it."""
        kind = self._types.get(name)
        if is_unused and re.search("BLOB|BYTEA|BINARY|IMAGE", type(kind).__name__):
            # Pictures and the like are not fetched.
            return sa.null().label(None)
        # psycopg fails on a date such as "infinity", which is how some systems ban.
        is_date = dialect.name == "postgresql" and isinstance(kind, sa.Date | sa.DateTime)
        return sa.cast(sa.column(name), sa.Text).label(None) if is_date else sa.column(name)


def _cell(value: object, encoding: str) -> object:
    """A driver's value as a file would hold it."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, dict | list):
        return DECODER.decode(json.dumps(value, default=str))
    if not isinstance(value, bytes | bytearray | memoryview):
        return str(value)
    data = bytes(value)
    # BINARY pads with zeros. What cannot be decoded is refused wherever it is read.
    text = data.rstrip(b"\0").decode(encoding, "surrogateescape")
    if len(data) == 16 and not (data.isascii() and text.isprintable()):
        return str(uuid.UUID(bytes=data))
    is_bit = data and data.lstrip(b"\0") in (b"", b"\1")
    return str(data[-1]) if is_bit else text


def _holds_users(inspector: sa.Inspector, name: str, schema: str | None) -> bool:
    with suppress(sa.exc.SQLAlchemyError):
        names = tuple(column["name"] for column in inspector.get_columns(name, schema))
        return layout_of(names).origins.keys() >= {"email", "password_hash"}
    return False


def _listed(names: Sequence[str]) -> str:
    return (", ".join(names[:_MAX_LISTED]) or "none") + (", and more" if names[_MAX_LISTED:] else "")


def _exists(argument: str) -> bool:
    # Path.exists raises an error, which repeats the argument, for a URL that is too long for a file's name.
    return os.path.exists(argument)  # noqa: PTH110


def _parsed(place: str | sa.URL) -> sa.URL:
    with suppress(sa.exc.ArgumentError, ValueError):
        # After a second @, a part of the password would be taken for the host, and be shown as that.
        if isinstance(place, sa.URL) or place.startswith("sqlite") or place.count("@") < 2:
            return sa.make_url(place)
    raise UnreadableFile(
        "The database's URL must be like postgresql://user:password@host:5432/name or sqlite:///app.db. "
        "In a name or a password, write @ as %40."
    )


def _engine_for(url: sa.URL) -> sa.Engine:
    # psycopg comes with authapp, and takes the same URLs.
    if url.drivername in ("postgres", "postgresql", "postgresql+psycopg2"):
        url = url.set(drivername="postgresql+psycopg")
    if not _is_usable(url.drivername):
        raise UnreadableFile(
            f"The driver for {url.drivername}:// is not installed, or is only for asyncio. Install it, or start "
            f"the URL with one that is there: {', '.join(filter(_is_usable, _USUAL_DRIVERS.split()))}."
        )
    try:
        return sa.create_engine(url, poolclass=sa.NullPool)
    except (sa.exc.ArgumentError, TypeError, ValueError):
        raise UnreadableFile("An option after the ? in the database's URL has a wrong value.") from None


def _is_usable(driver: str) -> bool:
    try:
        dialect = sa.URL.create(driver).get_dialect()
        dialect.import_dbapi()
    except (ImportError, ValueError, sa.exc.NoSuchModuleError):
        return False
    return not dialect.is_async


def _find_sqlite_file(url: sa.URL, folders: Sequence[Path]) -> Path:
    name = (url.database or "").removeprefix("file:" if "uri" in url.query else "")
    paths = [folder / name for folder in folders]
    if found := next(filter(Path.is_file, paths), None):
        return found
    places = dict.fromkeys(str(path.absolute()) for path in paths)
    raise UnreadableFile(f"There is no SQLite file at {' or at '.join(places)}.")


def _open_sqlite(path: Path, encoding: str = "utf-8") -> sqlite3.Connection:
    """Open a file that exists, and leave it and its folder as they are."""
    path = path.resolve()
    # In WAL mode, "ro" would leave behind the two files that it makes, and "rw" would merge a log that is there.
    mode = "ro" if Path(f"{path}-wal").exists() else "rw"
    connection = sqlite3.connect(f"{path.as_uri()}?mode={mode}", uri=True)
    # Or one bad byte, in any column, would end the import.
    connection.text_factory = lambda data: data.decode(encoding, "surrogateescape")
    return connection
