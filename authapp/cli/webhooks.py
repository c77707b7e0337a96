"""`authapp webhooks`: see undelivered webhooks, and send them again."""

import json
from typing import Any

import click

from authapp.cli.installation import OPERATOR, open_services
from authapp.cli.output import confirm, counted, json_option, print_records, print_table, say
from authapp.domain.webhooks import Webhook
from authapp.flows.operator import webhooks as backlog
from authapp.infra import clock

_COLUMNS = ("id", "type", "queued_at", "state", "failure")


@click.group()
def webhooks() -> None:
    """See undelivered webhooks, and send them again."""


@webhooks.command()
@json_option
def status(in_json: bool) -> None:
    """Count what is undelivered, and say how the receiver is doing."""
    found = backlog.status(open_services())
    facts = {
        "undelivered": found.undelivered,
        "failed": found.failed,
        "set_aside": found.set_aside,
        "oldest_queued_at": _moment(found.oldest_queued_at),
        "last_accepted_at": _moment(found.receiver.accepted_at),
        "failing_since": _moment(found.receiver.failing_since),
        "failure": found.receiver.failure,
    }
    if in_json:
        say(json.dumps(facts))
    else:
        print_table((name.replace("_", " "), "-" if it is None else str(it)) for name, it in facts.items())


@webhooks.command("list")
@click.option("--failed", is_flag=True, help="Only those that have failed at least once.")
@json_option
def list_webhooks(failed: bool, in_json: bool) -> None:
    """List the webhooks that are not delivered yet, oldest first."""
    found = backlog.undelivered(open_services(), failed_only=failed)
    print_records(map(_record, found), _COLUMNS, in_json=in_json)


@webhooks.command()
@click.argument("webhook_id", metavar="[ID]", required=False)
def retry(webhook_id: str | None) -> None:
    """Send one webhook again now, or all that have failed.

    A running server does the sending.
    """
    say(f"Queued {counted(backlog.retry(open_services(), OPERATOR, webhook_id), 'webhook')} to be sent now.")


@webhooks.command()
@click.argument("webhook_id", metavar="[ID]", required=False)
@click.option("--all", "every_one", is_flag=True, help="Discard every undelivered webhook.")
@click.option("--yes", "-y", is_flag=True, help="With --all: do not ask first.")
def discard(webhook_id: str | None, every_one: bool, yes: bool) -> None:
    """Delete a webhook without sending it."""
    if every_one == (webhook_id is not None):
        raise click.UsageError("Name a webhook's id, or else add --all.")
    services = open_services()
    if every_one and not yes:
        confirm("Discard every undelivered webhook?")
    say(f"Discarded {counted(backlog.discard(services, OPERATOR, webhook_id), 'webhook')}.")


def _record(webhook: Webhook) -> dict[str, Any]:
    state = "retrying" if webhook.failed_at else "waiting"
    return {
        "id": webhook.id,
        "type": webhook.type,
        "user_id": webhook.user_id,
        "queued_at": _moment(webhook.queued_at),
        "state": "set_aside" if webhook.post_after is None else state,
        "attempts": webhook.attempts,
        "failed_at": _moment(webhook.failed_at),
        "failure": webhook.failure,
    }


def _moment(moment: float | None) -> str | None:
    return None if moment is None else clock.rfc3339(moment)
