"""What a request reads does not grow with the ended sessions, revocations and events of its user or browser."""

from dataclasses import asdict

import pytest
import sqlalchemy as sa

from authapp.domain import audit, sessions
from authapp.domain.sessions import revocations
from tests.admin.scene import ADMIN, add_sessions, add_users, new_admin
from tests.support.site import MINUTE

HISTORY = 2000
# SQLite counts steps, of which it needs several to pass over a row, and PostgreSQL counts rows.
MOST_GROWTH = HISTORY // 4


def sign_out_and_in(ada, _admin):
    assert ada.call("POST", "/auth/logout").status_code < 300
    assert ada.page("/account/login").status_code == 200
    return ada.login()


def sign_out_others(ada, _admin):
    return ada.call("POST", "/auth/logout-all", {"keep_current": True})


def sign_in_with_two_marks(ada, _admin):
    ada.call("POST", "/auth/logout")
    ada.http.set_cookie("device_id", "x" * 43, path="/auth/login")
    answer = ada.login()
    ada.http.delete_cookie("device_id", path="/auth/login")
    return answer


REQUESTS = {
    "sign in": lambda ada, _: ada.login(),
    "refresh": lambda ada, _: ada.refresh(),
    "sign out and in": sign_out_and_in,
    "sign out others": sign_out_others,
    "sign in with two marks": sign_in_with_two_marks,
    "list sessions": lambda ada, _: ada.call("GET", "/auth/sessions"),
    "devices page": lambda ada, _: ada.page("/account/sessions"),
    "security page": lambda ada, _: ada.page("/account/security"),
    "activity page": lambda ada, _: ada.page("/account/activity"),
    "admin's page": lambda ada, admin: admin.page(f"{ADMIN}/users/{ada.user['id']}"),
    "admin's log": lambda ada, admin: admin.page(f"{ADMIN}/events?user={ada.user['email']}"),
}


def counter_of(site, plan_cache_mode):
    """Returns a function that says how much the database has read so far."""
    engine, steps = site.services.database.engine, []
    engine.dispose()
    if site.services.database.is_sqlite:
        sa.event.listen(
            engine, "connect", lambda new, _: new.set_progress_handler(lambda: steps.append(1), 1)
        )
        return lambda: len(steps)

    @sa.event.listens_for(engine, "connect")
    def prepare_everything(new, _):
        new.execute(f"SET plan_cache_mode = {plan_cache_mode}")
        new.prepare_threshold = 0

    def rows_read():
        # A connection reports only its own reading, and one at a time is all that these requests need.
        assert engine.pool.checkedin() <= 1
        site.sql("SELECT pg_stat_force_next_flush()")
        return site.sql(
            "SELECT (SELECT sum(seq_tup_read) FROM pg_stat_user_tables WHERE relname = ANY(:tables))"
            " + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relname = ANY(:tables))",
            tables=["sessions", "revocations", "events"],
        )[0][0]

    return rows_read


def add_crowd(site):
    """Other people's rows, without which reading a whole table would be the best plan."""
    add_sessions(site, add_users(site, 3000), 6000, ended_one_in=2)
    site.sql("UPDATE sessions SET device_digest = id, ended_at = ended_at - 3600 WHERE transport = 'body'")
    ended = "FROM sessions WHERE ended_at IS NOT NULL"
    site.sql(f"INSERT INTO revocations (session_id, expires_at) SELECT id, ended_at {ended}")
    site.sql(f"INSERT INTO events (kind, occurred_at, user_id) SELECT 'signed_in', ended_at, user_id {ended}")


def add_history(site, session_id, now):
    """The session's browser signed in once a second, until five minutes ago."""
    rows = {sessions.table: [], revocations.table: [], audit.table: []}
    with site.services.database.transaction() as connection:
        model = asdict(sessions.by_id(connection, session_id))
        for number in range(HISTORY):
            name, began = f"{number:032x}", now - 5 * MINUTE - number
            ended = {"id": name, "created_at": began, "ended_at": began + 1, "end_reason": "replaced"}
            rows[sessions.table].append(model | ended)
            rows[revocations.table].append({"session_id": name, "expires_at": began + 16 * MINUTE})
            for kind in ("signed_in", "session_ended"):
                rows[audit.table].append({"kind": kind, "occurred_at": began, "user_id": model["user_id"]})
        for table, values in rows.items():
            connection.execute(table.insert(), values)
    site.sync_blacklist()


@pytest.mark.parametrize(
    ("backend", "plan_cache_mode", "is_analyzed"),
    [
        ("sqlite", None, False),
        *(
            ("postgres", f"force_{plan}_plan", seen)
            for plan in ("generic", "custom")
            for seen in (True, False)
        ),
    ],
)
def test_no_request_reads_a_history(make_site, clock, plan_cache_mode, is_analyzed):
    """`is_analyzed` is whether PostgreSQL's statistics know of this history, or only of other people's."""
    site = make_site(RATE_LIMITS="off", DEVICE_BINDING="enforce", PUBLIC_URL="http://localhost")
    ada, admin = site.registered(), new_admin(site)
    add_crowd(site)
    if plan_cache_mode:
        site.sql("ANALYZE")
        for table in ("sessions", "revocations", "events"):
            site.sql(f"ALTER TABLE {table} SET (autovacuum_enabled = off)")
    read_so_far = counter_of(site, plan_cache_mode)

    def cost_of(request):
        clock.advance(1)
        before = read_so_far()
        assert request(ada, admin).status_code < 300
        return read_so_far() - before

    # So that the pages of events are full both times.
    for _ in range(50):
        cost_of(REQUESTS["sign in"])
    before = {name: cost_of(request) for name, request in REQUESTS.items()}
    add_history(site, ada.session_id, clock.now)
    if is_analyzed:
        site.sql("ANALYZE")
    after = {name: cost_of(request) for name, request in REQUESTS.items()}

    assert all(before.values())
    growth = {name: after[name] - before[name] for name in REQUESTS}
    assert {name: more for name, more in growth.items() if more > MOST_GROWTH} == {}
