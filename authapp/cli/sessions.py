"""`authapp sessions`: list sessions, and sign them out."""

from typing import Any

import click

from authapp.cli.installation import OPERATOR, open_services
from authapp.cli.output import confirm, counted, json_option, print_records, say, total_with_progress
from authapp.domain.sessions import EndReason, Session
from authapp.flows.core import Services
from authapp.flows.operator import administer, lookup, secret_keys
from authapp.infra import clock

_COLUMNS = ("id", "email", "device_name", "ip", "last_used_at")


@click.group()
def sessions() -> None:
    """List sessions, and sign them out."""


@sessions.command("list")
@click.argument("email", metavar="[USER]", required=False)
@click.option("--all", "ended_too", is_flag=True, help="Also those that have ended, with the reason.")
@json_option
def list_sessions(email: str | None, ended_too: bool, in_json: bool) -> None:
    """List one user's live sessions, or everyone's."""
    services = open_services()
    user = None if email is None else administer.user_named(services, email)
    records = (_record(services, *each) for each in lookup.all_sessions(services, user, ended_too=ended_too))
    print_records(records, (*_COLUMNS, "end_reason") if ended_too else _COLUMNS, in_json=in_json)


@sessions.command()
@click.argument("target", metavar="[USER|SESSION_ID]", required=False)
@click.option("--everyone", is_flag=True, help="Sign every user out.")
@click.option("--yes", "-y", is_flag=True, help="With --everyone: do not ask first.")
def revoke(target: str | None, everyone: bool, yes: bool) -> None:
    """Sign out one session, one user or everyone.

    Their access tokens stop working at once.
    """
    if everyone == (target is not None):
        raise click.UsageError("Name a user or a session id, or else add --everyone.")
    services = open_services(any_secrets=everyone)
    if target is None:
        if not yes:
            confirm("Sign every user out of every device?")
        secret_keys.forget_token_secrets(services)
        ended = total_with_progress(administer.sign_out_everyone(services, OPERATOR), "Sessions ended")
    elif "@" in target or lookup.is_username(services, target):
        ended = administer.sign_out_user(services, OPERATOR, administer.user_named(services, target).id)
    else:
        ended = administer.sign_out_session(services, OPERATOR, target)
    say(f"Ended {counted(ended, 'session')}.")


def _record(services: Services, email: str, session: Session) -> dict[str, Any]:
    is_live = session.is_live(clock.now())
    return {
        "id": session.id,
        "user_id": session.user_id,
        "email": email,
        "device_name": session.device_name,
        "ip": session.ip,
        "location": services.geoip.locate(session.ip),
        "created_at": clock.rfc3339(session.created_at),
        "last_used_at": clock.rfc3339(session.last_used_at),
        "expires_at": clock.rfc3339(session.expires_at),
        "bound": services.binding.shows_as_bound(session),
        "ended_at": None if is_live else clock.rfc3339(session.ended_at or session.expires_at),
        "end_reason": None if is_live else session.end_reason or EndReason.EXPIRED.value,
    }
