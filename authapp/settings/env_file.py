"""Read a file of NAME=value lines."""

import io
from pathlib import Path

from dotenv.parser import parse_stream

from authapp.errors import SettingsError


def read_env_file(path: Path) -> dict[str, str]:
    """The values exactly as written (a `$` in a password stays a `$`); empty if there is no file."""
    if not path.is_file():
        return {}
    try:
        text = path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise SettingsError(f"{path} cannot be read ({type(error).__name__}). Save it as UTF-8.") from None
    values = {}
    for binding in parse_stream(io.StringIO(text)):
        if binding.error:
            raise SettingsError(f"{path}, line {binding.original.line}: expected NAME=value.")
        if binding.key and binding.value is not None:
            values[binding.key] = binding.value
    return values
