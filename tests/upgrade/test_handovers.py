"""What has been there since version 0.2 passes from one version to the other, in every direction.

A handover is a generator. One version serves it up to its `yield`, and the other serves the rest.
"""

import contextlib
import secrets
import time
from urllib.parse import urlsplit

import jwt
import pyotp
import pytest
from flask import Flask
from werkzeug.middleware.http_proxy import ProxyMiddleware

from tests.providers.steps import CONFIRM, hidden, links_of
from tests.support.authenticator import Key, with_passkey
from tests.support.binding import ORIGIN, PERMIT, PROOF, PROVE, REGISTER, Browser, Chrome
from tests.support.devices import PASSWORD, outcome
from tests.support.provider import StandIn, set_out
from tests.support.receiver import Receiver
from tests.support.servers import serving, wait_until
from tests.upgrade.installation import NEW_PASSWORD, new_installation
from tests.upgrade.releases import TODAY, last_migration, since_0_2

pytestmark = [pytest.mark.long, since_0_2]

SERVICE_TOKEN = "s" * 32
CLAIMS = {"plan": "größer", "seats": [1, 2]}
NOT_PROVEN = (401, "session_proof_missing")


class Stage:
    """An installation on https, behind a balancer that sends every request to one node."""

    def __init__(self, installation, provider, receiver):
        self.installation, self.provider, self.receiver = installation, provider, receiver
        self.balancer = Flask("balancer")
        # The code that serves the first half.
        self.first = None

    def send_to(self, node):
        target = {"target": f"http://127.0.0.1:{node.port}", "host": None}
        self.balancer.wsgi_app = ProxyMiddleware(None, {"/auth": target, "/account": target}, timeout=60)

    def browser(self):
        return Browser(self.balancer)

    def registered(self, browser=None):
        browser = browser or self.browser()
        browser.email = new_email()
        assert outcome(browser.register(browser.email)) == 201
        return browser

    def as_service(self, method, path, **body):
        headers = {"Authorization": f"Bearer {SERVICE_TOKEN}"}
        response = self.browser().call(method, f"/auth/admin{path}", body or None, headers)
        assert response.status_code in (200, 201), response.text
        return response.json

    def come_back(self, browser, url, subject):
        """From the provider, which knows its user by that subject."""
        self.provider.claims = {"sub": subject, "email": f"{subject}@example.com"}
        return browser.request("GET", self.provider.approve(url))

    def entered(self, subject):
        browser = self.browser()
        assert self.come_back(browser, set_out(browser), subject).status_code == 303
        assert outcome(browser.refresh()) == 200
        return browser


def new_email():
    return f"{secrets.token_hex(6)}@example.com"


def claims_of(browser):
    return jwt.decode(browser.access_token, options={"verify_signature": False})


def opens_at_once(browser):
    return browser.request("GET", "/account/sessions").status_code == 200


def a_passkey_signs_in_and_is_the_second_step(stage):
    owner = stage.registered()
    key, browser = with_passkey(owner, origin=ORIGIN), stage.browser()
    yield
    assert outcome(key.sign_in(browser)) == 200 and browser.user["id"] == owner.user["id"]
    asked = stage.browser().login(owner.email)
    assert outcome(asked) == (403, "mfa_required")
    assert outcome(key.sign_in(stage.browser(), asked.json["mfa_token"])) == 200


def a_passkey_challenge_is_answered_unless_it_was_spent(stage):
    owner, browser = stage.registered(), stage.browser()
    key = with_passkey(owner, origin=ORIGIN)
    spent, waiting = key.answer(browser), key.answer(browser)
    assert outcome(browser.call("POST", "/auth/login/passkey", spent)) == 200
    made = Key(origin=ORIGIN).create(owner.call("POST", "/auth/passkey-options").json)
    yield
    assert outcome(browser.call("POST", "/auth/login/passkey", spent)) == (400, "challenge_invalid")
    assert outcome(browser.call("POST", "/auth/login/passkey", waiting)) == 200
    assert outcome(owner.call("POST", "/auth/passkeys", {"credential": made})) == 201


def a_provider_signs_in_to_the_linked_account(stage):
    owner = stage.registered()
    linked = stage.come_back(owner, set_out(owner, "/account/providers/acme/link"), "linked")
    assert "provider_linked" in linked.location
    newcomer, links = stage.entered("newcomer"), links_of(owner)
    yield
    assert [each["id"] for each in links_of(owner)] == [links[0]["id"]]
    assert stage.entered("linked").user["id"] == owner.user["id"]
    assert stage.entered("newcomer").user["id"] == newcomer.user["id"]


def a_visit_to_a_provider_finishes_unless_it_was_finished(stage):
    away, back = stage.browser(), stage.browser()
    url, used_url = set_out(away, "/account/providers/acme?next=/account/activity"), set_out(back)
    replay = back.copied()
    assert stage.come_back(back, used_url, "back").status_code == 303
    yield
    assert stage.come_back(away, url, "away").location == "/account/activity"
    assert outcome(away.refresh()) == 200 and away.user["email"] == "away@example.com"
    assert stage.come_back(replay, used_url, "back").status_code == 400


def a_confirmation_by_a_provider_takes_its_second_step(stage):
    owner = stage.entered("confirming")
    code = with_passkey(owner, origin=ORIGIN).recovery_codes[0]
    ticket = hidden(stage.come_back(owner, set_out(owner, CONFIRM), "confirming"), "ticket")
    yield
    assert owner.request("POST", f"{CONFIRM}/code", data={"ticket": ticket, "code": code}).status_code == 303
    assert "reauthenticated" in owner.cookies()


def a_bound_session_proves_itself_and_its_copy_is_refused(stage):
    owner = stage.registered(Chrome(stage.balancer))
    copy = owner.copied()
    copy.drop_cookie(PROOF)
    yield
    assert outcome(copy.refresh()) == NOT_PROVEN and not opens_at_once(copy)
    owner.drop_cookie(PROOF)
    assert outcome(owner.refresh()) == 200 and opens_at_once(owner)
    assert owner.sessions()[0]["bound"]


def a_permit_stands_in_until_the_first_proof(stage):
    owner = Chrome(stage.balancer)
    owner.browses_on = False
    stage.registered(owner).drop_cookie(PROOF)
    yield
    copy = owner.copied()
    copy.drop_cookie(PERMIT)
    owner.unreachable = {PROVE}
    assert [outcome(copy.refresh()), outcome(owner.refresh())] == [NOT_PROVEN, 200]


def a_page_token_opens_pages(stage):
    browser = stage.registered()
    assert jwt.get_unverified_header(browser.cookies()["access_token"])["typ"] == "page+jwt"
    yield
    assert opens_at_once(browser)


def a_renewal_whose_answer_was_lost_is_repeated(stage):
    browser = stage.registered()
    browser.drop_cookie("access_token")
    url = browser.request("GET", browser.request("GET", "/account/sessions").location).location
    assert any(name.startswith("renewal_") for name in browser.cookies())
    lost = browser.copied()
    assert lost.request("GET", url).status_code == 303
    yield
    assert urlsplit(browser.request("GET", url).location).path == "/account/sessions"
    assert browser.cookies()["refresh_token"] == lost.cookies()["refresh_token"] and opens_at_once(browser)


def a_reauthentication_outlasts_a_refresh(stage):
    browser = stage.registered()
    signed_in_at = claims_of(browser)["auth_time"]
    wait_until(lambda: time.time() > signed_in_at + 1)
    assert outcome(browser.call("POST", "/auth/reauthenticate", {"password": PASSWORD})) == 200
    confirmed_at = claims_of(browser)["auth_time"]
    yield
    assert outcome(browser.refresh()) == 200 and claims_of(browser)["auth_time"] == confirmed_at
    browser.drop_cookie("reauthenticated")
    assert outcome(browser.refresh()) == 200 and claims_of(browser)["auth_time"] == signed_in_at


def claims_and_an_external_id_stay(stage):
    fields = {"email": new_email(), "claims": CLAIMS, "external_id": "crm-7"}
    user, browser = stage.as_service("POST", "/users", **fields, password=PASSWORD), stage.browser()
    yield
    (found,) = stage.as_service("GET", "/users?external_id=crm-7")["users"]
    assert {**fields, "id": user["id"]}.items() <= found.items()
    assert outcome(browser.login(user["email"])) == 200 and CLAIMS.items() <= claims_of(browser).items()


def invitations_give_their_roles_and_claims(stage):
    by_service, by_admin, admin = new_email(), new_email(), stage.registered()
    stage.as_service("POST", "/invitations", email=by_service, name="Zoë", roles=["editor"], claims=CLAIMS)
    stage.as_service("PATCH", f"/users/{admin.user['id']}", roles=["admin"])
    assert by_admin in admin.submit("/account/admin/invitations/new", email=by_admin, roles="admin").text
    tokens = [stage.installation.mailed_token(each, "accept") for each in (by_service, by_admin)]
    yield
    editor, second_admin = guests = stage.browser(), stage.browser()
    for guest, token in zip(guests, tokens, strict=True):
        body = {"token": token, "password": PASSWORD}
        assert outcome(guest.call("POST", "/auth/invitations/accept", body)) == 201
    assert (editor.user["email"], editor.user["name"]) == (by_service, "Zoë")
    assert {**CLAIMS, "roles": ["editor"]}.items() <= claims_of(editor).items()
    assert claims_of(second_admin)["roles"] == ["admin"]


def an_unproven_email_address_stays_unproven_and_a_proven_one_proven(stage):
    squatter, holder = people = stage.registered(), stage.registered()
    keys = [with_passkey(each, origin=ORIGIN) for each in people]
    for person, reader in ((squatter, stage.browser()), (holder, holder)):
        token = stage.installation.mailed_token(person.email, "verify")
        assert outcome(reader.call("POST", "/auth/email/verify", {"token": token})) == 204
    yield
    for person in people:
        stage.browser().call("POST", "/auth/password/forgot", {"email": person.email})
    for person in people:
        body = {"token": stage.installation.mailed_token(person.email, "reset"), "new_password": NEW_PASSWORD}
        assert outcome(stage.browser().call("POST", "/auth/password/reset", body)) == 204
    assert [outcome(key.sign_in(stage.browser())) for key in keys] == [(401, "passkey_invalid"), 200]


def a_half_set_up_authenticator_is_confirmed(stage):
    owner = stage.registered()
    totp = pyotp.TOTP(owner.call("POST", "/auth/totp").json["secret"])
    yield
    assert outcome(owner.call("POST", "/auth/totp/confirm", {"code": totp.now()})) == 200
    assert outcome(stage.browser().login(owner.email)) == (403, "mfa_required")


def a_waiting_webhook_is_delivered(stage):
    """The receiver accepts only a good signature."""
    email = stage.registered().email
    # A command sends none, and the first node has no WEBHOOK_URL.
    stage.installation.command(stage.first, "users", "disable", email, **stage.receiver.settings)
    yield
    wait_until(lambda: len(stage.receiver.types(email)) == 2)
    assert sorted(stage.receiver.types(email)) == ["session.ended", "user.updated"]


HANDOVERS = [
    a_passkey_signs_in_and_is_the_second_step,
    a_passkey_challenge_is_answered_unless_it_was_spent,
    a_provider_signs_in_to_the_linked_account,
    a_visit_to_a_provider_finishes_unless_it_was_finished,
    a_confirmation_by_a_provider_takes_its_second_step,
    a_bound_session_proves_itself_and_its_copy_is_refused,
    a_permit_stands_in_until_the_first_proof,
    a_page_token_opens_pages,
    a_renewal_whose_answer_was_lost_is_repeated,
    a_reauthentication_outlasts_a_refresh,
    claims_and_an_external_id_stay,
    invitations_give_their_roles_and_claims,
    an_unproven_email_address_stays_unproven_and_a_proven_one_proven,
    a_half_set_up_authenticator_is_confirmed,
    a_waiting_webhook_is_delivered,
]


@contextlib.contextmanager
def new_stage(request, backend):
    with contextlib.ExitStack() as stack:
        provider = StandIn(lambda app: stack.enter_context(serving(app)))
        settings = {"PUBLIC_URL": ORIGIN, "DEVICE_BINDING": "enforce", "SERVICE_TOKEN": SERVICE_TOKEN}
        # With no grace, only its key can make a spent token's return a repeat.
        settings |= {"REFRESH_GRACE": 0, **provider.settings()}
        installation = stack.enter_context(new_installation(request, backend, **settings))
        yield Stage(installation, provider, stack.enter_context(Receiver()))


def begin(stage, code, node):
    stage.first = code
    stage.send_to(node)
    begun = {handover: handover(stage) for handover in HANDOVERS}
    for each in begun.values():
        next(each)
    return begun


def finish(handover):
    assert list(handover) == []


def on_each_backend(*ways):
    """One parameter for both, or pytest would set a fixture up more than once for each pair."""
    params = [(backend, way) for backend in ("sqlite", "postgres") for way in ways]
    return pytest.fixture(scope="module", params=params, ids="-".join)


@on_each_backend("upgrade", "going back")
def after_a_stop(request, record, release):
    """The first version has stopped before the second starts. Going back takes the schema back too."""
    backend, way = request.param
    first, second = (release, TODAY) if way == "upgrade" else (TODAY, release)
    with new_stage(request, backend) as stage:
        with stage.installation.served_by(first) as node:
            begun = begin(stage, first, node)
        if first is TODAY:
            stage.installation.command(TODAY, "db", "downgrade", last_migration(record))
        assert stage.receiver.requests == []
        with stage.installation.served_by(second, **stage.receiver.settings) as node:
            stage.send_to(node)
            yield begun


@on_each_backend("old then new", "new then old")
def side_by_side(request, release):
    backend, way = request.param
    is_old_first = way == "old then new"
    with new_stage(request, backend) as stage:
        installation, sending = stage.installation, stage.receiver.settings
        with (
            installation.served_by(release, **({} if is_old_first else sending)) as old,
            installation.served_by(TODAY, **(sending if is_old_first else {})) as new,
        ):
            first, second = (old, new) if is_old_first else (new, old)
            yield stage, begin(stage, release if is_old_first else TODAY, first), first, second


@pytest.mark.parametrize("handover", HANDOVERS)
def test_after_a_stop(after_a_stop, handover):
    finish(after_a_stop[handover])


@pytest.mark.parametrize("handover", HANDOVERS)
def test_side_by_side(side_by_side, handover):
    stage, begun, _, second = side_by_side
    stage.send_to(second)
    finish(begun[handover])


def test_an_offer_a_challenge_and_a_proof_pass_between_nodes(side_by_side):
    """They last too short a time to wait for a restart."""
    stage, _, first, second = side_by_side
    owner = Chrome(stage.balancer)
    owner.unreachable = {REGISTER}
    stage.send_to(first)
    stage.registered(owner)

    stage.send_to(second)
    owner.unreachable = set()
    owner.take_offer()
    keyless = owner.copied()

    stage.send_to(first)
    assert opens_at_once(keyless)
    keyless.drop_cookie(PROOF)
    assert not opens_at_once(keyless)
    signed = {
        "Sec-Secure-Session-Id": owner.session_id,
        "Secure-Session-Response": owner.key.sign(owner.challenge),
    }
    assert outcome(keyless.request("POST", PROVE, headers=signed)) == 200 and opens_at_once(keyless)
