"""Which passkeys and links outlast a reset, and what a provider's visitor can learn or contest."""

import pytest

from authapp.flows.operator import administer
from authapp.flows.operator.administer import update_user
from tests.providers.steps import LINK, count, entered, links_of
from tests.support.authenticator import with_passkey
from tests.support.backends import both_backends
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.provider import visit
from tests.support.site import OPERATOR, link_in, token_in
from tests.support.steps import NEW_PASSWORD, first_step, last_mail, reset, reset_token


@pytest.fixture
def strict(make_site, provider):
    return make_site(**provider.settings(), REQUIRE_EMAIL_VERIFICATION="true")


def link_to_the_email_address(site, how):
    """Returns the holder's device, and the link that went to EMAIL."""
    if how == "registered":
        return site.registered(), link_in(last_mail(site))
    holder = site.registered("holder@example.com")
    holder.submit(link_in(last_mail(site)))
    holder.call("POST", "/auth/email", {"email": EMAIL})
    return holder, link_in(last_mail(site))


@pytest.mark.parametrize("how", ["registered", "moved"])
def test_opening_a_squatters_link_leaves_them_no_way_in_after_a_reset(site, provider, how):
    (squatter, link), owner = link_to_the_email_address(site, how), site.device()
    earlier = with_passkey(squatter)
    owner.submit(link)
    later = with_passkey(squatter)
    assert "provider_linked" in visit(squatter, provider, LINK).location

    assert outcome(reset(owner, reset_token(site))) == 204

    assert count(site, "provider_links") == 0
    assert "A way to sign in was removed: every linked account" in [m["Subject"] for m in site.take_mail()]
    for key in (earlier, later):
        assert outcome(key.sign_in(site.device())) == (401, "passkey_invalid")
    # An honest user who opened the link on another device looks the same, so the factor stays.
    assert outcome(earlier.sign_in(owner, first_step(owner, password=NEW_PASSWORD))) == 200
    assert outcome(reset(site.device(), reset_token(site))) == 204
    assert outcome(earlier.sign_in(site.device())) == 200


@pytest.mark.parametrize("how", ["registered", "moved"])
def test_a_holder_who_opens_the_link_keeps_every_way_in(site, provider, how):
    holder, link = link_to_the_email_address(site, how)
    key = with_passkey(holder)
    visit(holder, provider, LINK)
    holder.submit(link)

    assert outcome(reset(site.device(), reset_token(site))) == 204

    assert (count(site, "provider_links"), outcome(key.sign_in(site.device()))) == (1, 200)


@pytest.mark.parametrize("change", [{"email": "new@example.com"}, {"email_verified": False}])
def test_an_account_that_was_ever_verified_keeps_its_second_factor(strict, change):
    strict.device().register()
    strict.device().submit(link_in(last_mail(strict)))
    owner, reader = strict.signed_in(), strict.device()
    key = with_passkey(owner)
    email = update_user(strict.services, OPERATOR, owner.user["id"], change).email

    assert outcome(reset(reader, reset_token(strict, email))) == 204

    assert outcome(key.sign_in(reader, first_step(reader, email=email, password=NEW_PASSWORD))) == 200


def test_an_owner_whom_a_provider_vouches_for_contests_the_registration(strict, provider):
    strict.device(ip="203.0.113.9").register()
    token, owner = token_in(last_mail(strict)), strict.device()

    assert visit(owner, provider).status_code == 409

    assert outcome(owner.call("POST", "/auth/email/verify", {"token": token})) == (400, "link_invalid")


def test_repeated_visits_do_not_show_whether_an_email_address_is_taken(strict, site, provider):
    site.registered()

    def answers(email):
        provider.claims = {"sub": email, "email": email, "email_verified": False}
        pages = [visit(strict.device(), provider) for _ in range(6)]
        return [(page.status_code, page.location) for page in pages]

    taken = answers(EMAIL)
    assert taken == answers("free@example.com")
    assert [status for status, _ in taken] == [303] * 5 + [429]


def visit_unvouched(site, provider, email):
    provider.claims = {"email": email, "email_verified": False}
    assert "check_mail" in visit(site.device(), provider).location


taken_and_free = pytest.mark.parametrize("email", ["taken@example.com", "free@example.com"])


@both_backends
@taken_and_free
def test_linking_does_not_show_whether_an_email_address_was_taken(strict, site, provider, email):
    site.registered("taken@example.com")
    visitor = site.registered()
    visitor.submit(link_in(last_mail(site)))
    visit_unvouched(strict, provider, email)
    visitor = strict.signed_in()

    assert "provider_linked" in visit(visitor, provider, LINK).location

    assert (len(links_of(visitor)), count(strict, "provider_links")) == (1, 1)


@taken_and_free
def test_nor_does_coming_back_with_another_email_address(strict, site, provider, email):
    site.registered("taken@example.com")
    visit_unvouched(strict, provider, email)

    provider.claims = {"email": None}
    assert "no email address" in visit(strict.device(), provider).text
    provider.claims = {"email": "own@example.com"}
    assert entered(strict, provider).user["email"] == "own@example.com"


def test_a_link_stays_once_its_email_address_is_verified(strict, provider):
    visit_unvouched(strict, provider, "Ada.L@Example.com")
    visit_unvouched(strict, provider, "Ada.L@Example.com")
    strict.device().submit(link_in(last_mail(strict)))
    administer.create_user(strict.services, OPERATOR, EMAIL, PASSWORD)

    assert visit(strict.signed_in(), provider, LINK).status_code == 409

    provider.claims = {"email": "moved@example.com"}
    assert entered(strict, provider).user["email"] == "ada.l@example.com"


def test_an_owner_who_meets_a_squatters_second_factor_is_told_whom_to_ask(site):
    with_passkey(site.registered())
    owner = site.device()
    reset(owner, reset_token(site))

    page = owner.submit("/account/login", email=EMAIL, password=NEW_PASSWORD)

    assert "ask this site's administrator" in page.text and owner.refresh_token is None
