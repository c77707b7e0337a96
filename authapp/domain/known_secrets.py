"""The database's record of which secrets are in use.

A secret is recorded as a key check value, or *check*: the setting's name, encrypted under that secret. So guessing
SECRET_KEY from its check is as hard as from any sealed value. The checks of the other settings are sealed under
SECRET_KEY as well, so that a dump alone gives no way to test a guess at those.
"""

from collections.abc import Mapping, Sequence

import sqlalchemy as sa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from authapp.domain.tokens.signing_keys import signing_keys
from authapp.infra.database.connections import metadata
from authapp.infra.vault import Vault
from authapp.settings import Settings
from authapp.settings.model import SECRET_NAMES

SECRET_KEY, KEY_FILE = "SECRET_KEY", "JWT_PRIVATE_KEY_FILE"
SETTINGS = (*SECRET_NAMES, KEY_FILE)
_VAULT_PURPOSE = "known secrets"

# The checks of each setting.
Record = dict[str, list[str]]

table = sa.Table(
    "known_secrets",
    metadata,
    sa.Column("setting", sa.Text, primary_key=True),
    sa.Column("checks", sa.Text, nullable=False),
)


def listed_in(settings: Settings) -> dict[str, Sequence[str]]:
    """The values of each setting that is in use. Key files take the place of JWT_ACCESS_SECRET."""
    listed: dict[str, Sequence[str]] = {name: getattr(settings, name.lower()) for name in SECRET_NAMES}
    if settings.jwt_private_key_file:
        del listed["JWT_ACCESS_SECRET"]
        listed[KEY_FILE] = [
            key.private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
            for key in signing_keys(settings)
        ]
    return listed


def new_check(setting: str, secrets: Sequence[str]) -> str:
    """A check of the first secret, which is the one that signs and seals."""
    return Vault(secrets, _VAULT_PURPOSE).seal(setting)


def checks_of(secrets: Sequence[str], checks: Sequence[str]) -> list[str]:
    """Those of `checks` that stand for one of `secrets`."""
    vault = Vault(secrets, _VAULT_PURPOSE)
    return [check for check in checks if vault.unseal(check)]


def read(connection: sa.Connection, settings: Settings) -> Record:
    """The record. If it was written under a SECRET_KEY that is not listed, no SECRET_KEY matches what is returned."""
    vault = Vault(settings.secret_key, _VAULT_PURPOSE)
    opened = {
        setting: stored if setting == SECRET_KEY else vault.unseal(stored)
        for setting, stored in connection.execute(table.select())
    }
    record = {setting: checks.split() for setting, checks in opened.items() if checks}
    return record if len(record) == len(opened) else {SECRET_KEY: []}


def write(connection: sa.Connection, settings: Settings, record: Mapping[str, Sequence[str]]) -> None:
    vault = Vault(settings.secret_key, _VAULT_PURPOSE)
    connection.execute(table.delete())
    for setting, checks in record.items():
        text = " ".join(checks)
        stored = text if setting == SECRET_KEY else vault.seal(text)
        connection.execute(table.insert().values(setting=setting, checks=stored))
