"""One test of an app's own suite, beside Flask-Security: make the app, sign a client in, and get a guarded page."""

import math
import statistics
import sys

from benchmarks.harness.bench import Bench
from benchmarks.harness.options import Options
from benchmarks.harness.processes import output_of
from benchmarks.harness.report import TARGET_COLUMNS, milliseconds, progress, table, target_row

# Rounds, and the tests in each.
FULL, QUICK = (5, 50), (1, 2)
MOST_TO_FLASK_SECURITY = 5
LIBRARIES = ("authapp", "Flask-Security")
DATABASES = {"memory": "SQLite in memory", "file": "a new SQLite file"}


def run(bench: Bench, options: Options) -> list[str]:
    rounds, tests = QUICK if options.quick else FULL
    times, ratios = [], []
    for database, place in DATABASES.items():
        progress(f"tests on {place}")
        turns = [[_seconds(bench, library, database, tests) for library in LIBRARIES] for _ in range(rounds)]
        ours, theirs = (_medians(each) for each in zip(*turns, strict=True))
        for library, seconds in zip(LIBRARIES, (ours, theirs), strict=True):
            times.append((f"{library}, {place}", *map(milliseconds, seconds)))
        # Rounded up, or a narrow miss would print as the target itself.
        ratio = math.ceil(ours[0] / theirs[0] * 100) / 100
        work, target = f"a test on {place}: authapp / Flask-Security", f"at most {MOST_TO_FLASK_SECURITY}x"
        ratios.append(target_row(work, f"{ratio:.2f}x", target, ratio <= MOST_TO_FLASK_SECURITY))
    return [table(("a test", "time", "CPU time"), times), table(TARGET_COLUMNS, ratios)]


def _seconds(bench: Bench, library: str, database: str, tests: int) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.peers.app_factories", library.lower(), database, str(tests)]
    return [
        float(each) for each in output_of(command, {"TMPDIR": str(bench.folder)}, cwd=bench.folder).split()
    ]


def _medians(rounds: tuple[list[float], ...]) -> list[float]:
    return [statistics.median(each) for each in zip(*rounds, strict=True)]
