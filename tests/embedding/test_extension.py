"""`Authapp`: where it finds its settings, and the defaults that it takes from the app."""

import gc
import ssl
from datetime import timedelta

import pytest
import sqlalchemy as sa
from flask import Flask
from flask_mail import Mail, Message
from flask_sqlalchemy import SQLAlchemy

import authapp
from authapp import Authapp, Refusal, SettingsError
from authapp.flows.jobs.deliver_mail import deliver_due_mail
from authapp.settings import load_settings
from authapp.settings.load import SETTING_NAMES
from authapp.testing import sign_in
from tests.conftest import SECRETS
from tests.support.devices import EMAIL, Device, outcome
from tests.support.postgres_cluster import query
from tests.support.projects import emails_in, prefixed, project, registered, settings_of  # noqa: F401
from tests.support.smtp import MailServer

# ruff: noqa: F811

IN_MEMORY = {"TESTING": True, "SQLALCHEMY_DATABASE_URI": "sqlite://"}


def refusal(project, **config):
    with pytest.raises(SettingsError) as raised:
        project.extended(**config)
    return str(raised.value)


def test_one_object_serves_many_apps_with_callbacks_given_before_or_after(project):
    auth, asked = Authapp(), []
    auth.before_registration(lambda email, _name: asked.append(email))
    apps = [
        project.app(**IN_MEMORY, AUTHAPP_APP_NAME=name, AUTHAPP_BCRYPT_ROUNDS=4) for name in ("One", "Two")
    ]
    for app in apps:
        auth.init_app(app)
    auth.user_loader(lambda account: type("Member", (), {"email": account.email.upper()})())

    assert [registered(app).page("/notes").text for app in apps] == [f"Notes of {EMAIL.upper()}"] * 2
    assert asked == [EMAIL] * 2
    assert [settings_of(app).app_name for app in apps] == ["One", "Two"]
    with pytest.raises(RuntimeError, match="already has authapp"):
        auth.init_app(apps[0])


def test_config_comes_before_the_environment_and_that_before_the_file(project, monkeypatch):
    project.write_env(AUTHAPP_APP_NAME="file", AUTHAPP_JWT_ISSUER="file", AUTHAPP_JWT_AUDIENCE="file")
    monkeypatch.setenv("AUTHAPP_APP_NAME", "environment")
    monkeypatch.setenv("AUTHAPP_JWT_ISSUER", "environment")
    found = settings_of(project.extended(AUTHAPP_APP_NAME="config"))
    assert (found.app_name, found.jwt_issuer, found.jwt_audience) == ("config", "environment", "file")


def test_elsewhere_each_prefixed_name_comes_before_each_bare_one(project, monkeypatch):
    project.write_env(AUTHAPP_APP_NAME="prefixed file", APP_NAME="bare file")
    monkeypatch.setenv("APP_NAME", "bare environment")
    monkeypatch.setenv("AUTHAPP_APP_NAME", "prefixed environment")
    assert load_settings({"APP_NAME": "mapping"}).app_name == "mapping"
    assert settings_of(project.mounted(AUTHAPP_APP_NAME="config")).app_name == "prefixed environment"
    monkeypatch.delenv("AUTHAPP_APP_NAME")
    assert load_settings().app_name == "prefixed file"
    project.write_env(APP_NAME="bare file")
    assert load_settings().app_name == "bare environment"


@pytest.mark.parametrize("value", ["the app's own", "x" * 40])
def test_no_bare_name_means_anything(project, monkeypatch, caplog, value):
    own = dict.fromkeys(SETTING_NAMES, value)
    project.write_env(**own)
    for name in own:
        monkeypatch.setenv(name, value)
    registered(project.extended(**own))

    again = project.extended(**own)
    assert emails_in(again) == [EMAIL]
    assert value not in str(vars(settings_of(again)))
    assert value not in caplog.text


@pytest.mark.parametrize("line", [b"source venv/bin/activate", b"GREETING=ol\xe1", b'A="open', b"[section]"])
def test_only_a_bad_line_of_ours_stops_the_start(project, line):
    (project.folder / ".env").write_bytes(line + b"\nAUTHAPP_APP_NAME=Shop\n")
    assert settings_of(project.extended()).app_name == "Shop"
    (project.folder / ".env").write_bytes(b"\nAUTHAPP_REQUIRE_MFA true\n" + line)
    assert "line 2: expected NAME=value" in refusal(project)


@pytest.mark.parametrize(
    "content",
    [
        b'A="open\nAUTHAPP_REQUIRE_MFA=true\nB="x"\n',
        b"A=1\n" + "AUTHAPP_REQUIRE_MFA=true\r\n".encode("utf-16-le"),
        "A=1\r\n".encode("utf-16") + b"AUTHAPP_REQUIRE_MFA=true\r\n",
        "A=1\r\n".encode("utf-16") + b"AUTHAPP_REQUIRE_MFA=true\n",
    ],
)
def test_a_setting_that_a_bad_line_hides_is_not_lost_in_silence(project, content):
    (project.folder / ".env").write_bytes(content)
    assert ".env, line " in refusal(project)


def test_python_values_and_providers_and_files(project, monkeypatch):
    (project.folder / "secret").write_text("hush\n")
    monkeypatch.setenv("AUTHAPP_APP_URL", "/from-the-environment")
    app = project.extended(
        AUTHAPP_DATA_DIR=project.folder / "data",
        AUTHAPP_DATABASE_URL=sa.URL.create("sqlite", database=str(project.folder / "accounts.db")),
        AUTHAPP_REQUIRE_MFA=True,
        AUTHAPP_ACCESS_TOKEN_TTL=timedelta(minutes=5),
        AUTHAPP_ALLOWED_ORIGINS={"https://b.example", "https://a.example"},
        AUTHAPP_APP_URL=None,
        AUTHAPP_PROVIDERS=["github"],
        AUTHAPP_PROVIDER_GITHUB_CLIENT_ID=7,
        AUTHAPP_PROVIDER_GITHUB_CLIENT_SECRET_FILE="secret",
    )
    found = settings_of(app)
    assert (found.require_mfa, found.access_token_ttl, found.app_url) == (True, 300, None)
    assert found.allowed_origins == ("https://a.example", "https://b.example")
    assert [(each.client_id, each.client_secret) for each in found.providers] == [("7", "hush")]
    assert emails_in(app) == []
    assert [path.name for path in project.folder.glob("*.db")] == ["accounts.db"]


def test_misspelt_names(project, monkeypatch, caplog):
    advice = "AUTHAPP_REQUIRE_MAF: no such setting. Did you mean AUTHAPP_REQUIRE_MFA?"
    assert refusal(project, AUTHAPP_REQUIRE_MAF=True) == advice
    monkeypatch.setenv("AUTHAPP_REQUIRE_MAF", "true")
    project.extended()
    assert advice in caplog.text


def test_the_variables_of_a_kubernetes_service_called_authapp_are_no_settings(monkeypatch, caplog):
    for name in ("PORT", "PORT_8000_TCP", "REDIS_PORT"):
        monkeypatch.setenv(f"AUTHAPP_{name}", "tcp://10.0.0.1:8000")
    for name in ("SERVICE_HOST", "SERVICE_PORT", "SERVICE_PORT_HTTP", "PORT_8000_TCP_ADDR"):
        monkeypatch.setenv(f"AUTHAPP_{name}", "1")
    assert settings_of(authapp.create_app()).port == 8000
    assert "no such setting" not in caplog.text


def test_messages_name_settings_as_this_user_writes_them(project, monkeypatch, caplog):
    assert refusal(project, AUTHAPP_RETENTION="soon").startswith("AUTHAPP_RETENTION must be")
    assert refusal(project, AUTHAPP_DATABASE_URL_FILE="none").startswith("AUTHAPP_DATABASE_URL_FILE must")
    assert refusal(project, AUTHAPP_PROVIDERS="github").startswith("AUTHAPP_PROVIDER_GITHUB_CLIENT_ID, ")
    registered(app := project.extended())
    assert "AUTHAPP_BCRYPT_ROUNDS is below 10" in caplog.text
    forged = app.test_client().post("/auth/login", json={}, headers={"Origin": "https://other.example"})
    assert "AUTHAPP_ALLOWED_ORIGINS" in forged.json["message"]
    assert Refusal("Ask in PORT.").message == "Ask in PORT."
    with pytest.raises(Refusal, match=r"another AUTHAPP_SECRET_KEY.*`flask authapp keys accept SECRET_KEY`"):
        emails_in(project.extended(AUTHAPP_SECRET_KEY="k" * 40))

    monkeypatch.setenv("AUTHAPP_PORT", "none")
    with pytest.raises(SettingsError, match=r"^AUTHAPP_PORT must .*\nRETENTION must"):
        load_settings({"RETENTION": "soon"})


@pytest.mark.parametrize("url", [None, "sqlite:///shop.db", "sqlite://", "sqlite+pysqlite:///shop.db"])
def test_without_postgresql_the_accounts_are_in_the_instance_folder(project, monkeypatch, tmp_path, url):
    monkeypatch.chdir(tmp_path)
    registered(project.extended(SQLALCHEMY_DATABASE_URI=url))
    assert list(tmp_path.rglob("*.db")) == [project.instance / "authapp.db"]


@pytest.mark.parametrize("scheme", ["postgres", "postgresql+psycopg2", "postgresql+pg8000", sa.URL])
def test_the_apps_postgresql_is_used(project, postgres, scheme):
    url = postgres.new_database()
    spelled = sa.make_url(url) if scheme is sa.URL else f"{scheme}://{url.partition('://')[2]}"
    problem = refusal(project, SQLALCHEMY_DATABASE_URI=spelled)
    assert problem.startswith(
        "AUTHAPP_SECRET_KEY, AUTHAPP_JWT_ACCESS_SECRET, AUTHAPP_JWT_REFRESH_SECRET must be"
    )

    registered(project.extended(SQLALCHEMY_DATABASE_URI=spelled, **prefixed(SECRETS)))
    assert query(url, "SELECT email FROM authapp_data.users") == [(EMAIL,)]
    assert list(project.folder.rglob("*.db")) == []


def test_the_apps_password_and_connection_options_are_kept(project):
    url = sa.URL.create("postgresql", "shop", "p@ss/w%rd?", "db.invalid", 5432, "shop", {"sslrootcert": "ca"})
    config = {"SQLALCHEMY_DATABASE_URI": url, **prefixed(SECRETS)}
    app = project.extended(**config, SQLALCHEMY_ENGINE_OPTIONS={"connect_args": {"sslmode": "verify-full"}})
    used = sa.make_url(settings_of(app).database_url)
    assert (used.password, used.query) == ("p@ss/w%rd?", {"sslrootcert": "ca", "sslmode": "verify-full"})

    for options in ({"creator": print}, {"connect_args": {"ssl_context": ssl.create_default_context()}}):
        assert "Set AUTHAPP_DATABASE_URL" in refusal(project, **config, SQLALCHEMY_ENGINE_OPTIONS=options)
    problem = refusal(project, **config, SQLALCHEMY_ENGINE_OPTIONS={"connect_args": {"unix_sock": "s"}})
    assert "'unix_sock'" in problem and "follows the app's SQLALCHEMY_DATABASE_URI" in problem


def test_another_database_is_told_what_to_set(project):
    mysql = {"SQLALCHEMY_DATABASE_URI": "mysql+pymysql://shop:hush@db.invalid/shop"}
    problem = refusal(project, **mysql)
    url = f"sqlite:///{project.instance / 'authapp.db'}"
    assert (
        "is mysql" in problem and f"Set AUTHAPP_DATABASE_URL to {url} " in problem and "hush" not in problem
    )
    registered(project.extended(**mysql, AUTHAPP_DATABASE_URL=url))


@pytest.mark.parametrize(
    "database",
    [
        {"SQLALCHEMY_DATABASE_URI": "sqlite://"},
        {"SQLALCHEMY_DATABASE_URI": "sqlite:///:memory:"},
        {"SQLALCHEMY_DATABASE_URI": "sqlite:///file:shop?mode=memory&uri=true"},
        {"AUTHAPP_DATABASE_URL": "sqlite://"},
    ],
)
def test_each_app_of_a_test_suite_has_accounts_of_its_own(project, database):
    project.write_env(AUTHAPP_DATABASE_URL="sqlite:///developers.db", AUTHAPP_DATA_DIR="developers")
    first, second = (project.extended(TESTING=True, **database) for _ in range(2))
    sign_in(first.test_client(), EMAIL)
    assert (emails_in(first), emails_in(second)) == ([EMAIL], [])
    assert [path.name for path in project.folder.iterdir()] == [".env"]


@pytest.mark.parametrize("database", [None, "sqlite:///test.db", "sqlite:////elsewhere/test.db"])
def test_a_test_keeps_out_of_the_developers_instance_folder(project, monkeypatch, tmp_path_factory, database):
    # So that the project does not count as being in a temporary folder.
    monkeypatch.setenv("TMPDIR", str(tmp_path_factory.mktemp("temporary")))
    registered(real := project.extended())

    tested = project.extended(TESTING=True, SQLALCHEMY_DATABASE_URI=database)
    sign_in(tested.test_client(), "test@example.com", roles=["admin"])

    assert (emails_in(real), emails_in(tested)) == ([EMAIL], ["test@example.com"])
    assert emails_in(project.extended(TESTING=True, AUTHAPP_DATA_DIR="instance")) == [EMAIL]


def test_a_test_with_a_temporary_instance_folder_keeps_its_accounts_there(project):
    registered(project.extended(TESTING=True))

    assert emails_in(project.extended(TESTING=True)) == [EMAIL]


def test_the_apps_own_refusal_keeps_its_words(project):
    project.extended()
    words = "Only the HOST of a room may set its LAYOUT."

    assert [Refusal(code, words).message for code in ("forbidden", "invalid_request")] == [words] * 2


def test_a_test_apps_accounts_go_with_it():
    app = Flask("shop")
    app.config.update(IN_MEMORY)
    SQLAlchemy(app)
    Authapp(app)
    folder = settings_of(app).data_dir
    assert folder.exists()
    del app
    gc.collect()
    assert not folder.exists()


def flask_mail_config(server):
    return {
        "MAIL_SERVER": "127.0.0.1",
        "MAIL_PORT": str(server.port),
        "MAIL_USE_TLS": server.scheme == "smtp+starttls",
        "MAIL_USE_SSL": server.scheme == "smtps",
        "MAIL_USERNAME": server.login and server.login[0],
        "MAIL_PASSWORD": server.login and server.login[1],
        "MAIL_DEFAULT_SENDER": ('Café "Shop", Ltd', "shop@example.com"),
    }


def send_both(app):
    """One message through Flask-Mail, and then one through authapp."""
    with app.app_context():
        Mail(app).send(Message("From the app", ["grace@example.com"], "Hello"))
    registered(app)
    deliver_due_mail(app.extensions["authapp"].services)


@pytest.mark.parametrize("scheme", ["smtp", "smtp+starttls", "smtps"])
def test_mail_goes_through_flask_mails_server(project, monkeypatch, tmp_path, scheme):
    with MailServer(scheme, login=("shop@example.com", "p@ss:/w%41rd #?")) as server:
        monkeypatch.setenv("SSL_CERT_FILE", server.authority_file(tmp_path))
        send_both(project.extended(**flask_mail_config(server)))
    assert server.recipients == ["grace@example.com", EMAIL]
    (sender,) = server.messages[1]["From"].addresses
    assert (sender.display_name, sender.addr_spec) == ('Café "Shop", Ltd', "shop@example.com")


@pytest.mark.parametrize(
    ("config", "is_sent"),
    [
        ({"TESTING": True}, False),
        ({"MAIL_SUPPRESS_SEND": True}, False),
        ({"TESTING": True, "MAIL_SUPPRESS_SEND": False}, True),
    ],
)
def test_mail_is_held_back_when_flask_mails_is(project, config, is_sent):
    with MailServer() as server:
        send_both(project.extended(**flask_mail_config(server), **config))
    assert server.recipients == (["grace@example.com", EMAIL] if is_sent else [])
    assert len(list(project.instance.glob("mail/*.eml"))) == (not is_sent)


def test_mail_settings_of_our_own_come_first_and_a_sender_is_asked_for(project):
    problem = refusal(project, MAIL_SERVER="mail.invalid")
    assert problem.startswith("AUTHAPP_MAIL_FROM must be set") and "the app's MAIL_SERVER" in problem
    assert "MAIL_DEFAULT_SENDER" in refusal(project, MAIL_SERVER="mail.invalid", MAIL_DEFAULT_SENDER="nobody")
    own = {"AUTHAPP_SMTP_URL": "smtps://own.invalid", "AUTHAPP_MAIL_FROM": "own@example.com"}
    found = settings_of(project.extended(MAIL_SERVER="mail.invalid", MAIL_DEFAULT_SENDER="nobody", **own))
    assert [found.smtp_url, found.mail_from] == list(own.values())
    assert outcome(Device(project.extended(MAIL_SERVER=None)).register()) == 201
