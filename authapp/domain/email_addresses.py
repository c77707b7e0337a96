"""Email addresses as keyboards and clipboards produce them: the spelling to store, and the ones to look for."""

import itertools
import re
import unicodedata
from contextlib import suppress
from functools import partial

from email_validator import EmailNotValidError, validate_email

from authapp.domain.text import ascii_digits, is_unsafe, visible
from authapp.errors import Refusal, invalid

MAX_EMAIL_LENGTH = 254

_CAPITAL_DOTTED_I = "\u0130"
# What Python makes of it in lower case.
_DOTTED_I = "i\u0307"
_DOTLESS_I = "\u0131"
_MOST_DOTS_TRIED = 5
# They are invisible, and yet a domain with one is another domain.
_JOINERS = "\u200c\u200d"
_TO_FULL_WIDTH = {code: code + 0xFEE0 for code in range(0x21, 0x7F)}
_FROM_FULL_WIDTH = {wide: code for code, wide in _TO_FULL_WIDTH.items()}
# Phones curl an apostrophe as it is typed.
_STRAIGHTENED = str.maketrans("\u2018\u2019\u02bc", "'''")
# Mail reaches these inside private networks, and the validator refuses them.
_PRIVATE_ENDING = re.compile(r"(?<=[.\u3002\uff61])(local|localhost|arpa|onion)\Z", re.IGNORECASE | re.ASCII)
_validate = partial(validate_email, check_deliverability=False, test_environment=True)


def clean_email(text: str, field: str = "email") -> str:
    """The spelling under which a new email address is stored. Its domain is the one that `text` names.

    The part before the @-sign is tidied, so ask `is_same_mailbox` before taking anyone's word for the result.
    """
    _refuse_if_too_long(text, field)
    local, at, domain = text.translate(_FROM_FULL_WIDTH).rpartition("@")
    if _CAPITAL_DOTTED_I in domain:
        # On a Turkish keyboard it is the capital of "i". In a domain it is another letter.
        raise invalid(field, "Write the part after the @-sign in small letters.")
    domain = "".join(each if each in _JOINERS else visible(each) for each in domain).strip()
    return _validated_or_literal(_tidied(local) + at + domain, text, field)


def spellings(text: str) -> list[str]:
    """The spellings under which the account that someone means by `text` may be stored, the closest first.

    A small "i" never finds a dotless one, nor a dotted one in the domain. Otherwise a stranger could register such
    a spelling, which gets none of the owner's mail, and so hold the plain one for good.
    """
    email = _plainest(text)
    local, _, domain = email.rpartition("@")
    in_turkish = _tidied(text.replace("I", _DOTLESS_I)).rpartition("@")[0]
    found = [email]
    if not _is_plain(text):
        found = [_literal(text) or email]
        with suppress(Refusal):
            found.append(clean_email(text))
    found += [
        email,
        f"{in_turkish}@{domain}",
        folded(email),
        # Release 0.1.0 stores these as they were typed.
        *(f"{each}@{domain}" for each in _with_dots(local)),
        f"{local.translate(_TO_FULL_WIDTH)}@{domain}",
    ]
    # Limits count by the folded spelling, so none may reach an account under a count of its own.
    return [each for each in dict.fromkeys(found) if each == found[0] or folded(each) == folded(email)]


def folded_email(text: str) -> str:
    """The folded form of an email address as it was typed. Text that is no email address is refused."""
    return folded(_plainest(text))


def search_terms(text: str) -> list[str]:
    """What to look for within stored email addresses, given a whole one or a part."""
    terms = [text.lower(), _tidied(text), folded(text)]
    with suppress(Refusal):
        terms += spellings(text)
    return [term for term in dict.fromkeys(terms) if term]


def folded(text: str) -> str:
    """One form for all the spellings of a clean email address, or of a part of one. No mail goes to it."""
    if text.isascii():
        return text.lower()
    plain = ascii_digits(unicodedata.normalize("NFKC", text)).replace(_DOTLESS_I, "i")
    return _tidied(plain)


def is_same_mailbox(text: str, stored: str) -> bool:
    """Whether `text` names exactly the stored mailbox, apart from case, Unicode form and punycode.

    Someone else's word, such as a provider's or an import's, verifies nothing else: a look-alike can be anyone's.
    """
    # The Kelvin sign is one that would pass for a plain letter.
    disguised = (each for each in text if not each.isascii() and unicodedata.normalize("NFC", each).isascii())
    return _literal(text) == stored and not any(disguised)


def is_look_alike(text: str | None, stored: str) -> bool:
    """Whether `text` is another mailbox, which version 0.2 would have stored as this one."""
    if not text or _is_plain(text):
        return False
    with suppress(Refusal):
        return _plainest(text) == stored and not is_same_mailbox(text, stored)
    return False


def is_spelling_of(text: str, stored: str) -> bool:
    """Whether the two have one domain, and differ before the @-sign only in what tidying removes."""
    try:
        email = clean_email(text)
    except Refusal:
        return _literal(text) == stored
    return email.rpartition("@")[2] == stored.rpartition("@")[2] and _tidied(email) == _tidied(stored)


def _is_plain(text: str) -> bool:
    """Whether it is ASCII with no punycode, so that its literal, clean and plainest forms are all one."""
    return text.isascii() and "xn--" not in text.lower()


def _plainest(text: str) -> str:
    """The email address with its domain tidied too. That may be another domain, so it only serves to find accounts."""
    _refuse_if_too_long(text, "email")
    email = _validated_or_literal(_tidied(text), text, "email")
    # Punycode can hide what tidying removes.
    return email if email.isascii() else _validated_or_literal(_tidied(email), text, "email")


def _refuse_if_too_long(text: str, field: str) -> None:
    if len(text.strip()) > MAX_EMAIL_LENGTH:
        raise invalid(field, f"An email address has at most {MAX_EMAIL_LENGTH} characters.")


def _validated_or_literal(tidied: str, text: str, field: str) -> str:
    try:
        return _validated(tidied, field)
    except Refusal:
        # A full-width bracket, say, is valid where the plain one is not.
        if literal := _literal(text):
            return literal
        raise


def _tidied(text: str) -> str:
    """Lower the case, drop invisible characters, and make full-width ones and curled apostrophes plain."""
    lowered = visible(text).translate(_FROM_FULL_WIDTH).translate(_STRAIGHTENED).strip().lower()
    return unicodedata.normalize("NFC", re.sub("i\u0307+", "i", lowered))


def _literal(text: str) -> str | None:
    """The email address with only its case and Unicode form changed, or None if that is not valid.

    It is looked for first, so no account ever hides another.
    """
    local, at, domain = text.strip().rpartition("@")
    with suppress(Refusal):
        # The validator lowers the domain by the rules for domains, which are not Python's.
        return _validated(local.lower() + at + domain, "email")
    return None


def _with_dots(local: str) -> list[str]:
    """The spellings in which some "i" is the lower case that Python gives a Turkish dotted capital."""
    first, *rest = local.split("i", _MOST_DOTS_TRIED)
    choices = itertools.product(*(("i" + part, _DOTTED_I + part) for part in rest))
    return [*(first + "".join(choice) for choice in choices), local.replace("i", _DOTTED_I)]


def _validated(text: str, field: str) -> str:
    """Check an email address, and return it in the validator's normal form."""
    if not text:
        raise invalid(field, "Enter an email address.")
    # Mail software decodes "=?charset?...?=" even inside an email address, and would deliver elsewhere.
    if is_unsafe(text) or "=?" in text:
        raise invalid(field, "The email address has characters that are not allowed.")
    ending = private[0] if (private := _PRIVATE_ENDING.search(text)) else ""
    stand_in = "x" * len(ending)
    try:
        email = _normal_form(given := text.removesuffix(ending) + stand_in)
        if email != given:
            # Before 2.2 it does not check its own result, in which a Greek question mark has become a semicolon.
            _normal_form(email)
    except EmailNotValidError as error:
        raise invalid(field, str(error)) from None
    if "." not in email.rpartition("@")[2]:
        raise invalid(field, "The part after the @-sign needs a dot, as in example.com.")
    return email.removesuffix(stand_in) + ending.lower()


def _normal_form(text: str) -> str:
    """Run the validator. Before 2.3 it takes only 64 characters before the @-sign, so it gets more in parts."""
    local, _, domain = text.rpartition("@")
    if len(local) <= 64:
        return _validate(text).normalized
    for start in range(0, len(local), 60):
        # The parts overlap, so that two dots in a row are seen.
        _validate(f"x{local[start : start + 61]}x@{domain}")
    ends = _validate(f"{local[0]}x{local[-1]}@{domain}")
    if any(len(f"{local}@{each}".encode()) > MAX_EMAIL_LENGTH for each in (domain, ends.ascii_domain)):
        raise EmailNotValidError("The email address is too long.")
    return f"{unicodedata.normalize('NFC', local)}@{ends.domain}"
