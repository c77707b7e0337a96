"""Carry out an order to sign everyone out, in transactions short enough for other work to go on between them."""

from collections.abc import Iterator
from itertools import islice

import sqlalchemy as sa

from authapp.domain import ids, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.endings import Cause
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions import sign_out_orders as orders
from authapp.domain.sessions.model import EndReason
from authapp.domain.sessions.sign_out_orders import Order
from authapp.flows.services import Services
from authapp.flows.transaction import Transaction, begin
from authapp.infra import clock

BATCH = 1000
# As many as a request can wait for.
BATCHES_IN_A_TURN = 10
HOLD_SECONDS = 15


def give_order(tx: Transaction, actor: str, spared_session_id: str | None) -> Order:
    order = Order(ids.new_id(), actor, tx.now, spared_session_id, "", tx.now + HOLD_SECONDS)
    orders.add(tx.connection, order)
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
        orders.hold(connection, order.id, until=0)


def under_way(services: Services) -> list[Order]:
    with services.database.read() as connection:
        return orders.unfinished(connection)


def resume_sign_outs(services: Services) -> None:
    """The background job: take up what was handed over, or left by a process that died."""
    for order in under_way(services):
        if order.held_until <= clock.now() and _claim(services, order):
            take_a_turn(services, order)


def _claim(services: Services, order: Order) -> bool:
    now = clock.now()
    with services.database.write() as connection:
        return bool(orders.hold(connection, order.id, now + HOLD_SECONDS, orders.table.c.held_until <= now))


def _next_batch(tx: Transaction, order_id: str) -> tuple[int, bool]:
    """How many it ended, and whether that was the last."""
    if not (order := orders.hold(tx.connection, order_id, tx.now + HOLD_SECONDS)):
        return 0, True
    session = sessions.table.c
    batch = session.id > order.done_up_to
    last = tx.connection.scalar(
        sa.select(session.id).where(batch).order_by(session.id).offset(BATCH - 1).limit(1)
    )
    if last:
        batch &= session.id <= last
        orders.advance(tx.connection, order.id, last)
    else:
        orders.remove(tx.connection, order.id)
    batch &= order.covers()
    users.lock_all(tx.connection, sa.select(session.user_id).where(batch, session.ended_at.is_(None)))
    return tx.end_sessions(batch, EndReason.REVOKED_BY_ADMIN), last is None
