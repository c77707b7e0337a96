"""The app's rows refer to users, in the way that docs/python-api.md shows."""

import re
import warnings
from pathlib import Path

import flask_migrate
import pytest
import sqlalchemy as sa

import authapp
from tests.databases.host import Host
from tests.support.backends import postgres_only
from tests.support.devices import EMAIL, Device, outcome
from tests.support.servers import ROOT
from tests.support.terminal import Terminal

pytestmark = postgres_only

TOKEN = "s" * 32
MODEL = re.search(
    r"```python\n(users = sa.Table.*?)```", (ROOT / "docs/python-api.md").read_text(), re.DOTALL
)[1]


@pytest.fixture
def with_a_note(settings, clock):
    """Returns the app, and a user's device. `rule` takes the place of the foreign key's own."""
    settings = {**settings, "DATABASE_SCHEMA": "accounts", "SERVICE_TOKEN": TOKEN}
    host = Host(settings["DATABASE_URL"], settings, [])

    def build(rule='ondelete="CASCADE"'):
        names = {"sa": sa, "db": host.db, "__name__": __name__}
        exec(MODEL.replace('ondelete="CASCADE"', rule), names)
        Terminal(settings)("db", "upgrade")
        host.migrate()
        ada = Device(host.app)
        ada.register()
        with host.app.app_context():
            host.db.session.add(names["Note"](user_id=ada.user["id"]))
            host.db.session.commit()
        return host, ada

    yield build
    host.close()


def test_the_apps_migrations_settle_and_its_rows_go_with_the_user(with_a_note):
    host, ada = with_a_note()
    with host.app.app_context(), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        flask_migrate.migrate()
        assert len(list(Path("host-migrations/versions").glob("*.py"))) == 1

        assert outcome(ada.call("DELETE", "/auth/profile")) == 204
        assert host.db.session.scalar(sa.text("SELECT count(*) FROM note")) == 0


@pytest.mark.parametrize("rule", ["ondelete=None", 'deferrable=True, initially="DEFERRED"'])
def test_a_blocked_deletion_is_refused_everywhere_and_changes_nothing(with_a_note, settings, rule):
    host, ada = with_a_note(rule)
    as_backend = {"Authorization": f"Bearer {TOKEN}"}

    own, page = ada.call("DELETE", "/auth/profile"), ada.submit("/account/security/delete")
    by_backend = ada.call("DELETE", f"/auth/admin/users/{ada.user['id']}", headers=as_backend)
    command = Terminal(settings)("users", "delete", EMAIL, "--yes", exits=1)
    with host.app.app_context(), pytest.raises(authapp.Refusal, match="the table note"):
        authapp.delete_user(EMAIL)

    assert outcome(own) == outcome(by_backend) == (409, "user_in_use")
    assert page.status_code == 409 and own.json["message"] in page.text and "table" not in own.text
    assert "the table note" in command.stderr
    assert outcome(ada.verify()) == outcome(ada.refresh()) == 200
