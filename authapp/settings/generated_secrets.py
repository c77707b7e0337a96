"""The secrets of a SQLite installation: made once, and shared by every worker through one private file."""

import contextlib
import os
import secrets
import tempfile
from pathlib import Path

from authapp.errors import SettingsError
from authapp.settings import parsers
from authapp.settings.env_file import read_env_file
from authapp.settings.model import SECRET_NAMES

FILE_NAME = "secrets.env"


def new_secret_lines() -> str:
    return "".join(f"{name}={secrets.token_urlsafe(48)}\n" for name in SECRET_NAMES)


def generated_secrets(data_dir: Path) -> dict[str, tuple[str, ...]]:
    path = data_dir / FILE_NAME
    try:
        if not path.exists():
            _create_once(path)
    except OSError as error:
        raise SettingsError(f"DATA_DIR must be a folder this user can write to: {error}") from None
    stored = read_env_file(path)
    try:
        return {name: parsers.secrets(stored.get(name, "")) for name in SECRET_NAMES}
    except ValueError:
        raise SettingsError(
            f"{path} is damaged. Restore it from a backup. Or delete it and run `authapp keys accept SECRET_KEY`, "
            "which signs everyone out and loses their authenticator apps."
        ) from None


def _create_once(path: Path) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=".secrets-") as draft:
        draft.write(new_secret_lines())
        draft.flush()
        os.fsync(draft.fileno())
        # A link appears whole or not at all, and only for the first of several racing workers.
        with contextlib.suppress(FileExistsError):
            os.link(draft.name, path)
