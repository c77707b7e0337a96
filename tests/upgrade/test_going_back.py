"""Today's code migrates and serves, and then the release takes over again."""

import pytest

from tests.support.devices import outcome
from tests.upgrade.installation import REVOKED, another_device, registered
from tests.upgrade.releases import TODAY, last_migration


@pytest.mark.long
@pytest.mark.parametrize("schema", ["kept", "downgraded"])
def test_sessions_carry_on(installation, record, release, schema):
    with installation.served_by(release) as node:
        veteran = registered(node)
    with installation.served_by(TODAY) as node:
        newcomer, leaver = registered(node).add_second_factor(), registered(node, transport="body")
        assert [outcome(veteran.at(node).refresh()), outcome(leaver.post("/auth/logout"))] == [200, 204]
    if schema == "downgraded":
        installation.command(TODAY, "db", "downgrade", last_migration(record))

    with installation.served_by(release) as node:
        for person in (veteran, newcomer):
            assert [outcome(person.at(node).verify()), outcome(person.refresh())] == [200, 200]
        assert outcome(leaver.at(node).verify()) == outcome(leaver.refresh()) == REVOKED
        assert another_device(veteran, node).sees_account_page()
        assert outcome(newcomer.sign_in_with(newcomer.next_code())) == 200
