"""Whether the workers' memory, or the database's rows, grow with use."""

import itertools
import time
from collections.abc import Sequence

import psutil
import sqlalchemy as sa

from benchmarks.harness.accounts import (
    ACCESS_TOKEN,
    BROWSER,
    PAGE_TOKEN,
    new_chains,
    new_email,
    page_request,
    register,
)
from benchmarks.harness.bench import Bench
from benchmarks.harness.clients import (
    CONNECTIONS,
    Chain,
    Refresher,
    bearer_request,
    dealt,
    find,
    http_request,
    repeaters,
)
from benchmarks.harness.errors import BenchmarkError
from benchmarks.harness.load import apply_load
from benchmarks.harness.options import Options
from benchmarks.harness.product import Installation
from benchmarks.harness.report import TARGET_COLUMNS, Row, progress, table, target_row
from benchmarks.harness.stand_ins import PROVIDER, offering_a_provider
from benchmarks.harness.web_server import WebServer
from benchmarks.scenarios.sign_ins import PasskeyUser

DATABASE = "memory"
FULL_REQUESTS, QUICK_REQUESTS = 200_000, 4_000
FULL_SESSIONS, QUICK_SESSIONS = 64 * CONNECTIONS, 4 * CONNECTIONS
STAGES = 10
# The gate takes a page token, so that both caches of tokens are full after the first stage.
VISIT = ("refresh", "verify", "verify", "gate") * 8 + ("devices page",)
PAGES = ("security", "activity", "admin", "admin/users", "admin/events")
MEGABYTE = 10**6
MOST_MEGABYTES = 140
MOST_GROWTH_MEGABYTES = 2
MAIL_SECONDS = 60


class Visitor:
    """Uses each new access token as an application would, so the workers keep meeting new ones."""

    def __init__(self, chains: Sequence[Chain]) -> None:
        self._refresher = Refresher(chains)
        self._steps = itertools.cycle(VISIT)
        self._step = self._access_token = self._page_token = ""

    def next_request(self) -> bytes:
        self._step = next(self._steps)
        if self._step == "refresh":
            return self._refresher.next_request()
        if self._step == "verify":
            return bearer_request("/auth/verify", self._access_token)
        return page_request("/auth/gate" if self._step == "gate" else "/account/sessions", self._page_token)

    def take_reply(self, reply: bytes) -> None:
        if self._step == "refresh":
            self._refresher.take_reply(reply)
            self._access_token = find(ACCESS_TOKEN, reply).decode()
            self._page_token = find(PAGE_TOKEN, reply).decode()


def run(bench: Bench, options: Options) -> list[str]:
    stage_requests = (options.requests or (QUICK_REQUESTS if options.quick else FULL_REQUESTS)) // STAGES
    installation = Installation.on_postgres(bench, DATABASE)
    provider = bench.cleanup.enter_context(offering_a_provider())
    server = installation.serve(RATE_LIMITS="on", ACCESS_LOG="on", **provider)
    # Held throughout: a worker that was replaced would look flat, and reading a dead one fails instead.
    workers = server.workers()
    chains = new_chains(server, QUICK_SESSIONS if options.quick else FULL_SESSIONS, "cookie")
    visitors = [Visitor(share) for share in dealt(chains)]
    database = bench.cleanup.enter_context(bench.postgres.connect(DATABASE))
    _use_what_loads_late(server, database)
    _wait_for_mail(database)
    rows_before = _row_counts(database)

    samples, threads = {0: _megabytes(workers)}, {0: _threads(workers)}
    for done in range(stage_requests, stage_requests * STAGES + 1, stage_requests):
        apply_load(server, visitors, requests=stage_requests)
        samples[done], threads[done] = _megabytes(workers), _threads(workers)
        progress(f"{done:,} requests")

    rows_after = _row_counts(database)
    return [
        table(
            ("requests", *(f"RSS of worker {number}" for number, _ in enumerate(workers, 1)), "threads"),
            [
                (f"{done:,}", *(f"{size:.1f} MB" for size in sizes), threads[done])
                for done, sizes in samples.items()
            ],
        ),
        table(
            ("table", "rows before", "rows after"),
            [(name, f"{rows_before[name]:,}", f"{after:,}") for name, after in rows_after.items()],
        ),
        table(
            TARGET_COLUMNS, [*_memory_targets(samples), _storage_target(database, rows_before, rows_after)]
        ),
    ]


def _use_what_loads_late(server: WebServer, database: sa.Connection) -> None:
    """On every worker: passkeys, a provider, and the pages that the load leaves out."""
    apply_load(server, [PasskeyUser(server) for _ in range(CONNECTIONS)], requests=4 * CONNECTIONS)
    admin = register(server, new_email())
    admin_id, page_token = admin.json()["user"]["id"], admin.cookies()["access_token"]
    database.execute(sa.text("UPDATE users SET roles = 'admin' WHERE id = :id"), {"id": admin_id})
    requests = [
        http_request("POST", f"/account/providers/{PROVIDER}", BROWSER),
        http_request("GET", "/account/login"),
        *(page_request(f"/account/{page}", page_token) for page in (*PAGES, f"admin/users/{admin_id}")),
    ]
    for request in requests:
        apply_load(server, repeaters([request] * CONNECTIONS), requests=CONNECTIONS)


def _megabytes(workers: Sequence[psutil.Process]) -> list[float]:
    return [worker.memory_info().rss / MEGABYTE for worker in workers]


def _threads(workers: Sequence[psutil.Process]) -> str:
    return " and ".join(str(worker.num_threads()) for worker in workers)


def _row_counts(database: sa.Connection) -> dict[str, int]:
    names = sorted(sa.inspect(database).get_table_names())
    count = sa.select(sa.func.count())
    return {name: database.execute(count.select_from(sa.table(name))).scalar_one() for name in names}


def _wait_for_mail(database: sa.Connection) -> None:
    """Rows leaving the queue could hide rows that rotations add."""
    deadline = time.monotonic() + MAIL_SECONDS
    while _row_counts(database)["outbox"]:
        if time.monotonic() > deadline:
            raise BenchmarkError(f"The mail of the sign-ins was still queued after {MAIL_SECONDS} seconds.")
        time.sleep(0.2)


def _memory_targets(samples: dict[int, list[float]]) -> list[Row]:
    # The first stage fills the bounded caches and pools, which is not growth.
    _, warm, *_, last = samples
    peak = max(itertools.chain(*samples.values()))
    growth = max(after - before for before, after in zip(samples[warm], samples[last], strict=True))
    return [
        target_row(
            "largest RSS of a worker", f"{peak:.1f} MB", f"under {MOST_MEGABYTES} MB", peak < MOST_MEGABYTES
        ),
        target_row(
            f"largest growth from request {warm:,} to {last:,}",
            f"{growth:+.1f} MB",
            f"flat: under {MOST_GROWTH_MEGABYTES} MB",
            growth < MOST_GROWTH_MEGABYTES,
        ),
    ]


def _storage_target(database: sa.Connection, before: dict[str, int], after: dict[str, int]) -> Row:
    rotations = database.exec_driver_sql("SELECT sum(generation) FROM sessions").scalar_one()
    added = sum(max(0, after[name] - before[name]) for name in after)
    return target_row(f"rows added by {rotations:,} rotations", f"{added:,}", "none", added == 0)
