"""Refresh and verify, beside the peers and the floors."""

import json
from dataclasses import dataclass, replace

import sqlalchemy as sa

from benchmarks.harness.accounts import ACCESS_TOKEN, new_chains, new_tokens
from benchmarks.harness.bench import Bench
from benchmarks.harness.clients import CONNECTIONS, Chain, Client, bearer_request, refreshers, repeaters
from benchmarks.harness.comparison import Comparison
from benchmarks.harness.options import Options
from benchmarks.harness.product import Installation
from benchmarks.harness.report import progress
from benchmarks.harness.rounds import Contender, Schedule, run_rounds
from benchmarks.harness.stand_ins import receiving_webhooks
from benchmarks.harness.web_server import WORKERS, WebServer
from benchmarks.peers.contenders import Peers

FULL, QUICK = Schedule(rounds=21, seconds=0.5), Schedule(rounds=1, seconds=0.3)
# A session's row keeps a stamp for each recent refresh, so with fewer the rows would be far longer than real ones.
FULL_SESSIONS, QUICK_SESSIONS = 128 * CONNECTIONS, 4 * CONNECTIONS
SIGNATURE_CACHE_ENTRIES = 2048
# So few that the cache has them all again within a round's first moments.
REUSED_TOKENS = 8 * CONNECTIONS
# Each worker meets half as many again as it can remember, in a cycle, so its cache never hits.
DISTINCT_TOKENS = SIGNATURE_CACHE_ENTRIES * WORKERS * 3 // 2
CLAIMS = {"tenant": "acme", "plan": "business", "features": ["exports", "audit"]}


@dataclass(frozen=True)
class Product:
    """A server to measure, and one on the same database with limits off, to sign in and to make tokens."""

    server: WebServer
    unlimited: WebServer
    sessions: int

    def chains(self, transport: str) -> list[Chain]:
        return new_chains(self.unlimited, self.sessions, transport)

    def verifiers(self, chains: list[Chain], tokens: int) -> list[Client]:
        made = new_tokens(self.unlimited, chains, tokens, ACCESS_TOKEN)
        return repeaters([bearer_request("/auth/verify", token) for token in made])


def run(bench: Bench, options: Options) -> list[str]:
    progress("starting the product and its peers")
    comparisons = _comparisons(bench, QUICK_SESSIONS if options.quick else FULL_SESSIONS)
    for comparison in comparisons:
        progress(comparison.work)
        run_rounds(comparison.contenders, QUICK if options.quick else FULL)
    return [text for comparison in comparisons for text in (comparison.rates(), comparison.ratios())]


def _comparisons(bench: Bench, sessions: int) -> list[Comparison]:
    (refresh, verify), peers = _ours(bench, sessions), Peers(bench)
    update_floor, empty_floor = peers.floors(sessions)
    refresh.rivals.extend(
        [
            ([update_floor], 0.85),
            (peers.allauth(sessions), 5.5),
            (peers.simplejwt(sessions), 7.1),
            (peers.flask_security(sessions), 4.2),
        ]
    )
    verify.rivals.extend([([empty_floor], 0.8), (peers.jwt_extended(REUSED_TOKENS), 2.1)])
    return [refresh, verify]


def _ours(bench: Bench, sessions: int) -> tuple[Comparison, Comparison]:
    installation = Installation.on_postgres(bench, "product")
    unlimited = installation.serve()
    plain = Product(installation.serve(RATE_LIMITS="on"), unlimited, sessions)
    logging = installation.serve(RATE_LIMITS="on", ACCESS_LOG="on")
    extended, claimed = _with_claims_and_webhooks(bench, sessions)
    sqlite_server = Installation.on_sqlite(bench, "sqlite").serve()
    sqlite = Product(sqlite_server, sqlite_server, sessions)
    in_body, on_sqlite, logged = plain.chains("body"), sqlite.chains("cookie"), plain.chains("cookie")
    refresh = Comparison(
        "refresh",
        judged=[
            Contender("authapp, cookie", plain.server, refreshers(plain.chains("cookie"))),
            Contender("authapp, body", plain.server, refreshers(in_body)),
            Contender("authapp, cookie, claims and webhooks", extended.server, refreshers(claimed)),
        ],
        only_reported=[
            Contender("authapp, cookie, access log on (the defaults)", logging, refreshers(logged)),
            Contender("authapp on SQLite, cookie, limits off", sqlite.server, refreshers(on_sqlite)),
        ],
        rivals=[],
    )
    reused = plain.verifiers(in_body, REUSED_TOKENS)
    verify = Comparison(
        "verify",
        judged=[
            Contender("authapp", plain.server, reused),
            Contender(
                "authapp, claims and webhooks", extended.server, extended.verifiers(claimed, REUSED_TOKENS)
            ),
        ],
        only_reported=[
            Contender("authapp, access log on (the defaults)", logging, reused),
            Contender("authapp, every token new", plain.server, plain.verifiers(in_body, DISTINCT_TOKENS)),
            Contender(
                "authapp on SQLite without Redis", sqlite.server, sqlite.verifiers(on_sqlite, REUSED_TOKENS)
            ),
        ],
        rivals=[],
    )
    return refresh, verify


def _with_claims_and_webhooks(bench: Bench, sessions: int) -> tuple[Product, list[Chain]]:
    installation = Installation.on_postgres(bench, "extended")
    webhooks = bench.cleanup.enter_context(receiving_webhooks())
    installation = replace(installation, settings={**installation.settings, **webhooks})
    unlimited = installation.serve()
    product = Product(installation.serve(RATE_LIMITS="on"), unlimited, sessions)
    chains = product.chains("cookie")
    with bench.postgres.connect("extended") as database:
        database.execute(sa.text("UPDATE users SET claims = :claims"), {"claims": json.dumps(CLAIMS)})
    return product, chains
