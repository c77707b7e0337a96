"""Keep authapp's tables out of the migrations that Alembic drafts for the app that mounts it.

They are normally out of that app's sight. This is for an installation that shares its schema or its file.
"""

import functools
from typing import Any

import alembic.util
from alembic.autogenerate import comparators
from alembic.autogenerate.api import AutogenContext
from alembic.operations.ops import UpgradeOps

from authapp.errors import full_names
from authapp.infra.database.connections import metadata
from authapp.infra.database.placement import VERSION_TABLE
from authapp.infra.database.safeguards import own_tables


@functools.cache
def protect_own_tables() -> None:
    # From Alembic 1.18 on, running after its own comparison has to be asked for.
    priorities = getattr(alembic.util, "DispatchPriority", None)
    order: dict[str, Any] = {"priority": priorities.LAST} if priorities else {}
    comparators.dispatch_for("schema", **order)(_leave_out)


def _leave_out(context: AutogenContext, draft: UpgradeOps, schemas: set[str | None]) -> Any:
    if context.metadata is metadata:
        return None
    shared = [schema for schema in schemas if context.inspector.has_table(VERSION_TABLE, schema)]
    ours = {(schema, name) for schema in shared for name in own_tables()}
    modelled = {(table.schema, table.name) for table in context.sorted_tables}
    if clashes := sorted(name for _, name in ours & modelled & set(map(_table_of, draft.ops))):
        raise alembic.util.CommandError(
            f"This would change authapp's tables, which have the same names as yours: {', '.join(clashes)}. "
            + full_names("Run `authapp db move` first.")
        )
    draft.ops = [operation for operation in draft.ops if _table_of(operation) not in ours]
    return None


def _table_of(operation: object) -> tuple[str | None, str]:
    return getattr(operation, "schema", None), getattr(operation, "table_name", "")
