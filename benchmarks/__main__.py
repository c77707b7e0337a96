"""python -m benchmarks [scenario ...] [--quick] [--runs N] [--requests N]"""

import argparse
import signal
import sys

from benchmarks.harness.bench import fresh_bench
from benchmarks.harness.errors import BenchmarkError
from benchmarks.harness.machine import describe_machine
from benchmarks.harness.options import Options
from benchmarks.harness.report import as_ranges, progress
from benchmarks.scenarios import (
    app_tests,
    binding,
    flood,
    importing,
    memory,
    pages,
    peers,
    scale,
    sign_ins,
    start,
)

SCENARIOS = {
    "peers": peers.run,
    "pages": pages.run,
    "binding": binding.run,
    "start": start.run,
    "app-tests": app_tests.run,
    "flood": flood.run,
    "sign-ins": sign_ins.run,
    "scale": scale.run,
    "memory": memory.run,
    "import": importing.run,
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Measure authapp against its targets."
    )
    parser.add_argument(
        "scenarios", nargs="*", metavar="scenario", help=f"{', '.join(SCENARIOS)}; all by default"
    )
    parser.add_argument("--quick", action="store_true", help="only check that the scenarios run")
    parser.add_argument(
        "--runs", type=int, default=1, metavar="N", help="run each scenario N times, and report ranges"
    )
    parser.add_argument(
        "--requests",
        type=int,
        metavar="N",
        help=f"the length of `memory`; {memory.FULL_REQUESTS:,} by default",
    )
    arguments = parser.parse_args()
    if arguments.runs < 1:
        parser.error("--runs must be at least 1.")
    if arguments.requests is not None and arguments.requests < memory.QUICK_REQUESTS:
        parser.error(f"--requests must be at least {memory.QUICK_REQUESTS}.")
    if unknown := set(arguments.scenarios) - set(SCENARIOS):
        parser.error(f"no such scenario: {', '.join(sorted(unknown))}. Choose from {', '.join(SCENARIOS)}.")
    return arguments


def show(*blocks: str) -> None:
    print(*blocks, sep="\n\n", end="\n\n", flush=True)


def run_scenario(name: str, options: Options, runs: int) -> bool:
    """False if it failed. A missed target is a result, not a failure."""
    reports: list[str] = []
    failure: list[str] = []
    try:
        while len(reports) < runs:
            progress(f"{name}, run {len(reports) + 1} of {runs}")
            with fresh_bench() as bench:
                reports.append("\n\n".join(SCENARIOS[name](bench, options)))
    except BenchmarkError as error:
        failure = ["**Failed.**", f"```\n{error}\n```"]
    show(f"## {name}" + (f", {len(reports)} runs" if runs > 1 else ""), as_ranges(reports), *failure)
    return not failure


def main() -> int:
    arguments = parse_arguments()
    # The servers are in sessions of their own, so only unwinding the stack stops them.
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    try:
        show("# Benchmarks", describe_machine())
        if arguments.quick:
            show("A quick run: it is too short and too small for its figures to mean anything.")
        options = Options(arguments.quick, arguments.requests)
        outcomes = [run_scenario(name, options, arguments.runs) for name in arguments.scenarios or SCENARIOS]
    except BenchmarkError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Interrupted; the servers are stopped.")
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
