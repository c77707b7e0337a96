"""How each database's engine is set up, so that nothing hangs and no commit is lost."""

from typing import Any

import sqlalchemy as sa

from authapp.infra import green_threads
from authapp.infra.database import postgres, sqlite

# The longest wait for a connection or a lock, after which the answer is 503.
WAIT_SECONDS = sqlite.BUSY_SECONDS
# psycopg chooses how to wait when it is imported, which is just above.
_WAS_LOADED_UNDER_GEVENT = green_threads.is_gevent_on()


def engine_options(url: sa.URL, pool_size: int) -> dict[str, Any]:
    driver = sqlite if url.get_backend_name() == "sqlite" else postgres
    return {
        "isolation_level": "AUTOCOMMIT",
        # Parameters hold password hashes, and an error's text reaches the log.
        "hide_parameters": True,
        "pool_size": pool_size,
        "max_overflow": 0,
        "pool_timeout": WAIT_SECONDS,
        "pool_use_lifo": True,
        "connect_args": driver.connect_arguments(url),
    }


def prepare_engine(engine: sa.Engine) -> None:
    (sqlite if engine.dialect.name == "sqlite" else postgres).prepare_engine(engine)
    green_threads.report_if_waits_block(_WAS_LOADED_UNDER_GEVENT)
