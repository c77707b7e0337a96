"""Tabs, lost replies, a thief and the clock, in seeded random orders, against the real rotation code."""

import contextlib
import random
from dataclasses import dataclass, replace

import pytest

from authapp.binding import keys
from authapp.binding.checks import ProofWanted
from authapp.binding.tickets import PROOF_SECONDS
from authapp.domain import ids
from authapp.domain.devices import Client, Evidence
from authapp.domain.sessions import Transport
from authapp.errors import Refusal
from authapp.flows.sessions.browser_cookies import CookieJar
from authapp.flows.sessions.refresh import refresh
from authapp.flows.sign_in import pipeline
from authapp.flows.sign_in.pipeline import SessionOptions
from tests.support.binding import DeviceKey
from tests.support.devices import EMAIL, PASSWORD
from tests.support.site import DAY

GRACE = 30
SEEDS = range(40)


@dataclass
class Request:
    token: str
    key: str | None
    reply: str | None = None
    served: bool = False


class Story:
    """One session, and every token it was ever given."""

    def __init__(self, site, clock, transport=Transport.COOKIE):
        self.site, self.clock, self.transport = site, clock, transport
        grant = pipeline.sign_in(
            site.services,
            Client(),
            {"email": EMAIL, "password": PASSWORD},
            SessionOptions(transport=transport),
        )
        self.owner, self.session_id = Client(device_id=grant.device_id), grant.session_id
        self.jar = grant.refresh_token
        self.chain = [grant.refresh_token]
        self.spent_at = {}

    def serve(self, request, client=None):
        client, in_body = client or self.owner, request.token if self.transport is Transport.BODY else None
        jar = CookieJar(
            [] if in_body else [request.token], [client.device_id] if client.device_id else [], []
        )
        grant = refresh(self.site.services, client, in_body, jar, request.key)
        request.served, request.reply = True, grant.refresh_token
        if request.reply and request.reply != self.chain[-1]:
            assert request.token == self.chain[-1], "the chain forked"
            assert request.reply not in self.chain
            self.spent_at[request.token] = self.clock.now
            self.chain.append(request.reply)

    def deliver(self, request):
        self.jar = request.reply or self.jar

    def refresh_alone(self):
        self.serve(request := Request(self.jar, None))
        self.deliver(request)

    def race(self, chance):
        """Tabs that share the jar and take no lock, all done within the grace period. Some replies are lost."""
        tabs = [None] * chance.randint(2, 6)
        time_left = GRACE - 0.01
        while tabs:
            pause = chance.choice([0, 0, chance.uniform(0, time_left / 2)])
            self.clock.advance(pause)
            time_left -= pause
            index = chance.randrange(len(tabs))
            if (request := tabs[index]) is None:
                tabs[index] = Request(self.jar, None)
            elif not request.served:
                self.serve(request)
            elif chance.random() < 0.2:
                tabs[index] = None
            else:
                self.deliver(tabs.pop(index))

    def lose_replies(self, chance):
        """One client, which keeps its key until a reply arrives, however long that takes."""
        key = ids.new_secret()
        for _ in range(chance.randint(1, 3)):
            self.serve(Request(self.jar, key))
            self.clock.advance(chance.choice([0, 1, GRACE, DAY]))
        self.serve(request := Request(self.jar, key))
        self.deliver(request)

    def row(self):
        (row,) = self.site.sql(
            "SELECT generation, end_reason FROM sessions WHERE id = :id", id=self.session_id
        )
        return tuple(row)


class BoundStory(Story):
    """The owner gets a proof for each request, and another when asked."""

    def __init__(self, site, clock):
        super().__init__(site, clock)
        self.key, self.tickets = DeviceKey(), site.services.binding.tickets
        offer = self.tickets.offer(self.session_id, "a permit that nobody has")
        keys.register(site.services, self.key.sign(offer, jwk=self.key.jwk))
        self.prove()

    def prove(self):
        signed = self.key.sign(self.tickets.challenge(self.session_id, self.clock.now))
        proof = keys.prove(self.site.services, self.session_id, signed).proof
        self.owner = replace(self.owner, evidence=Evidence([proof]))

    def serve(self, request, client=None):
        if not client:
            self.prove()
        super().serve(request, client)

    def refresh_as(self, client, token):
        """Without the check for forks, since taking a session back is one."""
        jar = CookieJar([token], [client.device_id])
        return refresh(self.site.services, client, None, jar, None).refresh_token or token


@pytest.fixture
def site(make_site):
    site = make_site(RATE_LIMITS="off")
    site.registered()
    return site


@pytest.fixture
def enforcing(site, make_site):
    return make_site(RATE_LIMITS="off", DEVICE_BINDING="enforce")


@pytest.mark.long
def test_honest_client_is_never_signed_out_and_its_first_token_is_never_forgotten(site, clock):
    for seed in SEEDS:
        chance, story = random.Random(seed), Story(site, clock)
        for _ in range(6):
            chance.choice([story.race, story.race, story.lose_replies])(chance)
            clock.advance(chance.choice([0, 10, GRACE - 1, GRACE, DAY]))
            assert story.jar == story.chain[-1], f"seed {seed}: a spent token is left in the jar"
        clock.advance(GRACE)
        story.refresh_alone()
        assert story.row() == (len(story.chain) - 1, None), f"seed {seed}"

        clock.advance(GRACE)
        with pytest.raises(Refusal, match="already used"):
            story.serve(Request(story.chain[0], None))
    assert site.sql("SELECT count(*) FROM sessions") == [(len(SEEDS) + 1,)]


@pytest.mark.parametrize(
    ("transport", "steals_device_id"),
    [(Transport.COOKIE, True), (Transport.COOKIE, False), (Transport.BODY, False)],
)
def test_whoever_falls_behind_ends_the_session(site, clock, transport, steals_device_id):
    caught = 0
    for seed in SEEDS:
        chance, story = random.Random(seed), Story(site, clock, transport)
        holders = {"owner": story.jar, "thief": story.jar}
        clients = {"owner": story.owner, "thief": story.owner if steals_device_id else Client()}
        for _ in range(40):
            clock.advance(chance.choice([0, 1, 7, 16, GRACE - 1, GRACE]))
            who = chance.choice(list(holders))
            request = Request(holders[who], chance.choice([None, ids.new_secret()]))
            is_late = clock.now - story.spent_at.get(request.token, clock.now) >= GRACE
            try:
                story.serve(request, clients[who])
            except Refusal as refusal:
                assert request.token != story.chain[-1], f"seed {seed}: the current token was refused"
                assert (refusal.code, story.row()[1]) == ("refresh_token_reused", "token_reused")
                caught += 1
                break
            assert not is_late, f"seed {seed}: a token was served after its grace"
            holders[who] = request.reply or holders[who]
    assert caught == len(SEEDS)


@pytest.mark.long
def test_a_bound_clients_tabs_and_lost_replies_raise_no_alarm(enforcing, clock):
    for seed in SEEDS[:15]:
        chance, story = random.Random(seed), BoundStory(enforcing, clock)
        for _ in range(6):
            chance.choice([story.race, story.race, story.lose_replies])(chance)
            clock.advance(chance.choice([0, 10, GRACE - 1, GRACE, DAY]))
            assert story.jar == story.chain[-1], f"seed {seed}: a spent token is left in the jar"
        assert story.row() == (len(story.chain) - 1, None), f"seed {seed}"
    assert "cookies_copied" not in dict(enforcing.events())


@pytest.mark.long
def test_a_copy_of_a_bound_session_soon_fails_and_never_signs_the_owner_out(enforcing, clock):
    for seed in SEEDS[:20]:
        chance, story = random.Random(seed), BoundStory(enforcing, clock)
        thief, stolen, copied_at = story.owner, story.jar, clock.now
        for _ in range(30):
            clock.advance(chance.choice([0, 1, 7, 16, GRACE, 60]))
            action = chance.choice(["owner", "owner", "thief", "thief", "copy"])
            if action == "copy":
                thief, stolen, copied_at = story.owner, story.jar, clock.now
            elif action == "owner":
                try:
                    story.jar = story.refresh_as(story.owner, story.jar)
                except ProofWanted:
                    story.prove()
                    story.jar = story.refresh_as(story.owner, story.jar)
            else:
                evidence = thief.evidence._replace(is_excused=chance.random() < 0.2, times_asked=9)
                with contextlib.suppress(Refusal):
                    stolen = story.refresh_as(replace(thief, evidence=evidence), stolen)
                    assert clock.now - copied_at < PROOF_SECONDS, f"seed {seed}: an old copy was served"
        assert story.row()[1] is None, f"seed {seed}"
    assert {detail for kind, detail in enforcing.events() if kind == "cookies_copied"} == {
        "refused",
        "taken_back",
    }
