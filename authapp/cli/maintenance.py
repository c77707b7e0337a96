"""The commands that look after an installation: `authapp check`, `authapp cleanup` and `authapp stats`."""

import errno
import ipaddress
import json
import socket
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace

import click

from authapp.cli.check_templates import check_templates
from authapp.cli.host import host_app
from authapp.cli.installation import open_app, open_services
from authapp.cli.output import (
    Exit,
    json_option,
    parsed_by,
    print_records,
    print_table,
    say,
    with_progress,
)
from authapp.errors import SettingsError, full_names
from authapp.flows.jobs import clean_up
from authapp.flows.operator import overview
from authapp.flows.operator.check import Finding
from authapp.flows.operator.check.installation import check_installation
from authapp.settings import Settings, load_settings, parsers

_PERIODS = {"TODAY": 1, "7 DAYS": 7, f"{overview.DAYS_SHOWN} DAYS": overview.DAYS_SHOWN}
_EVENTS = {"sign_ins": "sign-ins", "failures": "failed sign-ins", "replays": "caught replays"}


@click.command()
@json_option
def check(in_json: bool) -> None:
    """Test the settings, database, Redis and SMTP.

    It also looks for migrations that are due and for keys that are missing, and says what to fix. The exit code
    is 1 if anything failed; a warning leaves it 0.
    """
    findings = [replace(each, message=full_names(each.message)) for each in _findings()]
    print_records(map(asdict, findings), ("part", "status", "message"), in_json=in_json)
    if any(finding.status == "failed" for finding in findings):
        sys.exit(Exit.FAILED)


def _findings() -> Iterator[Finding]:
    try:
        if not host_app():
            # As `serve` reads them, since a command puts a LOG_LEVEL of its own in place of the one that is set.
            yield from _listening(load_settings())
        app = open_app()
        yield from check_installation(app.extensions["authapp"].services)
        yield from check_templates(app, host_app())
    except SettingsError as error:
        yield from (Finding("settings", "failed", problem) for problem in str(error).split("\n"))


def _listening(settings: Settings) -> Iterator[Finding]:
    """Try to bind HOST and PORT. A failure only warns, because another server or machine may be the one to listen."""
    try:
        family = socket.AF_INET6 if ipaddress.ip_address(settings.host).version == 6 else socket.AF_INET
    except ValueError:
        return
    try:
        with socket.socket(family) as probe:
            # With this, and without listening, it keeps no server from starting meanwhile.
            # On Windows the option asks to share a port that is in use, which may be refused.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, sys.platform != "win32")
            probe.bind((settings.host, settings.port))
    except OSError as error:
        # A port that is in use is most likely ours.
        if error.errno != errno.EADDRINUSE:
            problem = f"`authapp serve` cannot listen on {settings.host}, port {settings.port}"
            yield Finding("settings", "warning", f"{problem}: {error.strerror}. Check HOST and PORT.")


def _duration_with_unit(text: str) -> int:
    seconds = parsers.duration(text)
    # Whoever types 30 means days, and 30 seconds would erase the whole log.
    if seconds and text.strip().isdigit():
        raise ValueError(f"add a unit, as in {seconds}d for days or {seconds}s for seconds")
    return seconds


@click.command()
@click.option("--dry-run", is_flag=True, help="Count, but change nothing.")
@click.option(
    "--retention",
    type=parsed_by(_duration_with_unit),
    metavar="DURATION",
    help="In place of RETENTION, such as 30d.",
)
@json_option
def cleanup(dry_run: bool, retention: int | None, in_json: bool) -> None:
    """Delete old sessions, events, links and counters.

    A running server does this by itself, at start-up and every CLEANUP_INTERVAL.
    """
    services, done = open_services(dry_run=dry_run), Counter[str]()
    run = clean_up.dry_run if dry_run else clean_up.clean_up
    batches = run(services, services.settings.retention if retention is None else retention)
    for name, count in with_progress(batches, "Rows", size=lambda batch: batch[1]):
        done[name] += count
    if in_json:
        say(json.dumps(done))
    else:
        say("Would clean up:" if dry_run else "Cleaned up:")
        _print_counts(done)


@click.command()
@json_option
def stats(in_json: bool) -> None:
    """Count users, sessions and recent sign-ins.

    The counts are exact, and days are in UTC. The JSON has each day by itself.
    """
    figures = asdict(overview.figures(open_services()))
    if in_json:
        say(json.dumps(figures, default=str))
        return
    days = figures.pop("days")
    _print_counts(figures)
    say("")
    rows = (
        (label, *(f"{sum(day[name] for day in days[-length:]):,}" for length in _PERIODS.values()))
        for name, label in _EVENTS.items()
    )
    print_table([("", *_PERIODS), *rows])


def _print_counts(counts: Mapping[str, int]) -> None:
    print_table((name.replace("_", " "), f"{count:,}") for name, count in counts.items())
