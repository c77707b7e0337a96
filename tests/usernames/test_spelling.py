"""Which usernames are allowed, and which count as the same or as alike."""

import hashlib
import sys
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from authapp.domain.usernames.spelling import (
    clean_imported_username,
    clean_username,
    is_email,
    key_of,
    skeleton_of,
)
from authapp.errors import Refusal

REAL = [
    "josé",
    "Иван",
    "田中",
    "a.b-c",
    "Mary Ann",
    "O'Brien",
    "_x_",
    "42",
    "Νίκος",
    "محمد",
    "דוד",
    "प्रिया",
    "น้ำ",
]
REAL += [
    "민준",
    "さくら",
    "ユーザー1",
    "佐々木",
    "Nguyễn",
    "İpek",
    "ışık",
    "Straße",
    "Łukasz",
    "Иван_dev",
    "x" * 64,
]


@pytest.mark.parametrize("name", REAL)
def test_a_real_name_is_stored_as_it_is_written(name):
    assert clean_username(name) == clean_imported_username(name) == name


@pytest.mark.parametrize(
    ("typed", "stored"),
    [
        ("  Mary \u00a0Ann\n", "Mary Ann"),
        ("ａｄａ", "ada"),
        ("𝐚𝐝𝐚", "ada"),
        ("a\u200bd\u00ada\ufe0f\u3164\u2800\u202e", "ada"),
        ("jose\u0301", "josé"),
        ("O’Brien", "O'Brien"),
        ("e\u0301" * 64, "é" * 64),
        (" ", None),
    ],
)
def test_what_keyboards_and_clipboards_add_is_tidied_away(typed, stored):
    assert clean_username(typed) == stored


@pytest.mark.parametrize(
    "name",
    [
        "a@b",
        "a＠b",
        "a﹫b",
        "a\nb",
        "a\tb",
        "a\0",
        "a\ud800",
        "\u200b",
        "a\U000e0080",
        "a\ue000",
        "A1" * 16,
        42,
    ],
)
def test_what_no_username_may_be(name):
    for clean in (clean_username, clean_imported_username):
        with pytest.raises(Refusal) as refusal:
            clean(name)
        assert list(refusal.value.fields) == ["username"]


@pytest.mark.parametrize(
    "name",
    ["<b>", "a/b", "..", "a+b", "🦊", "аda", "admiп", "ᴀᴅᴀ", "Ꭺda", "é\u0301", "\u0301a", "x" * 65, "ﬃ" * 22],
)
def test_what_only_an_import_may_bring(name):
    with pytest.raises(Refusal):
        clean_username(name)
    assert clean_imported_username(name)


@pytest.mark.parametrize("name", ["x" * 151, "\ufdfa" * 10, "\u0301" * 5_000_000], ids=len)
def test_the_length_is_measured_after_normalising(name):
    with pytest.raises(Refusal, match="at most 150 characters"):
        clean_imported_username(name)


def test_nothing_that_becomes_an_at_sign_passes_for_a_username():
    signs = [each for each in map(chr, range(sys.maxunicode)) if "@" in unicodedata.normalize("NFKC", each)]
    assert len(signs) == 3 and all(map(is_email, signs))


@pytest.mark.parametrize(
    "pair",
    ["ada ADA", "josé JOSE\u0301", "Иван иВАН", "Straße STRASSE", "Νίκος ΝΊΚΟΣ", "İpek ipek", "ışık IŞIK"],
)
def test_spellings_of_one_username_have_one_key(pair):
    assert len(set(map(key_of, pair.split()))) == 1


@pytest.mark.parametrize(
    "pair",
    [
        *("user1 userl", "Ian lan", "admin ADMlN", "bob b0b", "modern rnodern", "will vvill", "cop сор"),
        *("BOT вот", "ANNA ΑΝΝΑ", "ava ανα", "josé јоѕе\u0301", "カ 力", "ada ɑda", "ada Ꭺda", "jo j\u0307o"),
    ],
)
def test_look_alikes_have_one_skeleton_and_two_keys(pair):
    names = list(map(clean_imported_username, pair.split()))
    assert (len(set(map(skeleton_of, names))), len(set(map(key_of, names)))) == (1, 2)


def test_names_that_can_be_told_apart_are_different():
    names = [*REAL, "jose", "a-b.c", "abc", "MaryAnn", "Ivan", "user1", "user2", "ann", "anna"]
    assert len(set(map(skeleton_of, names))) == len(set(map(key_of, names))) == len(names)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.text(max_size=12))
def test_what_was_typed_finds_what_was_stored(typed):
    try:
        stored = clean_imported_username(typed)
    except Refusal:
        return
    assert not stored or (clean_imported_username(stored), key_of(typed)) == (stored, key_of(stored))


def test_the_stored_forms_never_change():
    """If this fails, after an edit or on a newer Python, stored usernames would no longer be found or protected."""
    # A fixed set of characters, whichever version of Unicode this Python has.
    old = [each for each in map(chr, range(0x10000)) if unicodedata.ucd_3_2_0.category(each)[0] in "LMN"]
    text = " ".join(old)
    digest = hashlib.sha256((key_of(text) + skeleton_of(text)).encode()).hexdigest()
    assert digest[:16] == "1f2123c4cdb6ac2d"
