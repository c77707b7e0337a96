"""The secrets of a SQLite installation: made once, and shared by every worker through one private file."""

import contextlib
import os
import secrets
import sys
from pathlib import Path

from authapp.errors import SettingsError
from authapp.private_files import create_private, ensure_private_folder
from authapp.settings import parsers
from authapp.settings.env_file import read_env_file
from authapp.settings.model import SECRET_NAMES

FILE_NAME = "secrets.env"


def new_secret_lines() -> str:
    """A random value for each secret setting, as lines for `.env`."""
    return "".join(f"{name}={secrets.token_urlsafe(48)}\n" for name in SECRET_NAMES)


def generated_secrets(data_dir: Path) -> dict[str, tuple[str, ...]]:
    """The values in the file, by setting. The file is made if there is none."""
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
    """The file appears whole or not at all, and of several racing processes only the first makes it."""
    ensure_private_folder(path.parent)
    draft = path.with_name(f".secrets-{secrets.token_hex(8)}")
    try:
        with create_private(draft) as file:
            file.write(new_secret_lines().encode())
            file.flush()
            os.fsync(file.fileno())
        # Neither replaces a file, as a rename would on Unix. Not every drive on Windows has hard links.
        with contextlib.suppress(FileExistsError):
            (os.rename if sys.platform == "win32" else os.link)(draft, path)
    finally:
        draft.unlink(missing_ok=True)
