"""No page reads or sorts a whole table, which is what keeps it as quick with many rows as with few."""

import re

import sqlalchemy as sa

from authapp.flows.operator import overview
from tests.admin.scene import ADMIN, ADMIN_EMAIL, add_events, add_sessions, add_users, page_of
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL


def plan_of(site, admin, path):
    engine, statements = site.services.database.engine, []

    def note(_connection, _cursor, statement, parameters, *_):
        statements.append((statement, parameters))

    sa.event.listen(engine, "before_cursor_execute", note)
    assert admin.page(path).status_code == 200
    sa.event.remove(engine, "before_cursor_execute", note)
    with engine.connect() as connection:
        plans = [
            connection.exec_driver_sql(f"EXPLAIN QUERY PLAN {sql}", given).all() for sql, given in statements
        ]
    return "\n".join(step.detail for plan in plans for step in plan)


@sqlite_only
def test_each_page_takes_the_index_meant_for_it(site, admin, ada, clock, monkeypatch):
    monkeypatch.setattr(overview, "SAMPLE_SIZE", 20)
    monkeypatch.setattr(overview, "EXACT_BELOW", 40)
    add_sessions(site, add_users(site, 100), 100)
    add_events(site, "signed_in", [clock.now] * 100)
    events = f"{ADMIN}/events?kind=signed_in&from=2020-01-01"

    for path, index in {
        ADMIN: "COVERING INDEX ix_events_kind_occurred_at",
        f"{ADMIN}/users?q=user": "(email>? AND email<?)",
        f"{ADMIN}/users?show=admins": "ix_users_with_roles",
        f"{ADMIN}/users?show=disabled": "ix_users_disabled",
        page_of(ada): "ix_events_user_id_occurred_at",
        f"{ADMIN}/events": "ix_events_occurred_at",
        events: "ix_events_kind_occurred_at",
        f"{events}&by={ADMIN_EMAIL}": "ix_events_actor_occurred_at",
        f"{events}&ip=127.0.0.1": "ix_events_ip_occurred_at",
        f"{events}&ip=127.0.0.1&user={EMAIL}": "ix_events_user_id_occurred_at",
    }.items():
        plan = plan_of(site, admin, path)
        assert index in plan, path
        assert not re.search(r"^SCAN (users|sessions|events)$", plan, re.MULTILINE), path
        # One user's sessions are few, and are sorted by a column that must not be indexed.
        assert "TEMP B-TREE" not in plan or path == page_of(ada), path
