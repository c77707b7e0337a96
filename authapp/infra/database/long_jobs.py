"""What a long job needs: a lease, so that one process does it at a time, and batches, so that it holds up nobody."""

import contextlib
import secrets
import threading
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from authapp.infra import clock
from authapp.infra.database.connections import OUTAGES, Condition, Database, Moment, metadata, upsert

BATCH = 1000

table = sa.Table(
    "leases",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("holder", sa.Text, nullable=False),
    sa.Column("held_until", Moment, nullable=False),
    sa.Column("finished_at", Moment),
)


class Lease:
    """The right to do a job, which one process among all nodes holds. A dead holder's lease runs out."""

    def __init__(self, database: Database, name: str, seconds: float) -> None:
        self._database, self._name, self._seconds = database, name, seconds
        self._holder = secrets.token_hex(8)

    def hold(self) -> bool:
        """Take the lease, or extend it. False if someone else has it."""
        now = clock.now()
        values = {"holder": self._holder, "held_until": now + self._seconds}
        with self._database.write() as connection:
            statement = (
                upsert(connection, table)
                .values(name=self._name, **values)
                .on_conflict_do_update(
                    index_elements=["name"],
                    set_=values,
                    where=(table.c.holder == self._holder) | (table.c.held_until <= now),
                )
                .returning(table.c.name)
            )
            return bool(connection.execute(statement).all())

    @contextlib.contextmanager
    def renewed(self) -> Iterator[None]:
        """Keep a lease that is held through a step that may outlast it, and then release it."""
        done = threading.Event()

        def renew() -> None:
            while not done.wait(self._seconds / 4):
                with contextlib.suppress(*OUTAGES):
                    self.hold()

        renewer = threading.Thread(target=renew, name=f"authapp-{self._name}-lease", daemon=True)
        renewer.start()
        try:
            yield
        finally:
            done.set()
            renewer.join()
            self.release()

    def release(self) -> None:
        mine = table.update().where(table.c.name == self._name, table.c.holder == self._holder)
        with self._database.write() as connection:
            connection.execute(mine.values(held_until=0, finished_at=clock.now()))

    def last_finished_at(self) -> float:
        with self._database.read() as connection:
            return connection.scalar(sa.select(table.c.finished_at).where(table.c.name == self._name)) or 0.0


def key_ranges(database: Database, key: sa.Column[Any], *within: Condition) -> Iterator[Condition]:
    """Conditions that split the rows into batches. `key` and `within` have to be served by one index."""
    after: Condition = sa.true()
    while True:
        with database.read() as connection:
            keys = sa.select(key).where(after, *within).order_by(key)
            last = connection.scalar(keys.offset(BATCH - 1).limit(1))
        if last is None:
            yield sa.and_(after, *within)
            return
        yield sa.and_(after, key <= last, *within)
        after = key > last


def rows_by(
    database: Database, key: sa.Column[Any], query: "sa.Select[*tuple[Any, ...]]"
) -> "Iterator[sa.Row[*tuple[Any, ...]]]":
    """The rows of `query` in the order of `key`. No connection is held while the caller works."""
    for in_range in key_ranges(database, key):
        with database.read() as connection:
            rows = connection.execute(query.where(in_range).order_by(key)).all()
        yield from rows
