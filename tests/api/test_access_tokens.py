import jwt
import pytest

from authapp.flows.operator import administer
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, outcome
from tests.support.site import MINUTE, OPERATOR

INVALID = (401, "access_token_invalid")

pytestmark = sqlite_only


@pytest.fixture
def answer_to(site, settings):
    """The answer to a real session's token with something changed."""
    device = site.registered()
    original = device.verify().json

    def ask(key=settings["JWT_ACCESS_SECRET"], algorithm="HS256", header=None, **changes):
        claims = {name: value for name, value in {**original, **changes}.items() if value is not None}
        device.access_token = jwt.encode(claims, key, algorithm, header or {"typ": "at+jwt"})
        return outcome(device.verify())

    assert ask() == 200
    return ask


def test_token_is_a_standard_jwt_and_verify_repeats_it(site, settings, clock):
    device = site.registered()
    administer.set_roles(site.services, OPERATOR, device.user["id"], ["editor", "billing"])
    device.refresh()
    url = "http://localhost:8000"

    token = jwt.api_jwt.decode_complete(
        device.access_token, settings["JWT_ACCESS_SECRET"], ["HS256"], audience=url
    )
    response = device.verify()

    assert token["header"] == {"alg": "HS256", "typ": "at+jwt"}
    assert response.json == token["payload"]
    assert len(token["payload"].pop("jti")) == 32
    assert token["payload"] == {
        **{"iss": url, "aud": url, "sub": device.user["id"], "sid": device.session_id, "email": EMAIL},
        **{"iat": clock.now, "exp": clock.now + 900, "auth_time": clock.now},
        **{"roles": ["billing", "editor"], "amr": ["pwd"], "client_id": "authapp"},
    }
    assert {name: value for name, value in response.headers if name.startswith("X-Auth-")} == {
        "X-Auth-User-Id": device.user["id"],
        "X-Auth-Email": EMAIL,
        "X-Auth-Roles": "billing,editor",
        "X-Auth-Session-Id": device.session_id,
    }


def test_email_address_outside_ascii_is_percent_encoded_in_its_header(site):
    assert (
        site.registered("zoë+a%b@example.com").verify().headers["X-Auth-Email"]
        == "zo%C3%AB+a%25b@example.com"
    )


@pytest.mark.filterwarnings("ignore:The HMAC key is")
def test_key_algorithm_type_issuer_and_audience_are_checked(answer_to, settings):
    assert answer_to(key=settings["JWT_REFRESH_SECRET"]) == INVALID
    assert answer_to(key=settings["SECRET_KEY"]) == INVALID
    assert answer_to(key=None, algorithm="none") == INVALID
    assert answer_to(algorithm="HS512") == INVALID
    assert answer_to(header={"typ": "JWT"}) == INVALID
    assert answer_to(iss="https://elsewhere.example") == INVALID
    assert answer_to(aud="https://elsewhere.example") == INVALID
    for claim in ("iss", "aud", "sub", "sid", "iat", "exp"):
        assert answer_to(**{claim: None}) == INVALID
    assert answer_to(sid=["a list"]) == INVALID


def test_small_clock_skew_is_tolerated(answer_to, clock):
    assert answer_to(iat=clock.now + 5) == 200
    assert answer_to(iat=clock.now + 10 * MINUTE) == INVALID
    assert answer_to(nbf=clock.now + 10 * MINUTE) == INVALID


def test_token_that_was_accepted_still_expires(site, clock):
    device = site.registered()
    clock.advance(15 * MINUTE - 1)
    assert outcome(device.verify()) == 200
    clock.advance(1)
    response = device.verify()
    assert outcome(response) == (401, "access_token_expired")
    assert response.headers["WWW-Authenticate"] == 'Bearer error="invalid_token"'


def test_only_the_authorization_header_counts(site):
    device = site.registered()
    token, device.access_token = device.access_token, None
    device.http.set_cookie("access_token", token, path="/")

    assert outcome(device.call("GET", f"/auth/verify?access_token={token}")) == (401, "access_token_missing")
    for header, answer in [
        (f"bearer  {token}", 200),
        (f"Basic {token}", (401, "access_token_missing")),
        (f"Bearer {device.refresh_token}", INVALID),
        ("Bearer é.ü.ñ", INVALID),
    ]:
        assert outcome(device.call("GET", "/auth/verify", headers={"Authorization": header})) == answer
