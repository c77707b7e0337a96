"""What an administrator does to a user's links."""

import pytest

from authapp.flows.operator import administer
from tests.providers.steps import count, entered, links_of
from tests.support.devices import PASSWORD, outcome
from tests.support.provider import visit
from tests.support.site import MINUTE, OPERATOR, text_of
from tests.support.steps import NEW_PASSWORD, reset, reset_token


@pytest.fixture
def admin(site):
    administer.create_user(site.services, OPERATOR, "root@example.com", PASSWORD, roles=["admin"])
    return site.signed_in("root@example.com")


def unlinking(user, link):
    return f"/account/admin/users/{user['id']}/links/{link['id']}/unlink"


def test_an_administrator_unlinks_even_the_last_way_in(site, provider, admin):
    owner = entered(site, provider)
    path = unlinking(owner.user, *links_of(owner))
    assert path in admin.page(f"/account/admin/users/{owner.user['id']}").text
    assert "only way to sign in" in admin.page(path).text
    site.take_mail()

    assert "That account is unlinked" in admin.submit(path).text

    assert "removed by an administrator: Acme" in " ".join(text_of(site.take_mail()[0]).split())
    assert "An administrator removed a way to sign in" in owner.page("/account/activity").text
    assert visit(site.device(), provider).status_code == 409
    assert admin.submit(path).status_code == 404
    reset(owner, reset_token(site))
    assert outcome(owner.login(password=NEW_PASSWORD)) == 200


def test_unlinking_needs_the_role_the_right_user_and_a_recent_sign_in(site, provider, admin, clock):
    owner = entered(site, provider)
    (link,) = links_of(owner)

    assert owner.submit(unlinking(owner.user, link)).status_code == 403
    assert admin.submit(unlinking(admin.user, link)).status_code == 404
    clock.advance(11 * MINUTE)
    assert admin.submit(unlinking(owner.user, link)).request.path == "/account/confirm"

    assert count(site, "provider_links") == 1
