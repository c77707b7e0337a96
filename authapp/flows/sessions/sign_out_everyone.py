"""Sign everyone out, in transactions short enough for other work to go on between them.

The order has a row until it is carried out, so that it outlives the process in which it began.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import islice

import sqlalchemy as sa

from authapp.domain import ids, sessions, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.endings import Cause
from authapp.domain.sessions import EndReason
from authapp.flows.core import Services, Transaction, begin
from authapp.infra import clock
from authapp.infra.clock import MAX_SKEW
from authapp.infra.database.connections import Condition, Moment, metadata

BATCH = 1000
# As many as a request can wait for.
BATCHES_IN_A_TURN = 10
HOLD_SECONDS = 15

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
    """An order to sign everyone out, and how far it has got."""

    id: str
    actor: str
    given_at: float
    spared_session_id: str | None
    done_up_to: str
    held_until: float

    @property
    def percent_done(self) -> int:
        return int(100 * ids.share_before(self.done_up_to))


def give_order(tx: Transaction, actor: str, spared_session_id: str | None) -> Order:
    """Store the order, and end at once what is not a session, such as waiting sign-ins."""
    order = Order(ids.new_id(), actor, tx.now, spared_session_id, "", tx.now + HOLD_SECONDS)
    tx.connection.execute(table.insert(), asdict(order))
    tx.end_unfinished(Cause.SIGNED_OUT_BY_OPERATOR, None)
    tx.record(EventKind.EVERYONE_SIGNED_OUT, None)
    return order


def carry_out(services: Services, order: Order) -> Iterator[int]:
    """End the sessions batch by batch, and yield how many each batch ended."""
    while True:
        with begin(services, Client(), actor=order.actor) as tx:
            ended, is_finished = _next_batch(tx, order.id)
        yield ended
        if is_finished:
            return
        services.database.let_others_write()


def take_a_turn(services: Services, order: Order) -> None:
    """Do a few batches, and leave the rest to the background jobs. Without those, do them all."""
    turn = BATCHES_IN_A_TURN if services.settings.background_jobs else None
    for _ in islice(carry_out(services, order), turn):
        pass
    with services.database.write() as connection:
        _hold(connection, order.id, until=0)


def under_way(services: Services) -> list[Order]:
    with services.database.read() as connection:
        return [Order(*row) for row in connection.execute(table.select())]


def resume_sign_outs(services: Services) -> None:
    """The background job: take up an order that was handed over, or left by a process that died."""
    for order in under_way(services):
        if order.held_until <= (now := clock.now()):
            with services.database.write() as connection:
                is_ours = _hold(connection, order.id, now + HOLD_SECONDS, table.c.held_until <= now)
            if is_ours:
                take_a_turn(services, order)


def _hold(connection: sa.Connection, order_id: str, until: float, *conditions: Condition) -> Order | None:
    """Lock an order's row, and keep other processes off it until then. None once it has been carried out."""
    statement = table.update().where(table.c.id == order_id, *conditions).values(held_until=until)
    rows = connection.execute(statement.returning(table)).all()
    return Order(*rows[0]) if rows else None


def _next_batch(tx: Transaction, order_id: str) -> tuple[int, bool]:
    """End the next batch of sessions. Returns how many that was, and whether it was the last."""
    if not (order := _hold(tx.connection, order_id, tx.now + HOLD_SECONDS)):
        return 0, True
    session, this_order = sessions.table.c, table.c.id == order.id
    batch = session.id > order.done_up_to
    in_order = sa.select(session.id).where(batch).order_by(session.id)
    if last := tx.connection.scalar(in_order.offset(BATCH - 1).limit(1)):
        batch &= session.id <= last
        tx.connection.execute(table.update().where(this_order).values(done_up_to=last))
    else:
        tx.connection.execute(table.delete().where(this_order))
    # Not those who have signed in again since, by any node's clock.
    batch &= session.created_at <= order.given_at + MAX_SKEW
    batch &= session.id != (order.spared_session_id or "")
    users.lock_all(tx.connection, sa.select(session.user_id).where(batch, session.ended_at.is_(None)))
    return tx.end_sessions(batch, EndReason.REVOKED_BY_ADMIN), last is None
