"""No removal leaves an account with a second step that nothing can answer."""

import pytest

from authapp.errors import Refusal
from authapp.flows.operator import administer
from authapp.methods.passkeys import flows
from tests.support.authenticator import with_passkey
from tests.support.devices import outcome
from tests.support.site import OPERATOR
from tests.support.steps import enrol

LAST = (409, "last_way_in")


@pytest.fixture
def owner(site):
    """Signed in, with two passkeys from before the RP ID changed."""
    owner = site.registered()
    owner.dead_keys = [with_passkey(owner), with_passkey(owner)]
    site.sql("UPDATE passkeys SET rp_id = 'old.example'")
    return owner


def remove(owner, key):
    return outcome(owner.call("DELETE", f"/auth/passkeys/{key.id}"))


def test_the_last_passkey_that_works_goes_only_after_the_dead_ones(site, owner):
    site.sql("DELETE FROM recovery_codes")
    key = with_passkey(owner)
    assert remove(owner, key) == LAST
    with pytest.raises(Refusal, match="passkey for another domain"):
        flows.remove_as_operator(site.services, OPERATOR, owner.user["id"], key.id)
    assert outcome(key.sign_in(site.device())) == 200
    assert [remove(owner, each) for each in (*owner.dead_keys, key)] == [204] * 3
    assert outcome(site.device().login()) == 200


def test_the_authenticator_app_stays_too_unless_an_operator_removes_everything(site, owner):
    enrol(owner)
    site.sql("DELETE FROM recovery_codes")
    assert outcome(owner.call("DELETE", "/auth/totp")) == LAST
    assert administer.reset_second_factor(site.services, OPERATOR, owner.user["id"])
    assert outcome(site.device().login()) == 200


def test_a_recovery_code_is_enough_to_let_it_go(owner):
    assert remove(owner, with_passkey(owner)) == 204


def test_dead_passkeys_can_go_when_nothing_else_is_left(site, owner):
    site.sql("DELETE FROM recovery_codes")
    assert [remove(owner, each) for each in owner.dead_keys] == [204, 204]
    assert outcome(site.device().login()) == 200
