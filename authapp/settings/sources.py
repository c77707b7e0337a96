"""The places where settings are written, and the text that each setting has there.

A setting is found under its name or, if it holds a secret or a URL, in the file that NAME_FILE names.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path

import sqlalchemy as sa

from authapp.errors import SettingsError
from authapp.settings import parsers
from authapp.settings.env_file import decoded, read_env_file
from authapp.text_encoding import first_undecoded

PREFIX = "AUTHAPP_"
SECRET_NAMES = ("SECRET_KEY", "JWT_ACCESS_SECRET", "JWT_REFRESH_SECRET")
# Issued tokens and stored data depend on these to the letter, so quotes around them are part of the value.
TAKEN_LITERALLY = (*SECRET_NAMES, "JWT_ISSUER", "JWT_AUDIENCE")
MAY_BE_IN_A_FILE = ("_URL", "_SECRET", "_KEY", "_TOKEN")

_MAX_FILE_BYTES = 65536
# Kubernetes and Docker's links describe a service called authapp in variables such as AUTHAPP_PORT=tcp://10.0.0.1:80.
_is_about_a_service = re.compile(r"\w*_(SERVICE_HOST|SERVICE_PORT\w*|PORT_\d+_\w+)=|\w*_PORT=tcp://").match

Values = Mapping[str, object]


@dataclass(frozen=True, slots=True, repr=False)
class Sources:
    """Where an installation's settings come from, in order of precedence. No name here has the prefix."""

    # The mapping that was passed, or `app.config`.
    given: Values
    # The environment and `.env`, twice: the names that have the prefix there, and then those that have none.
    prefixed: tuple[Values, ...]
    bare: tuple[Values, ...]
    env_files: tuple[Path, ...]
    # Where relative paths start.
    folder: Path = field(default_factory=Path)
    # Defaults that follow from the host app, and for each the name under which the app has it.
    defaults: Values = field(default_factory=dict)
    borrowed_from: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def usual(cls, given: Values | None = None, *, is_env_file_shared: bool = False) -> "Sources":
        """The sources of everything but `Authapp`. In a shared `.env`, only a bad line with the prefix is an error."""
        path = Path(".env")
        places = (dict(os.environ), read_env_file(path, PREFIX if is_env_file_shared else ""))
        named = {str(name).removeprefix(PREFIX): value for name, value in (given or {}).items()}
        return cls(named, tuple(map(_prefixed_in, places)), places, (path,))

    @classmethod
    def of_app(cls, config: Values, folder: Path) -> "Sources":
        """The sources of `Authapp`, for an app whose code is in `folder`. Every bare name is the app's own."""
        paths = tuple(dict.fromkeys((Path(".env").absolute(), folder / ".env")))
        places = (os.environ, *(read_env_file(path, PREFIX) for path in paths))
        return cls(_prefixed_in(config), tuple(map(_prefixed_in, places)), (), paths, folder)

    @property
    def are_the_extensions(self) -> bool:
        """Whether these are the sources of `Authapp`, which reads no bare name."""
        return not self.bare

    @property
    def places(self) -> tuple[Values, ...]:
        return (self.given, *self.prefixed, *self.bare)

    def overridden(self, values: Values) -> "Sources":
        """These sources, with `values` before all of them."""
        kept = {name: value for name, value in self.given.items() if name.removesuffix("_FILE") not in values}
        return replace(self, given={**kept, **values})

    def is_prefixed(self, name: str) -> bool:
        """Whether the setting has to be written with the prefix, because its bare name would have no effect."""
        return self.are_the_extensions or any(mentions(place, name) for place in self.prefixed)

    def has_full(self, name: str) -> bool:
        """Whether DATA_DIR or DATABASE_URL is set, and to something that means the same from every folder."""
        text = self.text_of(name)
        path = text.removeprefix("sqlite:///")
        return "://" in path or path.startswith("~") or Path(path).is_absolute()

    def text_of(self, name: str) -> str:
        """A setting's text, from the first place that has it in either form. Empty for the default."""
        file_name = f"{name}_FILE" if name.endswith(MAY_BE_IN_A_FILE) else None
        for place in self.places:
            text = as_text(place.get(name))
            if file_name and file_name in place:
                if path := parsers.unquoted(as_text(place[file_name])):
                    if parsers.unquoted(text):
                        raise SettingsError(f"{name} and {file_name} are both set. Keep one.")
                    with parsers.paths_from(self.folder):
                        return _from_file(name, path)
                # An empty NAME_FILE hides the NAME_FILE of later places, but not their NAME.
                file_name = None
            if name in place:
                return text if _keeps_quotes(name, text) else parsers.unquoted(text)
        return ""


def mentions(place: Values, name: str) -> bool:
    """Whether `place` has the setting in either form, even if empty."""
    return not place.keys().isdisjoint((name, f"{name}_FILE", name.removesuffix("_FILE")))


def _prefixed_in(place: Values) -> dict[str, object]:
    return {
        name.removeprefix(PREFIX): value
        for name, value in place.items()
        if str(name).startswith(PREFIX) and not _is_about_a_service(f"{name}={value}")
    }


def as_text(value: object) -> str:
    """A Python value, as it would be written in the environment."""
    if isinstance(value, sa.URL):
        return value.render_as_string(hide_password=False)
    if isinstance(value, timedelta):
        return str(int(value.total_seconds()))
    if isinstance(value, list | tuple | set | frozenset):
        return ",".join(map(str, value) if isinstance(value, list | tuple) else sorted(map(str, value)))
    return "" if value is None else str(value).strip()


def _keeps_quotes(name: str, text: str) -> bool:
    if name == "DATA_DIR":
        # A folder with the quotes in its name may hold the accounts already.
        return os.path.isdir(text)  # noqa: PTH112
    return name in TAKEN_LITERALLY and bool(parsers.unquoted(text))


def _from_file(name: str, path: str) -> str:
    """The value in NAME_FILE. No error repeats the path, which may be the secret itself under the wrong name."""
    try:
        with parsers.existing_file(path).open("rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except ValueError as error:
        raise SettingsError(f"{name}_FILE {error}.") from None
    except OSError as error:
        raise SettingsError(f"{name}_FILE names a file that cannot be read: {error.strerror}.") from None
    text = parsers.unquoted(decoded(data).strip())
    if problem := "is over 64 KB" if len(data) > _MAX_FILE_BYTES else _problem_with_file(name, text):
        raise SettingsError(f"{name}_FILE names a file that {problem}. It must hold the value alone.")
    return text


def _problem_with_file(name: str, text: str) -> str | None:
    if not text:
        return "is empty"
    if first_undecoded(text) is not None:
        return "is not UTF-8 text"
    if len(text.splitlines()) > 1:
        return "has more than one line"
    return f"starts with {name}=" if re.match(rf"(export )?({PREFIX})?{name} *=", text) else None
