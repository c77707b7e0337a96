"""`authapp check`."""

import errno
import ipaddress
import socket
import sys
from collections.abc import Iterator
from dataclasses import asdict

import click

from authapp.cli.exits import Exit
from authapp.cli.installation import open_site
from authapp.cli.output import json_option, print_records
from authapp.errors import SettingsError
from authapp.flows.operator.check import Finding, check_installation
from authapp.settings import Settings, load_settings


@click.command()
@json_option
def check(in_json: bool) -> None:
    """Test the settings, database, Redis and SMTP.

    It also looks for migrations that are due and for keys that are missing, and says what to fix. The exit code
    is 1 if anything failed; a warning leaves it 0.
    """
    findings = list(_findings())
    print_records(map(asdict, findings), ("part", "status", "message"), in_json=in_json)
    if any(finding.status == "failed" for finding in findings):
        sys.exit(Exit.FAILED)


def _findings() -> Iterator[Finding]:
    try:
        # As `serve` reads them, since a command puts a LOG_LEVEL of its own in place of the one that is set.
        yield from _listening(load_settings())
        yield from check_installation(open_site().services)
    except SettingsError as error:
        yield from (Finding("settings", "failed", problem) for problem in str(error).split("\n"))


def _listening(settings: Settings) -> Iterator[Finding]:
    """Try HOST and PORT. It only warns, because another server or machine may be the one that listens."""
    try:
        family = socket.AF_INET6 if ipaddress.ip_address(settings.host).version == 6 else socket.AF_INET
    except ValueError:
        return
    try:
        with socket.socket(family) as probe:
            # With this, and without listening, it keeps no server from starting meanwhile.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((settings.host, settings.port))
    except OSError as error:
        # A port that is in use is most likely ours.
        if error.errno != errno.EADDRINUSE:
            problem = (
                f"`authapp serve` cannot listen on {settings.host}, port {settings.port}: {error.strerror}."
            )
            yield Finding("settings", "warning", f"{problem} Check HOST and PORT.")
