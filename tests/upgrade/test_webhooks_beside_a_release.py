"""A released node reads the outbox too, but has never heard of webhooks, or has no WEBHOOK_URL yet."""

import json

import pytest

from tests.support.receiver import Receiver
from tests.support.servers import wait_until
from tests.upgrade.installation import registered
from tests.upgrade.releases import TODAY


@pytest.mark.long
def test_it_neither_takes_nor_drops_a_webhook_and_its_mail_goes_on(installation, release):
    def undelivered():
        return json.loads(installation.command(TODAY, "webhooks", "list", "--json"))

    with Receiver() as receiver, installation.served_by(release) as old:
        installation.mailed_token(registered(old).email, "verify")
        with installation.served_by(TODAY, **receiver.settings, BACKGROUND_JOBS="off") as new:
            person = registered(new)
        # Only the old node sends mail, and the second message is behind the webhooks.
        installation.mailed_token(person.email, "verify")
        installation.mailed_token(registered(old).email, "verify")
        installation.command(release, "users", "delete", person.email, "--yes")
        installation.command(release, "keys", "reseal")
        assert [each["attempts"] for each in undelivered()] == [0, 0]

        with installation.served_by(TODAY, **receiver.settings):
            wait_until(lambda: len(receiver.accepted) == 2)
        assert receiver.types(person.email) == ["user.registered", "session.started"]
        assert [line for line in old.log.splitlines() if "job failed" in line or "tried again" in line] == []
