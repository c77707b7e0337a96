"""`authapp keys`."""

from pathlib import Path

import jwt
import pytest

from authapp.infra.database import long_jobs
from authapp.settings import load_settings
from authapp.settings.env_file import read_env_file
from tests.support.backends import both_backends
from tests.support.devices import EMAIL, outcome
from tests.support.steps import code_for, enrol, login_with_code

NEW_KEY = "n" * 32


def test_secrets_appended_to_a_file_without_a_last_line_end_are_usable(authapp):
    Path(".env").write_text("DATABASE_URL=postgresql://127.0.0.1/authapp\nPORT=8123")
    assert authapp.in_shell("authapp keys generate >> .env").returncode == 0
    loaded = load_settings()
    assert loaded.port == 8123
    assert "DATA_DIR/secrets.env" in authapp("keys", "generate").stderr
    assert len({*loaded.secret_key, *loaded.jwt_access_secret, *loaded.jwt_refresh_secret}) == 3
    assert loaded.secret_key[0] not in authapp("keys", "generate", PORT="settings are not read").stdout


@pytest.mark.parametrize(
    ("options", "algorithm"), [([], "EdDSA"), (["--type", "P256"], "ES256"), (["--type", "rsa"], "RS256")]
)
def test_generated_key_is_private_and_signs_tokens(authapp, make_site, options, algorithm):
    key = Path("key #1.pem")
    Path(".env").write_text(authapp("keys", "generate", key, *options).stdout)
    assert read_env_file(Path(".env")) == {"JWT_PRIVATE_KEY_FILE": str(key.absolute())}
    assert key.stat().st_mode & 0o777 == 0o600
    device = make_site().registered()
    assert (jwt.get_unverified_header(device.access_token)["alg"], outcome(device.verify())) == (
        algorithm,
        200,
    )


def test_key_never_replaces_a_file(authapp):
    Path("key.pem").write_text("precious")
    assert "already exists" in authapp("keys", "generate", "key.pem", exits=1).stderr
    assert Path("key.pem").read_text() == "precious"


@both_backends
def test_after_reseal_the_old_key_can_go(authapp, settings, make_site, monkeypatch):
    monkeypatch.setattr(long_jobs, "BATCH", 2)
    site, both = make_site(), f"{NEW_KEY},{settings['SECRET_KEY']}"
    secret, _ = enrol(site.registered())
    [(queued,)] = site.sql("SELECT count(*) FROM outbox")

    def keys_finding(**options):
        return next(each for each in authapp.json("check", **options) if each["part"] == "keys")

    assert "Put the old key back" in keys_finding(SECRET_KEY=NEW_KEY, exits=1)["message"]
    assert "Put the old key back" in authapp("keys", "reseal", SECRET_KEY=NEW_KEY, exits=1).stderr
    assert "authapp keys reseal" in keys_finding(SECRET_KEY=both)["message"]
    assert authapp("keys", "reseal", SECRET_KEY=both).stdout == f"Resealed {queued + 1} values.\n"
    assert authapp("keys", "reseal", SECRET_KEY=both).stdout == "Resealed 0 values.\n"
    assert keys_finding(SECRET_KEY=NEW_KEY)["status"] == "ok"

    rotated = make_site(SECRET_KEY=NEW_KEY)
    assert [message["To"] for message in rotated.take_mail()] == [EMAIL] * queued
    assert outcome(login_with_code(rotated.device(), code_for(secret))) == 200
