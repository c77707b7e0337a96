"""The statements that go straight to the driver behave as SQLAlchemy's would."""

import pytest
import sqlalchemy as sa

from authapp.domain import sessions, users
from tests.support.backends import postgres_only
from tests.support.devices import outcome


def prepared(site):
    return len(site.sql("SELECT 1 FROM pg_prepared_statements"))


def use_often(device):
    assert [outcome(step()) for step in (device.login, device.refresh) * 8] == [200] * 16


def test_rows_have_the_same_values_and_types(site):
    device = site.registered(name="Zoë 😀", remember=False)
    use_often(device)
    with site.services.database.transaction() as connection:
        session = sessions.by_id(connection, device.session_id)
        pairs = [
            (session, sessions.latest_in_browser(connection, session.device_digest)),
            (users.by_id(connection, session.user_id), users.by_id(connection, session.user_id, lock=True)),
        ]
    for usual, hot in pairs:
        assert hot == usual
        assert [type(getattr(hot, name)) for name in hot.__dataclass_fields__] == [
            type(getattr(usual, name)) for name in usual.__dataclass_fields__
        ]


@postgres_only
def test_they_are_prepared_again_after_the_driver_has_dropped_them(site):
    device = site.registered()
    use_often(device)
    before = prepared(site)
    assert before > 0

    with pytest.raises(ZeroDivisionError), site.services.database.transaction():
        raise ZeroDivisionError
    assert prepared(site) == 0

    use_often(device)
    assert prepared(site) == before


@postgres_only
def test_a_rotation_whose_commit_fails_hands_out_no_token(site):
    device = site.registered()
    use_often(device)
    site.sql(
        "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';"
        "CREATE CONSTRAINT TRIGGER at_commit AFTER UPDATE ON sessions INITIALLY DEFERRED "
        "FOR EACH ROW EXECUTE FUNCTION fail()"
    )
    assert outcome(device.refresh()) == (503, "unavailable")

    site.sql("DROP TRIGGER at_commit ON sessions")
    assert outcome(device.refresh()) == 200
    assert site.services.database.engine.pool.checkedout() == 0


def test_an_error_names_no_parameter(site):
    device = site.registered()
    with site.services.database.read() as connection:
        session = sessions.by_id(connection, device.session_id)
    with pytest.raises(sa.exc.IntegrityError) as caught, site.services.database.transaction() as connection:
        sessions.add(connection, session)
    assert session.token_digest not in str(caught.value)
