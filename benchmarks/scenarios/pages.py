"""An app's own pages: behind `login_required` beside Flask-Login, and a public one beside the app alone."""

from collections.abc import Sequence

from benchmarks.harness.accounts import BROWSER, PASSWORD, new_email
from benchmarks.harness.bench import Bench
from benchmarks.harness.clients import CONNECTIONS, Client, Repeater, dealt, http_request
from benchmarks.harness.comparison import Comparison
from benchmarks.harness.errors import BenchmarkError
from benchmarks.harness.options import Options
from benchmarks.harness.report import progress
from benchmarks.harness.rounds import Contender, Schedule, run_rounds
from benchmarks.harness.web_server import WebServer
from benchmarks.peers.contenders import SYNC_WORKERS, Site

FULL, QUICK = Schedule(rounds=11, seconds=0.4), Schedule(rounds=1, seconds=0.3)
VISITORS = 8 * CONNECTIONS
NAME = "Ada"
LEAST_TO_FLASK_LOGIN = 2
LEAST_WITH_THE_APPS_USER = 0.8
# The same cost, as nearly as rounds can show it.
LEAST_TO_THE_APP_ALONE = 0.95


class Reader(Repeater):
    """Fails unless each page is the one that it asked for."""

    def __init__(self, requests: Sequence[bytes], expected: str) -> None:
        super().__init__(requests)
        self._expected = expected.encode()

    def take_reply(self, reply: bytes) -> None:
        if self._expected not in reply:
            raise BenchmarkError(f"A page lacks {self._expected!r}: {reply[:1000]!r}")


def run(bench: Bench, options: Options) -> list[str]:
    progress("starting the four apps")
    with_loader = Site.install(bench, "user_loader")
    with_loader.settings.update({f"AUTHAPP_{name}": value for name, value in with_loader.settings.items()})
    with_loader.seed(0)
    # Flask-SQLAlchemy costs every page something, and the app alone does not have it.
    mounted = Site(bench, "benchmarks.peers.mounted_site", with_loader.settings)
    flask_login, alone = Site.install(bench, "flask_login"), Site.install(bench, "host")
    theirs = [f"session={cookie}" for cookie in flask_login.seed(VISITORS, NAME)]
    comparisons = []
    for workers, worker_options in (("threaded workers", ()), ("sync workers", SYNC_WORKERS)):
        servers = [site.serve(worker_options) for site in (with_loader, mounted, flask_login, alone)]
        comparisons += _comparisons(workers, *servers, theirs, keep_alive=not worker_options)
    contenders = list(dict.fromkeys(each for comparison in comparisons for each in comparison.contenders))
    run_rounds(contenders, QUICK if options.quick else FULL)
    return [text for comparison in comparisons for text in (comparison.rates(), comparison.ratios())]


def _comparisons(
    workers: str,
    with_loader: WebServer,
    mounted: WebServer,
    flask_login: WebServer,
    alone: WebServer,
    theirs: list[str],
    *,
    keep_alive: bool,
) -> list[Comparison]:
    ours = [_signed_in(with_loader) for _ in range(VISITORS)]
    for cookie in ours:
        # The user loader makes each row at the first visit.
        with_loader.call("GET", "/member", None, {"Cookie": cookie}).accepted()
    member = Contender("authapp", with_loader, _readers("/member", ours, f"Hello, {NAME}"), keep_alive)
    private = Contender("authapp", with_loader, _readers("/private", ours, f"Hello, {NAME}"), keep_alive)
    rival = Contender("Flask-Login", flask_login, _readers("/private", theirs, f"Hello, {NAME}"), keep_alive)
    public = Contender("with authapp", mounted, _readers("/public", ours, "Welcome"), keep_alive)
    bare = Contender("without authapp", alone, _readers("/public", ours, "Welcome"), keep_alive)
    return [
        Comparison(f"a guarded page, {workers}", [private], [([rival], LEAST_TO_FLASK_LOGIN)]),
        Comparison(
            f"a page that reads the app's own user, {workers}",
            [member],
            [([rival], LEAST_WITH_THE_APPS_USER)],
        ),
        Comparison(f"a public page, {workers}", [public], [([bare], LEAST_TO_THE_APP_ALONE)]),
    ]


def _signed_in(server: WebServer) -> str:
    """The cookies that a browser then sends to the app's pages."""
    body = {"email": new_email(), "password": PASSWORD, "name": NAME}
    cookies = server.call("POST", "/auth/register", body, BROWSER).accepted().cookies()
    return "; ".join(f"{name}={value}" for name, value in cookies.items() if name != "refresh_token")


def _readers(path: str, cookies: Sequence[str], expected: str) -> list[Client]:
    requests = [http_request("GET", path, {"Cookie": cookie}) for cookie in cookies]
    return [Reader(share, expected) for share in dealt(requests)]
