"""What is not a good signature gets no proof, and leaves the owner's binding alone."""

import json
import warnings

import jwt
import pytest
from jwt.utils import base64url_encode

from tests.binding.steps import is_shown_as_bound, is_signed_in
from tests.support.binding import PROVE, REGISTER, Browser, Chrome, DeviceKey, challenge_in
from tests.support.devices import outcome


def unsigned(header, payload):
    parts = [each if isinstance(each, str) else json.dumps(each) for each in (header, payload)]
    return ".".join(base64url_encode(part.encode()).decode() for part in parts) + "."


def spoiled(key, text):
    """Each is `text`, signed in a way that must not count."""
    good, typed = key.sign(text, jwk=key.jwk), {"typ": "dbsc+jwt", "jwk": key.jwk}
    yield from ("", "x", "..", '"', "é.é.é", good[:-6], good + "A" * 5000)
    yield key.sign(text, jwk=key.jwk, typ="JWT")
    yield key.sign(text, jwk=key.jwk, padding="x" * 4000)
    yield key.sign(text, jwk=key.jwk, crit=["extension"], extension=True)
    yield key.sign(text[:-1], jwk=key.jwk)
    yield DeviceKey().sign(text, jwk=key.jwk)
    yield jwt.encode({"jti": text}, key.jwk["x"], "HS256", typed)
    for payload in (b"[]", b"{}", b"1", b'{"jti":1}', b'{"jti":"\\ud800.x"}', b"\xff", b"[" * 2500):
        yield jwt.PyJWS().encode(payload, key.private, "ES256", typed)
    for algorithm in ("none", "ES384", "RS256", ["ES256"], None):
        yield unsigned({**typed, "alg": algorithm}, {"jti": text})
    for jwk in (
        None,
        [],
        "x",
        {},
        {**key.jwk, "x": 1},
        {**key.jwk, "y": key.jwk["x"]},
        {**key.jwk, "x": "é"},
    ):
        yield unsigned({**typed, "alg": "ES256", "jwk": jwk}, {"jti": text}) + good.rpartition(".")[2]
    yield unsigned("[" * 2500, {})


@pytest.fixture
def offered(site):
    """Signed in, with its offer still open."""
    browser = Chrome(site.app)
    browser.unreachable.add(REGISTER)
    browser.register()
    browser.unreachable.clear()
    return browser


def register(site, signed):
    return Browser(site.app).send("POST", REGISTER, headers={"Secure-Session-Response": signed})


def prove(site, session_id, signed, **headers):
    headers |= {"Sec-Secure-Session-Id": session_id, "Secure-Session-Response": signed}
    return Browser(site.app).send("POST", PROVE, headers=headers)


def test_a_bad_registration_leaves_the_offer_open(site, offered):
    weak = [DeviceKey("RS256", 1024), DeviceKey("PS256"), DeviceKey("RS512")]
    # A recent PyJWT warns of the short key.
    with warnings.catch_warnings(action="ignore"):
        by_weak_keys = [key.sign(offered.offer, jwk=key.jwk) for key in weak]
    for signed in (*spoiled(offered.key, offered.offer), *by_weak_keys):
        assert outcome(register(site, signed)) == (400, "invalid_request"), signed
    offered.take_offer()
    assert is_shown_as_bound(offered)


def test_a_registration_works_once(site, offered):
    signed = offered.key.sign(offered.offer, jwk=offered.key.jwk)
    assert [register(site, f'"{signed}"').status_code for _ in range(2)] == [200, 400]


def test_an_offer_expires(site, offered, clock):
    clock.advance(121)
    offered.take_offer()
    assert offered.instructions is None
    assert is_signed_in(offered)


def test_a_bad_signature_gets_a_challenge_and_no_cookie(site, owner, clock):
    other = Chrome(site.app, key=owner.key)
    other.login()
    other.prove()
    owner.prove()
    not_its_challenge = [owner.key.sign(text) for text in (other.challenge, owner.offer)]
    for signed in (*spoiled(owner.key, owner.challenge), *not_its_challenge):
        answer = prove(site, owner.session_id, signed)
        assert (outcome(answer), challenge_in(answer)) == ((403, "signature_required"), owner.challenge), (
            signed
        )
        assert "Set-Cookie" not in answer.headers
    clock.advance(60)
    assert is_signed_in(owner)


def test_a_signature_is_no_good_once_its_challenge_is_over(site, owner, clock):
    owner.prove()
    signed = owner.last_signed[1]
    assert (
        prove(site, f'"{owner.session_id}"', f'"{signed}"', Origin="https://other.example").status_code == 200
    )
    clock.advance(330)
    assert prove(site, owner.session_id, signed).status_code == 403


@pytest.mark.parametrize("session_id", ["", "0" * 32, 'x";y', "é" * 5000])
def test_a_session_that_is_not_ours_is_told_to_stop(site, session_id):
    answer = prove(site, session_id, "")
    assert (answer.status_code, answer.json["continue"]) == (200, False)
