"""URLs, encodings and roles as people have them. `check` fails when serving would, and its advice mends it."""

import re
import secrets

import pytest
import sqlalchemy as sa
from hypothesis import HealthCheck, given
from hypothesis import settings as examples
from hypothesis import strategies as st

from authapp import SettingsError, create_app
from authapp.settings.servers import database_url
from tests.conftest import SECRETS
from tests.support.backends import postgres_only
from tests.support.devices import Device, outcome
from tests.support.postgres_cluster import query
from tests.support.servers import free_port

NAME = "Žofia 李"


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("u:p@ss@db/app", {"user": "u", "password": "p@ss", "host": "db", "dbname": "app"}),
        (
            "u:a/b?c#d:e@db:6432/app",
            {"user": "u", "password": "a/b?c#d:e", "host": "db", "port": 6432, "dbname": "app"},
        ),
        ("u:p@s/s@db/app", {"user": "u", "password": "p@s/s", "host": "db", "dbname": "app"}),
        ("u@azure:100%25@db/app", {"user": "u@azure", "password": "100%", "host": "db", "dbname": "app"}),
        (
            "u:p@db/app?application_name=a@b",
            {"user": "u", "password": "p", "host": "db", "dbname": "app", "application_name": "a@b"},
        ),
        ("db:5432/app?user=u@azure", {"user": "u@azure", "host": "db", "port": 5432, "dbname": "app"}),
        ("h1:1,[::1]:2,h3/app", {"host": "h1,::1,h3", "port": "1,2,", "dbname": "app"}),
        ("/app?host=h1:1&host=h2:2", {"host": "h1,h2", "port": "1,2", "dbname": "app"}),
        ("%2Frun%2Fpostgresql/app", {"host": "/run/postgresql", "dbname": "app"}),
        ("[::1]/app", {"host": "::1", "dbname": "app"}),
    ],
)
def test_url_is_read_as_it_was_meant(given, meant):
    url = sa.make_url(database_url(f"postgresql://{given}"))
    assert url.get_dialect()().create_connect_args(url)[1] == meant


@pytest.mark.parametrize(
    "option", ["pgbouncer=true", "schema=x", "connect_timeout=soon", "prepare_threshold=never"]
)
def test_option_that_cannot_work_is_named(option):
    with pytest.raises(SettingsError, match=f"^DATABASE_URL has the option '?{option.partition('=')[0]}"):
        create_app({**SECRETS, "DATABASE_URL": f"postgresql://127.0.0.1/app?{option}"})


@postgres_only
@examples(max_examples=25, suppress_health_check=list(HealthCheck), deadline=None)
@given(
    st.sampled_from(
        ["sslmode", "options", "target_session_attrs", "port", "user", "dbname", "service", "keepalives"]
    ),
    st.text(max_size=6) | st.sampled_from(["1,2", "-c x", "%ff", "a&port=b", "1&keepalives=2"]),
)
def test_no_option_gives_a_traceback(authapp, settings, name, value):
    url = f"{settings['DATABASE_URL']}?{name}={value}".replace("\0", "")
    assert authapp("check", DATABASE_URL=url, exits=(0, 1)).stdout.startswith("PART")


@postgres_only
def test_several_servers_and_the_drivers_own_option(make_site, settings):
    url = settings["DATABASE_URL"].replace("@", f"@127.0.0.1:{free_port()},") + "?prepare_threshold=None"
    site = make_site(DATABASE_URL=url)
    device = site.registered()
    assert [outcome(device.refresh()) for _ in range(8)] == [200] * 8
    assert site.sql("SELECT * FROM pg_prepared_statements") == []


def database_in(postgres, encoding):
    name = f"test_{secrets.token_hex(6)}"
    postgres.run(f"CREATE DATABASE {name} ENCODING {encoding} TEMPLATE template0")
    return postgres.url(name)


@postgres_only
def test_sql_ascii_works(make_site, postgres, authapp):
    url = database_in(postgres, "SQL_ASCII")
    device = make_site(DATABASE_URL=url).registered(name=NAME)
    assert device.refresh().json["user"]["name"] == NAME
    authapp("check", DATABASE_URL=url)


@postgres_only
def test_a_narrow_encoding_is_refused_for_a_new_installation_and_kept_for_an_old_one(
    make_site, postgres, authapp, monkeypatch
):
    url = database_in(postgres, "LATIN1")
    for command in ("check", "db upgrade"):
        assert "createdb --encoding UTF8" in authapp(*command.split(), DATABASE_URL=url, exits=1).output

    with monkeypatch.context() as as_once:
        as_once.setattr("authapp.infra.database.safeguards.encoding_problem", lambda _: None)
        authapp("db", "upgrade", DATABASE_URL=url)
    device = make_site(DATABASE_URL=url).device()
    assert "cannot store" in device.register(name=NAME).json["message"]
    assert outcome(device.register(name="Zoë")) == 201
    assert "encoding is LATIN1" in authapp("check", DATABASE_URL=url).stdout


@postgres_only
@pytest.mark.parametrize("situation", ["new", "new, in a schema of its own", "set up by another role"])
def test_role_that_lacks_a_right_is_told_the_statement_that_gives_it(authapp, settings, new_role, situation):
    as_role = {"DATABASE_URL": new_role[1], "DATABASE_SCHEMA": "accounts" if "schema" in situation else ""}
    if situation == "set up by another role":
        authapp("db", "upgrade")
    app = create_app({**settings, **as_role, "BACKGROUND_JOBS": "off"})
    assert outcome(Device(app).register()) == (503, "unavailable")
    (failed,) = [each for each in authapp.json("check", **as_role, exits=1) if each["status"] == "failed"]

    query(settings["DATABASE_URL"], re.search("`(.*)`", failed["message"])[1])

    authapp("check", **as_role)
    assert outcome(Device(app).register()) == 201


@postgres_only
def test_role_that_may_write_but_not_migrate(authapp, new_role, postgres):
    role, url = new_role
    postgres.run(f"GRANT pg_read_all_data, pg_write_all_data TO {role}")
    authapp("db", "upgrade", "0002")
    assert "does not own the tables" in authapp("check", DATABASE_URL=url, exits=1).stdout
    authapp("db", "upgrade")
    authapp("check", DATABASE_URL=url)


@pytest.mark.parametrize("path", ["/", "/tmp/..", ""])
def test_sqlite_url_with_no_file_name(path):
    with pytest.raises(SettingsError, match=r"^DATABASE_URL must be"):
        create_app({**SECRETS, "DATABASE_URL": f"sqlite:///{path}"})
