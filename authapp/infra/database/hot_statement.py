"""A statement that is compiled once and handed straight to the driver.

It is for the statements of every refresh and every sign-in. SQLAlchemy's and the cursor's work around one execution
would add half to a refresh's CPU time. SQLAlchemy's execution events do not see it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import psycopg
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from authapp.infra.database import postgres
from authapp.infra.database.postgres import Query

Parameters = Mapping[str, object]
Rows = Sequence[Sequence[Any]]

_POSTGRES = postgresql.psycopg.dialect(paramstyle="numeric_dollar")  # type: ignore[no-untyped-call]


@dataclass(frozen=True, slots=True)
class _Compiled:
    query: Query
    names: Sequence[str]
    # The values that were written in the statement itself, such as a LIMIT.
    constants: Parameters

    def values(self, parameters: Parameters) -> list[object]:
        given = {**self.constants, **parameters} if self.constants else parameters
        return [given[name] for name in self.names]


class HotStatement:
    """It takes and gives only text, numbers, booleans and bytes. To count the rows it changes, add a RETURNING."""

    def __init__(self, statement: sa.Select[*tuple[Any, ...]] | sa.Insert | sa.Update) -> None:
        self._statement = statement
        self._is_boolean = [isinstance(column.type, sa.Boolean) for column in statement.exported_columns]
        self._for_sqlite: _Compiled | None = None
        # By schema, which changes if the tables are moved.
        self._for_postgres: dict[str, _Compiled] = {}

    def run(self, connection: sa.Connection, parameters: Parameters) -> Rows:
        dbapi = connection.dialect.loaded_dbapi
        try:
            if connection.dialect.name == "sqlite":
                return self._run_on_sqlite(connection, parameters)
            schema = connection.get_execution_options()["schema_translate_map"][None]
            return self._run_on_postgres(postgres.driver_of(connection), schema, parameters)
        except dbapi.Error as error:
            if not isinstance(error, dbapi.IntegrityError):
                connection.invalidate(error)
            raise sa.exc.DBAPIError.instance(None, None, error, dbapi.Error) from None

    def run_many(self, connection: sa.Connection, rows: Sequence[Parameters]) -> None:
        """Several go through SQLAlchemy, which sends them together."""
        if len(rows) == 1:
            self.run(connection, rows[0])
        elif rows:
            connection.execute(self._statement, rows)

    def run_from_pool(self, engine: sa.Engine, schema: str, parameters: Parameters) -> Rows:
        """On PostgreSQL, with no `Connection` made for it, which would add 6% to a refresh's CPU time."""
        try:
            pooled: Any = engine.raw_connection()
            try:
                return self._run_on_postgres(pooled.dbapi_connection, schema, parameters)
            except psycopg.errors.ReadOnlySqlTransaction as error:
                # As SQLAlchemy does on a disconnect: every pooled connection leads to the former primary.
                engine.pool._invalidate(pooled, error)
                raise
            except psycopg.Error as error:
                pooled.invalidate(error)
                raise
            finally:
                pooled.close()
        except psycopg.Error as error:
            raise sa.exc.DBAPIError.instance(None, None, error, psycopg.Error) from None

    def _run_on_postgres(
        self, driver: postgres.PostgresConnection, schema: str, parameters: Parameters
    ) -> Rows:
        if not (compiled := self._for_postgres.get(schema)):
            compiled = self._for_postgres[schema] = self._compile(
                _POSTGRES, schema_translate_map={None: schema}, render_schema_translate=True
            )
        return driver.run(compiled.query, compiled.values(parameters))

    def _run_on_sqlite(self, connection: sa.Connection, parameters: Parameters) -> Rows:
        compiled = self._for_sqlite = self._for_sqlite or self._compile(connection.dialect)
        driver: Any = connection.connection.dbapi_connection
        # Read to the end: SQLite commits, or fails to, only then.
        rows = driver.execute(compiled.query.text, compiled.values(parameters)).fetchall()
        return [list(map(_from_sqlite, row, self._is_boolean)) for row in rows]

    def _compile(self, dialect: sa.Dialect, **options: Any) -> _Compiled:
        compiled: Any = self._statement.compile(dialect=dialect, **options)
        binds = [(name, compiled.binds[name]) for name in compiled.positiontup]
        query = Query(compiled.string, [bind.type.python_type for _, bind in binds])
        constants = {name: bind.value for name, bind in binds if not bind.required}
        return _Compiled(query, compiled.positiontup, constants)


def parameters_for(columns: Iterable[sa.Column[Any]]) -> dict[str, sa.BindParameter[Any]]:
    """For `values()`: each column is set to the parameter of its name."""
    return {column.name: sa.bindparam(column.name, type_=column.type) for column in columns}


def hot_insert(table: sa.Table, columns: Iterable[sa.Column[Any]]) -> HotStatement:
    return HotStatement(table.insert().inline().values(parameters_for(columns)))


def _from_sqlite(value: object, is_boolean: bool) -> object:
    return bool(value) if is_boolean and value is not None else value
