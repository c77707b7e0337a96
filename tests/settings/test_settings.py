import stat
from datetime import timedelta
from pathlib import Path

import pytest

from authapp import SettingsError, create_app
from authapp.settings import load_settings
from tests.conftest import SECRETS


@pytest.mark.parametrize(
    ("name", "value", "allowed"),
    [
        ("ACCESS_TOKEN_TTL", "soon", "30s, 15m, 12h or 30d"),
        ("ACCESS_TOKEN_TTL", "0", "at least 1s"),
        ("BCRYPT_ROUNDS", "3", "from 4 to 31"),
        ("PORT", "http", "from 1 to 65535"),
        ("REUSE_REVOKES", "all", "session, user"),
        ("REQUIRE_MFA", "maybe", "true or false"),
        ("DATABASE_URL", "mysql://root:hunter2@db/app", "postgresql://"),
        ("DATABASE_URL", "postgres://root:hunter2@db:port/app", "postgresql://"),
        ("DATABASE_URL", "sqlite:///:memory:", "sqlite:///path"),
        ("REDIS_URL", "localhost:6379", "redis://"),
        ("REDIS_URL", "redis://:hunter2@localhost?colour=red", "redis://"),
        ("SMTP_URL", "mail://me:hunter2@host", "smtp\\+starttls://"),
        ("PUBLIC_URL", "example.com", "https://"),
        ("PUBLIC_URL", "https://example.com/a;b", "https://"),
        ("ALLOWED_ORIGINS", "*", "no wildcard"),
        ("ALLOWED_ORIGINS", "https://app.example.com/login", "no path"),
        ("SECRET_KEY", "hunter2", "32 bytes"),
        ("JWT_ACCESS_SECRET", SECRETS["SECRET_KEY"], "differ from SECRET_KEY"),
        ("JWT_PRIVATE_KEY_FILE", __file__, "PEM"),
        ("GEOIP_DATABASE", "missing.mmdb", "exists"),
        ("GEOIP_DATABASE", __file__, "MaxMind"),
        ("DATA_DIR", f"{__file__}/below-a-file", "cannot be written"),
        ("ACCES_TOKEN_TTL", "5m", "no such setting"),
    ],
)
def test_bad_setting_is_named_with_what_is_allowed(name, value, allowed):
    with pytest.raises(SettingsError, match=f"^{name}.*{allowed}") as refused:
        create_app({**SECRETS, name: value})
    assert "hunter2" not in str(refused.value)


def test_mapping_beats_environment_beats_env_file(monkeypatch):
    Path(".env").write_text("PORT=1\nBCRYPT_ROUNDS=11\nAPP_NAME='Acme $HOME ${ID}'\n")
    monkeypatch.setenv("PORT", "2")
    monkeypatch.setenv("BCRYPT_ROUNDS", "13")
    settings = load_settings({"PORT": 3, "SESSION_IDLE_TTL": timedelta(days=1), "RATE_LIMITS": False})
    assert (settings.port, settings.bcrypt_rounds, settings.app_name) == (3, 13, "Acme $HOME ${ID}")
    assert (settings.session_idle_ttl, settings.rate_limits) == (86400, False)


def test_flasks_own_settings_pass_through():
    assert create_app({"TESTING": True}).testing


def test_origins_are_spelled_as_browsers_spell_them():
    settings = load_settings({"ALLOWED_ORIGINS": "https://App.Example.com:443/, http://[::1]:5173"})
    assert settings.allowed_origins == ("https://app.example.com", "http://[::1]:5173")


def test_secrets_are_generated_once_into_a_private_place():
    create_app()
    first, second = load_settings(), load_settings()
    assert first.secret_key == second.secret_key
    assert len({first.secret_key, first.jwt_access_secret, first.jwt_refresh_secret}) == 3
    modes = {
        path.name: stat.S_IMODE(path.stat().st_mode) for path in (first.data_dir, *first.data_dir.iterdir())
    }
    assert modes == {"instance": 0o700, "secrets.env": 0o600, "authapp.db": 0o600}
    assert first.secret_key[0] not in repr(first)


def test_damaged_secrets_file_is_not_replaced():
    path = load_settings().data_dir / "secrets.env"
    path.write_text("SECRET_KEY=cut")
    with pytest.raises(SettingsError, match="is damaged"):
        load_settings()
    assert path.read_text() == "SECRET_KEY=cut"


def test_postgres_needs_its_secrets_given():
    with pytest.raises(SettingsError, match=r"^JWT_REFRESH_SECRET must be set.*authapp keys generate"):
        load_settings({**SECRETS, "JWT_REFRESH_SECRET": "", "DATABASE_URL": "postgres://db/app"})
    assert not Path("instance").exists()


@pytest.mark.parametrize(
    ("settings", "warned_about"),
    [
        ({}, []),
        ({"PUBLIC_URL": "http://127.0.0.1:8000"}, []),
        ({"PUBLIC_URL": "https://id.example", "TRUSTED_PROXIES": 1}, []),
        ({"PUBLIC_URL": "http://id.example"}, ["PUBLIC_URL"]),
        ({"BCRYPT_ROUNDS": 9}, ["BCRYPT_ROUNDS"]),
        ({"RETENTION": 60}, ["RETENTION"]),
    ],
)
def test_warnings_at_start(caplog, settings, warned_about):
    create_app(settings)
    assert [message.split()[0] for message in caplog.messages] == warned_about
