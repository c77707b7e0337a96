"""Someone else's word verifies exactly the mailbox that it names."""

import pytest

from authapp.domain.email_addresses import is_same_mailbox
from authapp.errors import Refusal
from authapp.flows.account import invitations
from authapp.flows.operator import administer
from tests.providers.steps import entered, links_of
from tests.support.backends import sqlite_unless_marked  # noqa: F401
from tests.support.devices import EMAIL, outcome
from tests.support.provider import visit
from tests.support.site import OPERATOR, token_in
from tests.support.steps import confirm_address, last_mail, reset, reset_token
from tests.support.terminal import Terminal

PLAIN, IN_PUNYCODE, DOTTED = "kim@clinic.example", "kim@xn--clinic-ryd.example", "kim@cli\u0307nic.example"
# Tidying turns each into the plain one, and each can be a mailbox of its own.
LOOK_ALIKES = [
    "ｋim@clinic.example",
    "ki\u0307m@clinic.example",
    "\u212aim@clinic.example",
    "k\u200dim@clinic.example",
]


@pytest.fixture
def site(make_site, provider):
    return make_site(**provider.settings())


@pytest.mark.parametrize(
    ("named", "stored"),
    [
        (" Kim@Clinic.Example", PLAIN),
        (IN_PUNYCODE, DOTTED),
        ("ZOE\u0308@xn--bcher-kva.example", "zoë@bücher.example"),
    ],
)
def test_case_unicode_form_and_punycode_name_the_same_mailbox(named, stored):
    assert is_same_mailbox(named, stored)


def test_a_providers_word_for_a_look_alike_domain_verifies_only_that(site, provider):
    asked = []
    site.services.host_app.registration_checks.append(lambda email, _name: asked.append(email))
    provider.claims = {"email": IN_PUNYCODE}
    outsider = entered(site, provider).user
    assert (outsider["email"], outsider["email_verified"], asked) == (DOTTED, True, [DOTTED])
    assert site.registered(PLAIN).user["id"] != outsider["id"]


@pytest.mark.parametrize("named", LOOK_ALIKES)
def test_a_providers_word_for_a_look_alike_name_makes_only_a_squatter(site, provider, named):
    provider.claims = {"email": named}
    user = entered(site, provider).user
    assert (user["email"], user["email_verified"]) == (PLAIN, False)
    assert outcome(reset(site.device(), reset_token(site, PLAIN))) == 204
    assert visit(site.device(), provider).status_code == 409


@pytest.mark.parametrize("named", LOOK_ALIKES)
def test_an_operators_word_for_a_look_alike_verifies_nothing(site, named):
    created = administer.create_user(site.services, OPERATOR, named, None, email_verified=True)
    assert (created.email, created.email_verified) == (PLAIN, False)
    fields = {"email": named, "email_verified": True}
    assert not administer.update_user(site.services, OPERATOR, created.id, fields).email_verified
    assert administer.update_user(
        site.services, OPERATOR, created.id, fields | {"email": PLAIN}
    ).email_verified


def test_check_lists_an_account_that_the_last_release_gave_to_a_look_alike(site, provider, settings):
    provider.claims = {"email": "Bo@xn--bcher-kva.example", "sub": "honest"}
    entered(site, provider)
    provider.claims = {"email": IN_PUNYCODE}
    entered(site, provider)
    assert "outsider" not in Terminal(settings)("check").output
    site.sql("UPDATE users SET email = :plain WHERE email = :dotted", plain=PLAIN, dotted=DOTTED)
    # Changing it at the provider hides nothing.
    provider.claims = {"email": "harmless@example.com"}
    entered(site, provider)
    warnings = [line for line in Terminal(settings)("check").output.splitlines() if "outsider" in line]
    assert len(warnings) == 1 and PLAIN in warnings[0]


def test_an_operators_word_proves_an_email_address_that_was_only_verified(site, provider):
    provider.claims = {"email_verified": False}
    user_id = entered(site, provider).user["id"]
    confirm_address(site)
    administer.update_user(site.services, OPERATOR, user_id, {"email_verified": True})
    assert site.events()[-1] == ("user_updated", "email_verified")
    assert outcome(reset(site.device(), reset_token(site))) == 204
    assert len(links_of(entered(site, provider))) == 1


def test_a_name_is_measured_as_it_is_stored(site, provider):
    # Normalising makes two characters of this one, and one of the other two.
    grows, shrinks = "\u095b", "e\u0301"
    assert site.device().register(name=grows * 60).json["fields"] == {"name": "Use at most 100 characters."}
    assert site.registered("bo@example.com", name=shrinks * 100).user["name"] == "é" * 100
    with pytest.raises(Refusal, match="at most 100"):
        invitations.invite(site.services, OPERATOR, EMAIL, name=grows * 60)
    provider.claims = {"name": grows * 60}
    assert entered(site, provider).user["name"] == "\u091c\u093c" * 50


def test_an_invitation_keeps_the_long_name_that_the_last_release_stored(site, provider):
    invitations.invite(site.services, OPERATOR, EMAIL)
    site.sql("UPDATE invitations SET name = :name", name="\u091c\u093c" * 60)
    assert len(entered(site, provider, invitation=token_in(last_mail(site))).user["name"]) == 120
