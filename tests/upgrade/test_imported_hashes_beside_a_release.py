"""A released node reads the hashes that today's import stores. Version 0.1 knows none that needs a secret."""

import pytest

from tests.importer.test_other_systems import BOB, EXPORTS, OLD
from tests.support.devices import outcome
from tests.upgrade.installation import Person
from tests.upgrade.releases import RECORDS, TODAY


@pytest.mark.long
def test_it_takes_the_password_at_the_latest_once_a_new_node_has_rehashed_it(installation, record, release):
    config = ("--firebase-hash-config", str(EXPORTS / "firebase-hash-config.txt"))
    with installation.served_by(release) as old, installation.served_by(TODAY) as new:
        installation.command(TODAY, "users", "import", str(EXPORTS / "firebase.json"), *config)
        outcomes = [outcome(Person(node, BOB).login(BOB, OLD)) for node in (old, new, old)]
    assert outcomes == [(401, "invalid_credentials") if record is RECORDS["0.1.0"] else 200, 200, 200]
