"""Where authapp's tables are, or will be: apart from any other app's, whose migrations would drop them.

Nothing here moves tables that exist. docs/databases.md gives the rules.
"""

import contextlib
import os
import sqlite3
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import sqlalchemy as sa

from authapp.errors import DatabaseUnusable, SettingsError
from authapp.infra.database.sqlite import BUSY_SECONDS
from authapp.private_files import ensure_private_file
from authapp.settings import Settings
from authapp.settings.host_app import is_temporary
from authapp.settings.sources import PREFIX, mentions

# Not Alembic's default name, so that an installation can be told from any other app's tables.
VERSION_TABLE = "authapp_version"
# Together they are ours, even where the version table is lost.
_FIRST_TABLES = {"users", "sessions", "revocations", "events"}
OWN_SCHEMA = "authapp"
# A schema that is named after a role is that role's default, and so would be the other app's too.
OWN_SCHEMA_BESIDE_ROLE = "authapp_data"
# A file in DATA_DIR that lists where this node has seen its tables, so that it can tell a loss from a first start.
# It cannot be a table: whatever empties a database would take that too.
_SEEN_FILE = "databases.txt"
_BEFORE_SCHEMA = "\tschema "
# A file in the host's instance folder that lists each DATA_DIR it has used. It is found from any working folder.
_DATA_DIRS_FILE = "authapp-data-dirs.txt"
# A file in DATA_DIR that says that `Authapp` has used it, so that nothing is left to take over from `mount`.
EXTENSION_MARK = "used-by-extension"

_TABLES = sa.text("""
    SELECT nspname, relname FROM pg_catalog.pg_class AS tables
    JOIN pg_catalog.pg_namespace ON pg_namespace.oid = relnamespace
    WHERE relkind IN ('r', 'p') AND nspname !~ '^pg_' AND nspname <> 'information_schema'
    AND NOT EXISTS (
        SELECT FROM pg_catalog.pg_depend
        WHERE classid = 'pg_catalog.pg_class'::regclass AND objid = tables.oid AND deptype = 'e'
    )
""")
_SEARCH_PATH = sa.text(
    "SELECT current_schemas(false)::text[], current_user::text, current_setting('search_path')"
)


@dataclass(frozen=True, slots=True)
class Catalogue:
    """What a PostgreSQL database holds, leaving out the system's tables and those of extensions."""

    tables: dict[str, set[str]]
    # The schemas in which the role finds a table without naming one.
    visible: list[str]
    # As `visible`, with those that do not exist yet.
    searched: list[str]

    @classmethod
    def read(cls, connection: sa.Connection) -> "Catalogue":
        tables: dict[str, set[str]] = {}
        for schema, name in connection.execute(_TABLES):
            tables.setdefault(schema, set()).add(name)
        visible, role, search_path = connection.execute(_SEARCH_PATH).one()
        searched = [name.strip(' "').replace("$user", role) for name in search_path.split(",")]
        return cls(tables, visible, searched)

    @property
    def installations(self) -> list[str]:
        return sorted(schema for schema, names in self.tables.items() if VERSION_TABLE in names)

    @property
    def own_schema(self) -> str:
        return OWN_SCHEMA_BESIDE_ROLE if OWN_SCHEMA in self.searched else OWN_SCHEMA


@dataclass(frozen=True, slots=True)
class Accounts:
    """An installation that was found on this machine."""

    # As `name_of` gives it.
    database: str
    data_dir: Path

    @property
    def is_in_default_file(self) -> bool:
        return self.database == str(self.data_dir / "authapp.db")

    @property
    def url_to_set(self) -> str:
        if self.database.startswith("postgresql:"):
            return f"DATABASE_URL={self.database}, with its user, password and options"
        return f"DATABASE_URL=sqlite:///{self.database}"


@dataclass(frozen=True, slots=True, repr=False)
class Placement:
    """Finds the SQLite file or the PostgreSQL schema of an installation's tables."""

    settings: Settings
    config: Mapping[str, object] = field(default_factory=dict)
    # The configuration of the app that authapp is mounted in.
    host_config: Mapping[str, object] | None = None
    host_instance_path: Path | None = None

    @property
    def is_mounted(self) -> bool:
        return self.host_config is not None

    @property
    def named_url(self) -> sa.URL:
        """DATABASE_URL as it was given. `url` is the one to connect to."""
        return parsed_url(self.settings.database_url)

    @property
    def named_file(self) -> Path:
        return Path(self.named_url.database or "")

    @property
    def own_file(self) -> Path:
        """The file to use when the named one is another app's. It lies beside that, so on the same volume."""
        return _file_beside(self.named_file)

    @property
    def is_default_file(self) -> bool:
        return self.settings.uses_sqlite and self.named_file == self.settings.data_dir / "authapp.db"

    def is_testing(self) -> bool:
        """Whether Flask's TESTING is on, here or in the host. A test suite throws its databases away on purpose."""
        return bool(self.config.get("TESTING") or (self.host_config or {}).get("TESTING"))

    def url(self) -> sa.URL:
        if self.settings.uses_sqlite:
            return sa.URL.create("sqlite", database=str(self._find_file()))
        return self.named_url

    def host_may_use_named_file(self) -> bool:
        if self.host_config is None or (self.is_default_file and not self._host_names_file(self.host_config)):
            return False
        sources = self.settings.sources
        # Under its bare name in the environment or .env, the URL is there for the host to read as well.
        is_ours_alone = mentions(sources.given, "DATABASE_URL") or sources.is_prefixed("DATABASE_URL")
        return not is_ours_alone or self._host_names_file(self.host_config)

    def find_schema(self, connection: sa.Connection) -> tuple[str, bool]:
        """The schema, and whether the tables are in it yet."""
        catalogue = Catalogue.read(connection)
        schema = (
            self.settings.database_schema or self._installed_schema(catalogue) or self._new_schema(catalogue)
        )
        return schema, schema in catalogue.installations

    def seen_before(self) -> list[tuple[str, str]]:
        """Each database and schema in which this node has seen its tables, oldest first."""
        return _seen_from(self.settings.data_dir)

    def remember(self, schema: str | None) -> None:
        """Add the present place to those seen before, if DATA_DIR is writable, which on PostgreSQL it need not be."""
        self.leave_mark()
        if self.is_testing():
            return
        name, data_dir = name_of(self.named_url), self.settings.data_dir
        _add_line(data_dir / _SEEN_FILE, f"{name}{_BEFORE_SCHEMA}{schema}" if schema else name)
        instance = self.host_instance_path
        # An app that is given a temporary folder is being tried out, and has no accounts there to keep.
        if instance and instance != data_dir and (is_temporary(instance) or not is_temporary(data_dir)):
            # Made as the host would make it, since its own files go there too.
            with contextlib.suppress(OSError):
                instance.mkdir(parents=True, exist_ok=True)
            _add_line(instance / _DATA_DIRS_FILE, str(data_dir))

    def leave_mark(self) -> None:
        """Under `Authapp`, note that this DATA_DIR is in its use."""
        if self.settings.sources.are_the_extensions:
            with contextlib.suppress(OSError):
                ensure_private_file(self.settings.data_dir / EXTENSION_MARK)

    def accounts_elsewhere(self) -> Accounts | None:
        """The host's accounts in another database, unless the settings name the present one beyond doubt."""
        sources = self.settings.sources
        if not self.host_instance_path or sources.has_full("DATABASE_URL"):
            return None
        folders = [self.settings.data_dir]
        if not sources.has_full("DATA_DIR"):
            folders += data_dirs_of(self.host_instance_path)
        found = filter(None, map(accounts_of, folders))
        return next((each for each in found if each.database != name_of(self.named_url)), None)

    def _installed_schema(self, catalogue: Catalogue) -> str | None:
        found = _installed_in(catalogue)
        used = [schema for name, schema in self.seen_before() if name == name_of(self.named_url)]
        if found not in used and (still_there := [name for name in used if name in catalogue.installations]):
            raise DatabaseUnusable(
                f"This installation has used the schema {still_there[-1]}, but DATABASE_SCHEMA is not set, "
                f"and would lead to another's accounts in {found}. Set DATABASE_SCHEMA."
            )
        return found

    def _new_schema(self, catalogue: Catalogue) -> str:
        if damaged := [name for name, tables in catalogue.tables.items() if tables >= _FIRST_TABLES]:
            return damaged[0]
        if self.is_mounted or catalogue.tables or not catalogue.visible:
            return catalogue.own_schema
        return catalogue.visible[0]

    def _find_file(self) -> Path:
        named, own = tables_in(self.named_file), tables_in(self.own_file)
        if VERSION_TABLE in named and VERSION_TABLE in own:
            raise SettingsError(
                f"DATABASE_URL leads to two sets of authapp's tables, in {self.named_file} and in {self.own_file}. "
                "Name the second in DATABASE_URL, or move it away."
            )
        if VERSION_TABLE in named or named >= _FIRST_TABLES:
            return self.named_file
        keeps_apart = named or os.path.exists(self.own_file) or self.host_may_use_named_file()  # noqa: PTH110
        return self.own_file if keeps_apart else self.named_file

    def _host_names_file(self, config: Mapping[str, object]) -> bool:
        values = [value for name, value in config.items() if not str(name).startswith(PREFIX)]
        values += [place.get("DATABASE_URL") for place in self.settings.sources.bare[:1]]
        return any(self.named_file.name in str(value) for value in values)


def data_dirs_of(instance_path: Path) -> list[Path]:
    """Each folder that a host app may have used as DATA_DIR, the newest first."""
    return [*map(Path, reversed(_lines_in(instance_path / _DATA_DIRS_FILE))), instance_path]


def accounts_of(data_dir: Path) -> Accounts | None:
    """The installation that has used `data_dir`, if any has."""
    default, seen = data_dir / "authapp.db", _seen_from(data_dir)
    # A folder that was moved or copied lists its own file under the old path.
    if (not seen or Path(seen[-1][0]).name == default.name) and leads_to_tables(default):
        return Accounts(str(default), data_dir)
    return Accounts(seen[-1][0], data_dir) if seen else None


def leads_to_tables(file: Path) -> bool:
    """Whether a DATABASE_URL that names this SQLite file would find authapp's tables."""
    return file.name != "" and any(VERSION_TABLE in tables_in(each) for each in (_file_beside(file), file))


def _file_beside(named: Path) -> Path:
    return named.with_name(f"{named.stem}.authapp{named.suffix or '.db'}")


def _seen_from(data_dir: Path) -> list[tuple[str, str]]:
    return [line.partition(_BEFORE_SCHEMA)[::2] for line in _lines_in(data_dir / _SEEN_FILE)]


def _lines_in(path: Path) -> list[str]:
    try:
        return path.read_text("utf-8", "replace").splitlines()
    except OSError:
        return []


def _add_line(path: Path, line: str) -> None:
    if line not in _lines_in(path):
        with (
            contextlib.suppress(OSError),
            ensure_private_file(path).open("a", encoding="utf-8", errors="replace") as file,
        ):
            file.write(f"{line}\n")


def parsed_url(text: str) -> sa.URL:
    """DATABASE_URL as an object, or a SettingsError if SQLAlchemy cannot use it."""
    try:
        url = sa.make_url(text)
        if url.get_backend_name() != "sqlite":
            url.get_dialect()().create_connect_args(url)
    except (ValueError, sa.exc.ArgumentError):
        raise SettingsError("DATABASE_URL must be like postgresql://user:password@host:5432/name.") from None
    return url


def name_of(url: sa.URL) -> str:
    """A database's URL or path for people to read, without the user, the password and the options."""
    if url.get_backend_name() == "sqlite":
        return url.database or ""
    place = {key: value for key, value in url.query.items() if key in ("host", "port", "dbname", "service")}
    return sa.URL.create("postgresql", None, None, url.host, url.port, url.database, place).render_as_string()


def tables_in(file: Path) -> set[str]:
    """The tables of a SQLite file. One that is missing or unreadable has none, and the engine will say why."""
    try:
        with contextlib.closing(
            sqlite3.connect(f"{file.as_uri()}?mode=rw", BUSY_SECONDS, uri=True)
        ) as database:
            rows = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            return {name for (name,) in rows if not name.startswith("sqlite_")}
    except sqlite3.Error as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise SettingsError(f"DATABASE_URL names {file}, which another program keeps locked.") from None
        return set()


def _installed_in(catalogue: Catalogue) -> str | None:
    if not (found := catalogue.installations):
        return None
    usual = [name for name in catalogue.visible if name in found][:1]
    usual += [name for name in (OWN_SCHEMA, OWN_SCHEMA_BESIDE_ROLE) if name in found and name not in usual]
    # A role that was given a schema of its own must not be led to a neighbour's accounts.
    candidates = usual or (found if catalogue.visible[:1] in ([], ["public"]) else [])
    if len(candidates) != 1:
        raise DatabaseUnusable(
            f"This database has authapp's tables in: {', '.join(found)}. "
            "Set DATABASE_SCHEMA to say which schema is this installation's."
        )
    return candidates[0]
