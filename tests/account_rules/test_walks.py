"""An owner, an outsider and an operator take steps in a seeded random order, and the rules hold after each.

WALKS=500 takes more walks than usual, and FIRST_WALK=1000 other ones.
"""

import functools
import os
import random

import pytest
import sqlalchemy as sa

from authapp.domain import audit, email_addresses, endings, invitations, usernames
from authapp.domain.endings import Cause
from authapp.flows.account import credentials
from authapp.flows.sign_in import register
from authapp.methods.totp import Authenticator
from tests.account_rules import rules
from tests.account_rules.steps import Impossible, Steps, next_step
from tests.account_rules.world import RP_IDS, SETTINGS, World, without_a_trace
from tests.support.backends import postgres_only, sqlite_only

FIRST = int(os.environ.get("FIRST_WALK", 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get("WALKS", 24)))
STEPS_IN_A_WALK = 40
VARIANTS = [{}, {}, {"REQUIRE_EMAIL_VERIFICATION": "on"}, {"REQUIRE_MFA": "on"}]


@pytest.fixture
def walk(make_site, provider, clock, caplog):
    caplog.set_level("ERROR", "authapp")

    @functools.cache
    def sites_for(variant):
        settings = {**SETTINGS, **provider.settings(), **VARIANTS[variant]}
        return [make_site(**settings, PASSKEY_RP_ID=each) for each in RP_IDS]

    def take(seed):
        sites = sites_for(seed % len(VARIANTS))
        with without_a_trace(sites[0]):
            return _walk(World(sites, provider, clock), seed)

    return take


def _walk(world, seed):
    """Returns the steps. A failure lists them, with what each worked on."""
    chance, taken, notes = random.Random(seed), [], []
    try:
        while len(taken) < STEPS_IN_A_WALK:
            step, steps = next_step(world, chance, taken), Steps(world, chance)
            notes.append((step.__name__, steps.notes))
            try:
                step(steps)
            except Impossible:
                notes.pop()
                continue
            taken.append(step)
            world.look()
            world.hand_out_mail()
            # Far enough for an authenticator's next code.
            world.clock.advance(30)
            rules.check_all(world)
    except Exception as error:
        error.add_note("\n".join([f"Walk {seed}:", *(f"{name}: {', '.join(on)}" for name, on in notes)]))
        raise
    return taken


@sqlite_only
@pytest.mark.parametrize(
    "seed", [pytest.param(each, marks=[pytest.mark.long] * (each >= FIRST + len(VARIANTS))) for each in SEEDS]
)
def test_the_rules_hold_after_every_step(walk, seed):
    assert len(walk(seed)) == STEPS_IN_A_WALK


@pytest.mark.long
@postgres_only
@pytest.mark.parametrize("seed", range(SEEDS.stop, SEEDS.stop + len(VARIANTS)))
def test_the_rules_hold_on_postgresql(walk, seed):
    assert len(walk(seed)) == STEPS_IN_A_WALK


def _forgetting(cause, thing):
    return lambda patch: patch.setitem(endings.RULES, cause, endings.RULES[cause]._replace(**{thing: False}))


def _keeping_a_set_up_for_anyone(patch):
    _forgetting(Cause.PASSWORD_RESET, "set_up")(patch)
    patch.setattr(Authenticator, "pending_for", lambda self, _: self.sealed_pending_secret)


def _keeping_hidden_invitations(patch):
    patch.setattr(invitations, "sent_by", lambda *_: sa.false())


def _taking_a_word_for_a_look_alike(patch):
    patch.setattr(register, "clean_email", email_addresses.folded_email)
    patch.setattr(register, "is_same_mailbox", lambda *_: True)


def _leaving_invitations_in_the_log(patch):
    patch.setattr(audit, "forget_invited", lambda *_: None)


def _allowing_any_removal(patch):
    patch.setattr(credentials, "_can_pass_second_step", lambda *_: True)


def _comparing_usernames_only_by_case(patch):
    patch.setattr(usernames, "skeleton_of", usernames.key_of)


# How to put it back, and what the walks then have to say.
FAULTS = {
    "a look-alike is verified": (
        _taking_a_word_for_a_look_alike,
        "is verified, and nobody showed",
    ),
    "an invitation comes back": (_keeping_hidden_invitations, "invitation works after"),
    "an invited email address stays": (_leaving_invitations_in_the_log, rules.LEFT_NOWHERE),
    "a set-up outlives a reset": (
        _keeping_a_set_up_for_anyone,
        "set-up works after a reset",
    ),
    "a waiting sign-in outlives a sign-out": (
        _forgetting(Cause.SIGNED_OUT_EVERYWHERE, "second_step"),
        "waiting sign-in works after a sign-out",
    ),
    "a link outlives a password": (
        _forgetting(Cause.PASSWORD_CHANGED, "verify_email"),
        "link works after a change of password",
    ),
    "a dead passkey locks the owner out": (_allowing_any_removal, rules.A_WAY_IN),
    "a look-alike username is given out": (_comparing_usernames_only_by_case, rules.ONE_HOLDER),
}


@pytest.mark.long
@sqlite_only
@pytest.mark.parametrize("fault", FAULTS)
def test_the_walks_catch_a_fault_that_is_put_back(walk, monkeypatch, fault):
    put_back, complaint = FAULTS[fault]
    put_back(monkeypatch)
    with pytest.raises(rules.Broken, match=complaint):
        for seed in SEEDS:
            walk(seed)
