"""Orders to sign everyone out. One has a row until it is carried out, so that it outlives the process it began in.

Carry out an order to sign everyone out, in transactions short enough for other work to go on between them.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import islice

import sqlalchemy as sa

from authapp.domain import ids, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.endings import Cause
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import EndReason
from authapp.flows.core import Services, Transaction, begin
from authapp.flows.operator import overview
from authapp.infra import clock
from authapp.infra.clock import MAX_SKEW
from authapp.infra.database.connections import Condition, Moment, metadata

table = sa.Table(
    "sign_out_orders",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("actor", sa.Text, nullable=False),
    sa.Column("given_at", Moment, nullable=False),
    sa.Column("spared_session_id", sa.Text),
    # Sessions are gone through in order of id.
    sa.Column("done_up_to", sa.Text, nullable=False),
    # Until when the process that is working on it is left alone.
    sa.Column("held_until", Moment, nullable=False),
)


@dataclass(frozen=True, slots=True)
class Order:
    id: str
    actor: str
    given_at: float
    spared_session_id: str | None
    done_up_to: str
    held_until: float

    @property
    def percent_done(self) -> int:
        return int(100 * overview.share_before(self.done_up_to))

    def covers(self) -> Condition:
        """Not those who have signed in again since, by any node's clock."""
        session = sessions.table.c
        return (session.created_at <= self.given_at + MAX_SKEW) & (
            session.id != (self.spared_session_id or "")
        )


def add(connection: sa.Connection, order: Order) -> None:
    connection.execute(table.insert(), asdict(order))


def unfinished(connection: sa.Connection) -> list[Order]:
    return [Order(*row) for row in connection.execute(table.select())]


def hold(connection: sa.Connection, order_id: str, until: float, *conditions: Condition) -> Order | None:
    """Locks it for the transaction. None once it has been carried out."""
    statement = table.update().where(table.c.id == order_id, *conditions).values(held_until=until)
    rows = connection.execute(statement.returning(table)).all()
    return Order(*rows[0]) if rows else None


def advance(connection: sa.Connection, order_id: str, done_up_to: str) -> None:
    connection.execute(table.update().where(table.c.id == order_id).values(done_up_to=done_up_to))


def remove(connection: sa.Connection, order_id: str) -> None:
    connection.execute(table.delete().where(table.c.id == order_id))


BATCH = 1000
# As many as a request can wait for.
BATCHES_IN_A_TURN = 10
HOLD_SECONDS = 15


def give_order(tx: Transaction, actor: str, spared_session_id: str | None) -> Order:
    order = Order(ids.new_id(), actor, tx.now, spared_session_id, "", tx.now + HOLD_SECONDS)
    add(tx.connection, order)
    tx.end_unfinished(Cause.SIGNED_OUT_BY_OPERATOR, None)
    tx.record(EventKind.EVERYONE_SIGNED_OUT, None)
    return order


def carry_out(services: Services, order: Order) -> Iterator[int]:
    """Yields how many each batch ended."""
    is_finished = False
    while not is_finished:
        with begin(services, Client(), actor=order.actor) as tx:
            ended, is_finished = _next_batch(tx, order.id)
        yield ended
        if not is_finished:
            services.database.let_others_write()


def take_a_turn(services: Services, order: Order) -> None:
    """Do a few batches, and leave the rest to the background jobs, if there are any."""
    turn = BATCHES_IN_A_TURN if services.settings.background_jobs else None
    for _ in islice(carry_out(services, order), turn):
        pass
    with services.database.write() as connection:
        hold(connection, order.id, until=0)


def under_way(services: Services) -> list[Order]:
    with services.database.read() as connection:
        return unfinished(connection)


def resume_sign_outs(services: Services) -> None:
    """The background job: take up what was handed over, or left by a process that died."""
    for order in under_way(services):
        if order.held_until <= clock.now() and _claim(services, order):
            take_a_turn(services, order)


def _claim(services: Services, order: Order) -> bool:
    now = clock.now()
    with services.database.write() as connection:
        return bool(hold(connection, order.id, now + HOLD_SECONDS, table.c.held_until <= now))


def _next_batch(tx: Transaction, order_id: str) -> tuple[int, bool]:
    """How many it ended, and whether that was the last."""
    if not (order := hold(tx.connection, order_id, tx.now + HOLD_SECONDS)):
        return 0, True
    session = sessions.table.c
    batch = session.id > order.done_up_to
    last = tx.connection.scalar(
        sa.select(session.id).where(batch).order_by(session.id).offset(BATCH - 1).limit(1)
    )
    if last:
        batch &= session.id <= last
        advance(tx.connection, order.id, last)
    else:
        remove(tx.connection, order.id)
    batch &= order.covers()
    users.lock_all(tx.connection, sa.select(session.user_id).where(batch, session.ended_at.is_(None)))
    return tx.end_sessions(batch, EndReason.REVOKED_BY_ADMIN), last is None
