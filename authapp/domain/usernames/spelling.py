"""Usernames as text: which are allowed, the spelling to store, and the two forms in which they are compared.

The key is the same for all spellings of one username, and finds its account. The skeleton is the same for usernames
that look alike, after Unicode's UTS #39. Both are stored, so they rest only on the files beside this one, and on
normalisation and case folding, which Unicode never changes for a character that it has assigned.
"""

import functools
import itertools
import re
import unicodedata
from importlib.resources import files

from authapp.domain import ids
from authapp.domain.text import visible
from authapp.errors import Refusal, invalid

MAX_LENGTH = 64
# What Django allows.
MAX_IMPORTED_LENGTH = 150

_PUNCTUATION = " ._-'"
# They show as nothing, although `visible` keeps them: Khmer's silent vowels, Mongolian selectors and blank Braille.
_BLANK = re.compile("[\u17b4\u17b5\u180b-\u180f\u2800]")
# Phones curl an apostrophe as it is typed.
_STRAIGHTENED = str.maketrans("\u2018\u2019\u02bc", "'''")
# So many of their letters are nearly alike that no table has them all.
_KINDRED_SCRIPTS = {"LATIN", "GREEK", "CYRILLIC", "ARMENIAN"}


def clean_username(text: str | None) -> str | None:
    """Check a username that someone has chosen, and return it as it is stored: None when blank."""
    if not (username := _cleaned(text, MAX_LENGTH)):
        return None
    if not (_letters().fullmatch(username) and any(map(str.isalnum, username))):
        raise _refused("A username has letters or digits, and may have spaces and . _ - '")
    if any(map(_is_disguised, re.split(f"[{re.escape(_PUNCTUATION)}]", username))):
        raise _refused("Write each word of a username in one alphabet, with no stray or doubled accent.")
    return username


def clean_imported_username(text: str | None) -> str | None:
    """Check a username that another system gave out, and return it as it is stored: None when blank.

    Its owner has to go on signing in with it, so it may be longer, and have any visible character but "@".
    """
    return _cleaned(text, MAX_IMPORTED_LENGTH)


def is_email(text: str) -> bool:
    """Whether typed text is meant as an email address, and so is no username."""
    return any(sign in text for sign in "@\uff20\ufe6b")


def key_of(text: str) -> str:
    """The key of a username as it was typed. It is a digest, which any database can hold and index."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKD", _tidied(text)).casefold())
    # Turkish pairs its two i's with other capitals than English does.
    return ids.digest(folded.replace("\u0131", "i").replace("i\u0307", "i"))


def skeleton_of(username: str) -> str:
    """The skeleton of a clean username, as a digest."""
    shapes = unicodedata.normalize("NFKD", username).translate(_shapes()).casefold()
    # A dot above an i or a j takes the place of its own.
    return ids.digest(re.sub("(?<=[lj])\u0307+", "", unicodedata.normalize("NFD", shapes)))


def _cleaned(text: str | None, limit: int) -> str | None:
    if not isinstance(text, str | None):
        raise _refused("A username is text. Put a number in quotes.")
    if not (text := (text or "").strip()):
        return None
    # The first test spares a huge input the normalising, which joins at most four characters into one.
    if len(text) > 8 * limit or len(username := _tidied(text)) > limit:
        raise _refused(f"A username has at most {limit} characters.")
    if is_email(username):
        raise _refused('A username cannot have "@" in it.')
    # A character that is not assigned yet could be normalised otherwise once it is.
    if not (username and username.isprintable() and len(text.splitlines()) == 1):
        raise _refused("A username is one line of visible characters.")
    if ids.is_id(username.lower()):
        raise _refused("A username cannot be 32 hexadecimal digits, which is how a user's id looks.")
    return username


def _tidied(text: str) -> str:
    """Drop invisible characters and extra spaces, and make full-width and styled characters plain."""
    plain = unicodedata.normalize("NFKC", _BLANK.sub("", visible(text))).translate(_STRAIGHTENED)
    # NFKC splits a common vowel of Thai and of Lao, which no keyboard does.
    plain = plain.replace("\u0e4d\u0e32", "\u0e33").replace("\u0ecd\u0eb2", "\u0eb3")
    return re.sub(" +", " ", plain).strip()


def _is_disguised(word: str) -> bool:
    """Whether it mixes alphabets that look alike, or has a mark that sits on nothing or hides behind its twin."""
    scripts = {unicodedata.name(each, "").partition(" ")[0] for each in word}
    pairs = itertools.pairwise(" " + unicodedata.normalize("NFD", word))
    has_stray_mark = any(unicodedata.category(each) == "Mn" and last in (each, " ") for last, each in pairs)
    return has_stray_mark or len(scripts & _KINDRED_SCRIPTS) > 1


def _refused(message: str) -> Refusal:
    return invalid("username", message)


@functools.cache
def _letters() -> re.Pattern[str]:
    ranges = (
        "-".join(map(_text, each.split("-"))) for line in _lines("letters.txt") for each in line.split()
    )
    return re.compile(f"[{''.join(ranges)}\u0e33\u0eb3{re.escape(_PUNCTUATION)}]+")


@functools.cache
def _shapes() -> dict[int, str]:
    groups = (line.split(":") for line in _lines("look_alikes.txt"))
    return {ord(each): _text(shape) for shape, alike in groups for each in _text(alike)}


def _lines(name: str) -> list[str]:
    lines = files(__package__).joinpath(name).read_text("ascii").splitlines()
    return [line for line in lines if not line.startswith("#")]


def _text(code_points: str) -> str:
    return "".join(chr(int(each, 16)) for each in code_points.split())
