"""What a new password must be: long enough, and not among those that guessers try first.

There are no rules about kinds of characters. Every test is quick even on the longest password.
"""

import functools
import gzip
import re
import unicodedata
from collections.abc import Iterator
from importlib.resources import files

from authapp.domain.email_addresses import folded
from authapp.errors import invalid

MIN_LENGTH = 8
MAX_LENGTH = 1024

_LONGEST_LISTED = 64
_SHORTEST_WORD = 4
_MOST_STRAYS = 3

_COMMON = "That password is too common: it is among the first that attackers try."
_PERSONAL = "A password made of your email address or this site's name is too easy to guess."
_USERNAME = "A password made of your username is too easy to guess."
_REPEAT = "Repeating a few characters or a common word is too easy to guess."
_SEQUENCE = "A sequence such as 1234, abcd or a row of keys is too easy to guess."
_A_DATE = "A date is too easy to guess."
_WORD = (
    "A common word is too easy to guess, even with digits or symbols added or swapped in. "
    "Try a few unrelated words."
)

# The orders of characters along which a sequence runs.
_TRACKS = (
    "abcdefghijklmnopqrstuvwxyz",
    "абвгдежзийклмнопрстуфхцчшщъыьэюя",
    "01234567890",
    "13579",
    "024680",
    "~!@#$%^&*()_+",
    # Keyboards: along the rows, down the columns, zigzag, and the number pad.
    "`1234567890-=",
    "qwertyuiop[]asdfghjkl;'zxcvbnm,./",
    "qwertzuiopüasdfghjklöäyxcvbnm",
    "azertyuiopqsdfghjklmwxcvbn",
    "йцукенгшщзхъфывапролджэячсмитьбю",
    "1qaz2wsx3edc4rfv5tgb6yhn7ujm8ik,9ol.0p;/",
    "!qaz@wsx#edc$rfv%tgb^yhn&ujm",
    "qazwsxedcrfvtgbyhnujmikolp",
    "1q2w3e4r5t6y7u8i9o0p",
    "1a2b3c4d5e6f7g8h9i",
    "789456123",
    "147258369",
    "741852963",
)
_ALL_TRACKS = "\n".join(each * 2 for track in _TRACKS for each in (track, track[::-1]))
_SHORTEST_RUN, _MOST_RUNS = 3, 3

_DAY, _YEAR = "(?:0?[1-9]|[12][0-9]|3[01])", "(?:19|20)?[0-9]{2}"
_MONTH = (
    "(?:0?[1-9]|1[0-2]|jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_ORDERS = ((_YEAR, _MONTH, _DAY), (_DAY, _MONTH, _YEAR), (_MONTH, _DAY, _YEAR), ("(?:19|20)[0-9]{2}",) * 2)
_DATE = re.compile("|".join("[-./_, ]{0,2}".join(order) for order in _ORDERS))

_AFFIX = re.compile(r"[\W_]{0,3}([0-9]*)[\W_]{0,3}")
_LONGEST_AFFIX, _MOST_FREE_DIGITS = 14, 4
# "1" stands for either letter.
_LOOKALIKES = [str.maketrans("@4310$5!7", f"aae{one}ossit") for one in "il"]


def refuse_if_too_long(password: str, field: str) -> None:
    # The first test spares a huge input the normalising; no character decomposes into more than four.
    if len(password) > 4 * MAX_LENGTH or len(unicodedata.normalize("NFC", password)) > MAX_LENGTH:
        raise invalid(field, f"A password has at most {MAX_LENGTH:,} characters.")


def refuse_if_weak(
    password: str, field: str, *, email: str, app_name: str, username: str | None = None
) -> None:
    refuse_if_too_long(password, field)
    password = unicodedata.normalize("NFC", password)
    if reason := _weakness(password, _personal_words(email, app_name)):
        raise invalid(field, reason, "weak_password")
    if username and _weakness(password, _with_their_words({folded(username).strip()})):
        raise invalid(field, _USERNAME, "weak_password")


def _weakness(password: str, personal: set[str]) -> str | None:
    """Why the password is refused, if it is. `personal` holds words that a guesser knows of its owner."""
    if len(password) < MIN_LENGTH:
        return f"Use at least {MIN_LENGTH} characters."
    # Cut again, because folding can spell one character as eighteen.
    if not (text := folded(password).strip()[:MAX_LENGTH]):
        return "Use more than spaces."
    if _is_listed(text):
        return _COMMON
    if reason := _pattern_in(text, personal):
        return reason
    stems = list(_stems(text))
    # Only the longest and the shortest, since looking for repeats in all would be slow on a long password.
    is_repeat = any(_is_weak_repeat(stem, personal) for stem in {stems[0], min(stems, key=len)})
    return _REPEAT if is_repeat else None


def _pattern_in(text: str, personal: set[str]) -> str | None:
    """Why lower-case `text` is easy to guess by its shape, if it is."""
    stems = set(_stems(text))
    words = {reading for stem in stems for reading in _readings(stem)}
    if not personal.isdisjoint(words):
        return _PERSONAL
    if len(set(text)) == 1:
        return _REPEAT
    if _DATE.fullmatch(text):
        return _A_DATE
    if _is_sequence(text, strays=min(_MOST_STRAYS, len(text) // 3)):
        return _SEQUENCE
    # Most of a number would otherwise count as an ending.
    if any(len(stem) >= MIN_LENGTH - 2 and _DATE.fullmatch(stem) for stem in stems if not text.isdigit()):
        return _A_DATE
    if any(_is_sequence(stem) for stem in stems if not text.isdigit()):
        return _SEQUENCE
    if any(len(word) >= _SHORTEST_WORD and not word.isdigit() and _is_listed(word) for word in words):
        return _WORD
    return None


def _is_weak_repeat(text: str, personal: set[str]) -> bool:
    """Whether `text` is two or more copies of something short or weak. The last copy may be cut short."""
    part = next((text[:size] for size in range(1, len(text) // 2 + 1) if text.startswith(text[size:])), None)
    if len(text) < _SHORTEST_WORD or not part:
        return False
    return len(part) < MIN_LENGTH or _is_listed(part) or bool(_pattern_in(part, personal))


def _personal_words(email: str, app_name: str) -> set[str]:
    email, app_name = folded(email), folded(app_name)
    local, _, domain = email.rpartition("@")
    return _with_their_words({email, local, local.partition("+")[0], domain, app_name})


def _with_their_words(whole: set[str]) -> set[str]:
    parts = [re.findall(r"[^\W\d_]+", each) for each in whole]
    joined = {"".join(each) for each in parts}
    return whole | {word for word in joined.union(*parts) if len(word) >= _SHORTEST_WORD - 1}


def _stems(text: str) -> Iterator[str]:
    """`text`, and what is left of it without a usual beginning or ending, such as "1!" or "@2024"."""
    sizes = range(min(_LONGEST_AFFIX + 1, len(text)))
    endings = [size for size in sizes if _is_affix(text[len(text) - size :])]
    for start in (size for size in sizes if _is_affix(text[:size])):
        # Something long at both ends is no longer usual.
        yield from (
            text[start : len(text) - end]
            for end in endings
            if min(start, end) <= 1 and start + end < len(text)
        )


def _readings(text: str) -> set[str]:
    """`text` forwards, backwards, and with "p@ssw0rd" read as "password"."""
    return {text, text[::-1], *(text.translate(table) for table in _LOOKALIKES)}


def _is_sequence(text: str, *, strays: int = 0) -> bool:
    """Whether `text` is a few runs such as "abcd", "4321", "qwer" or "aaa", with at most `strays` other characters."""
    at, runs = 0, 0
    while at < len(text) and runs <= _MOST_RUNS and strays >= 0:
        if (length := _run_length(text, at)) >= _SHORTEST_RUN:
            at, runs = at + length, runs + 1
        else:
            at, strays = at + 1, strays - 1
    return 0 < runs <= _MOST_RUNS and strays >= 0


def _run_length(text: str, at: int) -> int:
    end = at + 1
    while end < len(text) and text[at : end + 1] in _ALL_TRACKS:
        end += 1
    return max(end, len(text) - len(text[at:].lstrip(text[at]))) - at


def _is_affix(text: str) -> bool:
    if not (match := _AFFIX.fullmatch(text)):
        return False
    digits = match[1]
    return len(digits) <= _MOST_FREE_DIGITS or _is_sequence(digits) or bool(_DATE.fullmatch(digits))


def _is_listed(text: str) -> bool:
    if len(text) > _LONGEST_LISTED or "\n" in text:
        return False
    return f"\n{text}\n".encode(errors="surrogatepass") in _lists()


@functools.cache
def _lists() -> bytes:
    """The common passwords and words (see NOTICE), one a line. As one string they take a tenth of a set's memory."""
    packed = (files(__package__).joinpath(name).read_bytes() for name in ("common.txt.gz", "words.txt.gz"))
    return b"\n" + b"".join(map(gzip.decompress, packed))
