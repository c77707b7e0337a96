"""The advice in docs/providers.md on admitting only one's own people."""

import authapp
from tests.providers.steps import count, entered
from tests.support.devices import PASSWORD, outcome
from tests.support.provider import visit
from tests.support.site import token_in

STRANGER = "eve@elsewhere.example"


def gets_in(site, provider, email, *, is_vouched_for):
    """For each way to register, whether it gives a session without a mailed link being opened."""
    devices = by_api, by_page, by_provider = [site.device() for _ in range(3)]
    provider.claims = {"sub": email, "email": email, "email_verified": is_vouched_for}
    visit(by_provider, provider)
    by_api.register(email)
    by_page.submit("/account/register", email=email, password=PASSWORD)
    by_api.login(email)
    visit(by_provider, provider)
    provider.claims = {}
    return [outcome(device.refresh()) == 200 for device in devices]


def test_a_private_issuer_alone_keeps_nobody_out(site):
    site.device().submit("/account/register", email=STRANGER, password=PASSWORD)
    assert outcome(site.device().login(STRANGER)) == 200


def test_invitations_admit_only_the_invited(make_site, provider):
    site = make_site(**provider.settings(), ALLOW_REGISTRATION="false")
    assert not any(gets_in(site, provider, STRANGER, is_vouched_for=True))
    assert count(site, "users") == 0

    with site.app.app_context():
        authapp.invite_user("ada@example.com")

    assert entered(site, provider, invitation=token_in(site.take_mail()[0])).user["email_verified"]


def test_a_rule_with_verification_admits_only_the_domains_people(make_site, provider):
    def only_colleagues(email, _name):
        if not email.endswith("@example.com"):
            raise authapp.Refusal("Use your example.com email address.")

    site = make_site(**provider.settings(), REQUIRE_EMAIL_VERIFICATION="true")
    with site.app.app_context():
        authapp.before_registration(only_colleagues)

    assert not any(gets_in(site, provider, STRANGER, is_vouched_for=True))
    assert count(site, "users") == 0
    assert not any(gets_in(site, provider, "boss@example.com", is_vouched_for=False))
    assert entered(site, provider).user["email_verified"]
