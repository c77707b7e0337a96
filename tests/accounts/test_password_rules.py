"""Which new passwords are refused as guessable, and why."""

import random
import string

import pytest

from authapp.domain.passwords import policy
from authapp.errors import Refusal

REFUSED = {
    "common word": [
        *("Password123!", "Admin@123", "P@ssw0rd2024", "Summer2025!", "!Monkey99", "2024Dragon"),
        *("Jessica19870412", "drowssap1!", "Ｗｅｌｃｏｍｅ＠１", "Root@123456"),
    ],
    "Repeating": ["tttttttt", "z" * 1024, "xk9xk9xk9", "passwordpasswordpassword", "🙂🙃" * 4, "qpqpqpqp1!"],
    "sequence": [
        *("1234567890123456", "lmnopqrstu", "9876543210987", "Abcd@1234", "Aa@123456", "1qaz@WSX3edc"),
        *("ytrewq654321", "йцукенгшщз", "٣٤٥٦٧٨٩٠١", "aaaabbbbcccc", "Ghjkl@2024"),
    ],
    "date": ["19870412", "12.04.1987", "04/12/87", "1987-04-12!", "12april1987", "١٩٨٧٠٤١٢"],
    "your email address": [
        *("Ada.Lovelace@analytical.example", "ada.lovelace#1815", "AdaLovelace1!", "L0velace2024"),
        *("Analytical@1", "Acme Portal 1", "AcmePortal2026!"),
    ],
}


def reason_against(password):
    try:
        policy.refuse_if_weak(
            password, "password", email="ada.lovelace@analytical.example", app_name="Acme Portal"
        )
    except Refusal as refusal:
        assert refusal.code == "weak_password"
        return refusal.fields["password"]
    return ""


@pytest.mark.parametrize("reason", REFUSED)
def test_guessable_password_is_refused_with_the_reason(reason):
    assert {
        each: reason_against(each) for each in REFUSED[reason] if reason not in reason_against(each)
    } == {}


def test_passphrases_are_accepted():
    phrases = [
        *("correct horse battery", "tangerine kettle 47 orbit", "my password is a green heron"),
        *("ada likes 12 herons", "春眠不覚暁処処聞啼鳥", "83920571649302", "vq7#Lm2xT9" * 2),
    ]
    assert [each for each in phrases if reason_against(each)] == []


def test_what_a_password_manager_makes_is_accepted():
    chance, alphabet = random.Random(1), string.ascii_letters + string.digits + "!@#$%&*-_"
    made = ["".join(chance.choices(alphabet, k=length)) for length in (12, 16, 20, 64, 1024) * 200]
    assert [each for each in made if reason_against(each)] == []
