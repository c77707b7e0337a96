"""Refresh and verify, beside the peers and the floors."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks.harness.accounts import new_access_tokens, new_chains
from benchmarks.harness.bench import Bench
from benchmarks.harness.clients import CONNECTIONS, Client, bearer_request, refreshers, repeaters
from benchmarks.harness.product import Installation
from benchmarks.harness.report import (
    TARGET_COLUMNS,
    Row,
    milliseconds,
    percentile,
    progress,
    ratio_row,
    table,
)
from benchmarks.harness.rounds import Contender, Schedule, run_rounds
from benchmarks.harness.web_server import WORKERS, WebServer
from benchmarks.peers.contenders import Peers

FULL, QUICK = Schedule(rounds=11, seconds=0.8), Schedule(rounds=1, seconds=0.3)
# A session may burst to 300 refreshes, so these last a contender with limits on up to 17,000 a second.
FULL_SESSIONS, QUICK_SESSIONS = 64 * CONNECTIONS, 4 * CONNECTIONS
SIGNATURE_CACHE_ENTRIES = 2048
# So few that the cache has them all again within a round's first moments.
REUSED_TOKENS = 8 * CONNECTIONS
# Each worker meets half as many again as it can remember, in a cycle, so its cache never hits.
DISTINCT_TOKENS = SIGNATURE_CACHE_ENTRIES * WORKERS * 3 // 2


@dataclass(frozen=True)
class Comparison:
    """The product's ways of doing one job, and what they are held against."""

    work: str
    judged: list[Contender]
    only_reported: list[Contender]
    # Each rival's set-ups, of which the fastest counts, and the least ratio to reach.
    rivals: list[tuple[list[Contender], float]]

    @property
    def contenders(self) -> list[Contender]:
        return [*self.judged, *self.only_reported, *(each for setups, _ in self.rivals for each in setups)]


@dataclass(frozen=True)
class ProductServers:
    limits_off: WebServer
    limits_on: WebServer
    defaults: WebServer
    sqlite: WebServer


def run(bench: Bench, quick: bool) -> list[str]:
    sessions = QUICK_SESSIONS if quick else FULL_SESSIONS
    progress("starting the product and its peers")
    product = Installation.on_postgres(bench, "product")
    servers = _start_servers(product, Installation.on_sqlite(bench, "sqlite"))
    peers = Peers(bench, product.worker_options())
    update_floor, empty_floor = peers.floors(sessions)
    comparisons = [
        _refresh(peers, servers, sessions, update_floor),
        _verify(peers, servers, sessions, empty_floor),
    ]
    for comparison in comparisons:
        progress(comparison.work)
        run_rounds(comparison.contenders, QUICK if quick else FULL)
    return [text for comparison in comparisons for text in (_rates(comparison), _ratios(comparison))]


def _start_servers(product: Installation, on_sqlite: Installation) -> ProductServers:
    return ProductServers(
        limits_off=product.serve(),
        limits_on=product.serve(RATE_LIMITS="on"),
        defaults=product.serve(RATE_LIMITS="on", ACCESS_LOG="on"),
        sqlite=on_sqlite.serve(),
    )


def _refresh(peers: Peers, servers: ProductServers, sessions: int, floor: Contender) -> Comparison:
    def signed_in(server: WebServer, transport: str) -> list[Client]:
        return refreshers(new_chains(server, sessions, transport))

    # With limits off no budget is spent, so the rows with limits off and on can share their sessions.
    clients = {transport: signed_in(servers.limits_off, transport) for transport in ("cookie", "body")}
    judged = [
        Contender(f"authapp, {transport}, limits {limits}", server, clients[transport])
        for transport in clients
        for limits, server in (("off", servers.limits_off), ("on", servers.limits_on))
    ]
    logged = signed_in(servers.limits_off, "cookie")
    only_reported = [
        Contender("authapp, cookie, limits and access log on (defaults)", servers.defaults, logged),
        *(
            Contender(f"authapp on SQLite, {transport}", servers.sqlite, signed_in(servers.sqlite, transport))
            for transport in clients
        ),
    ]
    rivals = [
        (peers.allauth(sessions), 3),
        (peers.simplejwt(sessions), 5),
        ([floor], 0.75),
    ]
    return Comparison("refresh", judged, only_reported, rivals)


def _verify(peers: Peers, servers: ProductServers, sessions: int, floor: Contender) -> Comparison:
    def reused_and_distinct(server: WebServer) -> tuple[list[Client], list[Client]]:
        chains = new_chains(server, sessions, "body")
        tokens = new_access_tokens(server, chains, REUSED_TOKENS + DISTINCT_TOKENS)
        requests = [bearer_request("/auth/verify", token) for token in tokens]
        return repeaters(requests[:REUSED_TOKENS]), repeaters(requests[REUSED_TOKENS:])

    reused, distinct = reused_and_distinct(servers.limits_off)
    reused_on_sqlite, distinct_on_sqlite = reused_and_distinct(servers.sqlite)
    judged = [
        Contender("authapp, tokens reused", servers.limits_off, reused),
        Contender("authapp, tokens never cached", servers.limits_off, distinct),
    ]
    only_reported = [
        Contender("authapp, tokens reused, access log on (defaults)", servers.defaults, reused),
        Contender("authapp on SQLite without Redis, tokens reused", servers.sqlite, reused_on_sqlite),
        Contender("authapp on SQLite without Redis, tokens never cached", servers.sqlite, distinct_on_sqlite),
    ]
    rivals = [(peers.jwt_extended(REUSED_TOKENS), 1.25), ([floor], 0.65)]
    return Comparison("verify", judged, only_reported, rivals)


def _rates(comparison: Comparison) -> str:
    columns = (comparison.work, "requests/s", "slowest to fastest round", "p50", "p99", "generator's CPU")
    return table(columns, map(_rate_row, comparison.contenders))


def _rate_row(contender: Contender) -> Row:
    rates = [each.rate for each in contender.rounds]
    latencies = [
        value for each in contender.rounds for values in each.latencies_by_client for value in values
    ]
    generator_share = statistics.median(
        each.generator_cpu_seconds / each.seconds for each in contender.rounds
    )
    return (
        contender.name,
        f"{contender.rate:,.0f}",
        f"{min(rates):,.0f} to {max(rates):,.0f}",
        milliseconds(percentile(latencies, 50)),
        milliseconds(percentile(latencies, 99)),
        f"{generator_share:.0%} of a core",
    )


def _ratios(comparison: Comparison) -> str:
    rivals = [(_fastest(setups), least) for setups, least in comparison.rivals]
    rows = [
        ratio_row(f"{comparison.work}: {ours.name} / {rival.name}", ours.rate / rival.rate, least)
        for rival, least in rivals
        for ours in comparison.judged
    ]
    return table(TARGET_COLUMNS, rows)


def _fastest(setups: Sequence[Contender]) -> Contender:
    return max(setups, key=lambda setup: setup.rate)
