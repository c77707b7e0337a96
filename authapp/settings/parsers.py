"""Turn the text of one setting into its value, or raise ValueError saying what is allowed.

No message repeats the text, which may be a secret or hold a password.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from urllib.parse import SplitResult, urlsplit

MIN_SECRET_BYTES = 32
HOW_TO_MAKE_ONE = "Make one with `authapp keys generate`"

_SECONDS_PER_UNIT = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
_LONGEST_DURATION = 3650 * 86400
_start_of_paths = ContextVar("authapp.start_of_paths", default=".")


def duration(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,10}) ?([smhd]?)", text.strip().lower())
    if not match:
        raise ValueError("must be a duration: whole seconds, or a form such as 30s, 15m, 12h or 30d")
    seconds = int(match[1]) * _SECONDS_PER_UNIT[match[2]]
    if seconds > _LONGEST_DURATION:
        raise ValueError("must be a duration of at most 3650d")
    return seconds


def positive_duration(text: str) -> int:
    if seconds := duration(text):
        return seconds
    raise ValueError("must be a duration of at least 1s")


def integer(lowest: int, highest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if re.fullmatch(r"[0-9]{1,9}", text) and lowest <= int(text) <= highest:
            return int(text)
        raise ValueError(f"must be a whole number from {lowest} to {highest}")

    return parse


def switch(text: str) -> bool:
    if text.lower() in ("true", "on", "yes", "1"):
        return True
    if text.lower() in ("false", "off", "no", "0"):
        return False
    raise ValueError("must be true or false (on, off, yes, no, 1 and 0 also work)")


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() in choices:
            return text.lower()
        raise ValueError(f"must be one of: {', '.join(choices)}")

    return parse


def line(text: str) -> str:
    # Names have no-break spaces, and joiners in emoji and in scripts such as Persian.
    if re.sub("[\u00a0\u202f\u3000\u200c\u200d]", "", text).isprintable() and len(text) <= 255:
        return text
    raise ValueError("must be one line of at most 255 printable characters")


def listed(text: str) -> tuple[str, ...]:
    return tuple(filter(None, (part.strip() for part in text.split(","))))


def unquoted(text: str) -> str:
    """`text` without the quotes that `docker run --env-file` and Windows's `set` leave around a value."""
    match = re.fullmatch("\"([^\"]*)\"|'([^']*)'|\u201c([^\u201d]*)\u201d", text)
    return match[match.lastindex or 0].strip() if match else text


def secrets(text: str) -> tuple[str, ...]:
    """A list of secrets, of which the first signs and all verify."""
    if re.search("[\ud800-\udfff]", text):
        raise ValueError(f"must be UTF-8 text. {HOW_TO_MAKE_ONE}")
    values = listed(text)
    if not values or not all(map(_is_long_enough, values)):
        raise ValueError(f"must be {MIN_SECRET_BYTES} bytes or more, or a list of such. {HOW_TO_MAKE_ONE}")
    if unquoted(text) == text:
        return values
    # The first signs with its quotes, as it always has. In a longer or shorter list the quotes fall elsewhere,
    # so every spelling that may have signed verifies too, and a rotation loses nothing.
    bare = filter(_is_long_enough, listed(unquoted(text)))
    spellings = (each for value in bare for each in (value, text[0] + value, text[0] + value + text[-1]))
    return tuple(dict.fromkeys((*values, *spellings)))


def _is_long_enough(secret: str) -> bool:
    return len(secret.encode()) >= MIN_SECRET_BYTES


@contextmanager
def paths_from(folder: Path) -> Iterator[None]:
    """Have the relative paths that are parsed meanwhile start at `folder`."""
    token = _start_of_paths.set(str(folder))
    try:
        yield
    finally:
        _start_of_paths.reset(token)


def path(text: str) -> Path:
    if re.search("[\0\ud800-\udc7f\udd00-\udfff]", text):
        raise ValueError("must be a path, without characters that no file name can have")
    try:
        return (_start_of_paths.get() / Path(text).expanduser()).absolute()
    except (RuntimeError, OSError, ValueError):
        raise ValueError("must be a full path: the folder that it starts from cannot be found") from None


def existing_file(text: str) -> Path:
    return _existing(path(text), Path.is_file, "file")


def existing_files(text: str) -> tuple[Path, ...]:
    return tuple(existing_file(part) for part in listed(text))


def existing_folder(text: str) -> Path:
    return _existing(path(text), Path.is_dir, "folder")


def _existing(found: Path, is_right_kind: Callable[[Path], bool], kind: str) -> Path:
    try:
        if is_right_kind(found):
            return found
    except OSError as error:
        raise ValueError(f"must name a {kind} that can be read: {error.strerror}") from None
    raise ValueError(f"must name a {kind} that exists")


def host(text: str) -> str:
    """A host to listen on. An IPv6 address may come in the brackets that it has in a URL."""
    if "/" in text:
        raise ValueError("must be an IP address or a host name, and not a URL")
    return line(text).removeprefix("[").removesuffix("]")


def split_url(text: str, schemes: tuple[str, ...], allowed: str) -> SplitResult:
    """Split a URL that has a host and one of `schemes`. `allowed` says in the error what it has to be."""
    try:
        url = urlsplit(text)
        if url.scheme in schemes and url.hostname and url.port != 0:
            return url
    except ValueError:
        pass
    raise ValueError(f"must be {allowed}")
