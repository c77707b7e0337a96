"""A statement that is compiled once and handed straight to the driver.

It is for the statements of every refresh and every sign-in. SQLAlchemy's work around one execution would add
half to a refresh's CPU time. SQLAlchemy's execution events do not see it.
"""

import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import psycopg
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from authapp.infra.database import postgres

Parameters = Mapping[str, object]
Rows = Sequence[Sequence[Any]]

_POSTGRES = postgresql.psycopg.dialect(paramstyle="numeric_dollar")  # type: ignore[no-untyped-call]
# Every driver has errors of the same names (PEP 249).
_ERRORS = (
    sa.exc.OperationalError,
    sa.exc.IntegrityError,
    sa.exc.DataError,
    sa.exc.InternalError,
    sa.exc.ProgrammingError,
    sa.exc.NotSupportedError,
    sa.exc.InterfaceError,
    sa.exc.DatabaseError,
)


@dataclass(frozen=True, slots=True)
class _Compiled:
    text: str
    # The parameters, in the order that the text takes them.
    names: Sequence[str]
    # The values that were written in the statement itself, such as a LIMIT.
    constants: Parameters

    def values(self, parameters: Parameters) -> list[object]:
        given = {**self.constants, **parameters} if self.constants else parameters
        return [given[name] for name in self.names]


class HotStatement:
    """A compiled statement whose values are text, numbers, booleans or bytes. It gives rows, and no row count."""

    def __init__(self, statement: "sa.Select[*tuple[Any, ...]] | sa.Insert | sa.Update") -> None:
        self._statement = statement
        self._is_boolean = [isinstance(column.type, sa.Boolean) for column in statement.exported_columns]
        self._for_sqlite: _Compiled | None = None
        # By schema, which changes if the tables are moved.
        self._for_postgres: dict[str, _Compiled] = {}

    def run(self, connection: sa.Connection, parameters: Parameters) -> Rows:
        try:
            if connection.dialect.name == "sqlite":
                return self._run_on_sqlite(connection, parameters)
            schema = connection.get_execution_options()["schema_translate_map"][None]
            return self._run_on_postgres(postgres.driver_of(connection), schema, parameters)
        except (psycopg.Error, sqlite3.Error) as error:
            if not isinstance(error, psycopg.IntegrityError | sqlite3.IntegrityError):
                connection.invalidate(error)
            raise _as_sqlalchemy_error(error) from None

    def run_many(self, connection: sa.Connection, rows: Sequence[Parameters]) -> None:
        """Run it for each of the rows. Several go through SQLAlchemy, which sends them together."""
        if len(rows) == 1:
            self.run(connection, rows[0])
        elif rows:
            connection.execute(self._statement, rows)

    def run_from_pool(self, engine: sa.Engine, schema: str, parameters: Parameters) -> Rows:
        """Run it on PostgreSQL without making a `Connection`, which would add 8% to a refresh's CPU time."""
        try:
            pooled: Any = engine.raw_connection()
            try:
                return self._run_on_postgres(pooled.dbapi_connection, schema, parameters)
            except psycopg.Error as error:
                if not isinstance(error, psycopg.errors.ReadOnlySqlTransaction):
                    pooled.invalidate(error)
                raise
            finally:
                pooled.close()
        except psycopg.Error as error:
            if isinstance(error, psycopg.errors.ReadOnlySqlTransaction):
                # Every pooled connection leads to the former primary. SQLAlchemy drops them when it sees that itself.
                with engine.connect() as connection:
                    postgres.fail_if_read_only(connection)
            raise _as_sqlalchemy_error(error) from None

    def _run_on_postgres(
        self, driver: postgres.PostgresConnection, schema: str, parameters: Parameters
    ) -> Rows:
        if not (compiled := self._for_postgres.get(schema)):
            compiled = self._for_postgres[schema] = self._compile(
                _POSTGRES, schema_translate_map={None: schema}, render_schema_translate=True
            )
        return driver.run(compiled.text, compiled.values(parameters))

    def _run_on_sqlite(self, connection: sa.Connection, parameters: Parameters) -> Rows:
        compiled = self._for_sqlite = self._for_sqlite or self._compile(connection.dialect)
        driver: Any = connection.connection.dbapi_connection
        # Read to the end: SQLite commits, or fails to, only then.
        rows = driver.execute(compiled.text, compiled.values(parameters)).fetchall()
        return [list(map(_from_sqlite, row, self._is_boolean)) for row in rows]

    def _compile(self, dialect: sa.Dialect, **options: Any) -> _Compiled:
        compiled: Any = self._statement.compile(dialect=dialect, **options)
        constants = {name: value for name, value in compiled.params.items() if value is not None}
        return _Compiled(str(compiled), compiled.positiontup, constants)


def parameters_for(columns: Iterable[sa.Column[Any]]) -> dict[str, sa.BindParameter[Any]]:
    """The argument of `values()` that sets each column to the parameter of its name."""
    return {column.name: sa.bindparam(column.name, type_=column.type) for column in columns}


def hot_insert(table: sa.Table, columns: Iterable[sa.Column[Any]]) -> HotStatement:
    return HotStatement(table.insert().inline().values(parameters_for(columns)))


def _from_sqlite(value: object, is_boolean: bool) -> object:
    return bool(value) if is_boolean and value is not None else value


def _as_sqlalchemy_error(error: Exception) -> sa.exc.DBAPIError:
    """The error that SQLAlchemy would have raised for the driver's, without the statement or its parameters."""
    names = {kind.__name__ for kind in type(error).__mro__}
    return next((kind for kind in _ERRORS if kind.__name__ in names), sa.exc.DBAPIError)(None, None, error)
