"""How the public functions reach the installation, and read a duration."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from flask import has_request_context

from authapp.flows.operator.secret_keys import Process
from authapp.flows.services import Services
from authapp.infra.database.connections import OUTAGES
from authapp.settings import parsers
from authapp.web.context import Site, site
from authapp.web.middleware.errors import as_refusal

Duration = timedelta | int | str


def mounted_site() -> Site:
    try:
        return site()
    except KeyError:
        raise RuntimeError("This app has no authapp. Call authapp.mount(app) first.") from None


@contextmanager
def ready_services() -> Iterator[Services]:
    """Our outages leave as a Refusal, so that the host never takes one for a fault of its own database."""
    current = mounted_site()
    try:
        if has_request_context():
            current.runtime.start()
        else:
            # A script, or a server that has yet to fork, must not start the background jobs.
            current.runtime.prepare_database(Process.SCRIPT)
        yield current.services
    except OUTAGES as error:
        raise as_refusal(error) from error


def seconds_in(duration: Duration, name: str) -> int:
    if isinstance(duration, timedelta):
        duration = int(duration.total_seconds())
    try:
        return parsers.positive_duration(str(duration))
    except ValueError as error:
        raise ValueError(f"{name} {error}.") from None
