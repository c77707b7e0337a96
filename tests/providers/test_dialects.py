"""Providers put claims in different places and shapes, and fail in parts that a sign-in does not need."""

import json
from urllib.parse import parse_qsl, urlsplit

import jwt
import pytest
from werkzeug import Response

from authapp.methods.providers import oauth
from tests.providers.steps import CONFIRM, LINK, count, entered, links_of
from tests.support.devices import EMAIL
from tests.support.provider import CLIENT_ID, StandIn, key_named, set_out, visit
from tests.support.site import HOUR

VOUCHING = {"sub": "ada-1", "email": EMAIL, "email_verified": True}
THIN = {"email": None, "email_verified": None, "name": None}


def moved(url, status=301):
    return Response(status=status, headers={"Location": url})


def signed(claims, key="first"):
    return Response(jwt.encode(claims, key_named(key), "RS256", {"kid": "first"}), mimetype="application/jwt")


@pytest.mark.parametrize(
    ("claims", "userinfo", "is_verified"),
    [
        ({}, {}, True),
        ({}, {"email": EMAIL.upper(), "email_verified": "true"}, True),
        ({"sub": "35"}, {"sub": 35}, True),
        ({}, {"email_verified": "false"}, False),
        ({}, {"email": None}, False),
        ({}, {"email": "grace@example.com"}, False),
        ({"email": "kim@example.com"}, {"email": "\u212aim@example.com"}, False),
        ({"email": "ada@clinic.example"}, {"email": "ada@cli\u0307nic.example"}, False),
        ({}, {"email": "\ud800"}, False),
        ({}, {"sub": "ADA-1"}, False),
        ({}, {"sub": None}, False),
        ({"email_verified": False}, {}, False),
        ({"email_verified": False, "name": None}, {}, False),
    ],
)
def test_userinfo_vouches_only_for_the_tokens_own_person_and_email_address(
    site, provider, claims, userinfo, is_verified
):
    provider.claims, provider.userinfo = {"email_verified": None, **claims}, VOUCHING | userinfo
    user = entered(site, provider).user
    assert (user["email"], user["email_verified"]) == (claims.get("email", EMAIL), is_verified)


def test_only_a_plain_yes_vouches(site, provider):
    yes, no = [True, "true", "True", "1", 1], [False, "false", "0", 0, "", "no", 2, [True], {"a": 1}]
    for number, word in enumerate(yes + no):
        provider.claims = {"sub": str(number), "email": f"{number}@example.com", "email_verified": word}
        site.sql("DELETE FROM attempts")
        assert entered(site, provider).user["email_verified"] is (number < len(yes)), word


@pytest.mark.parametrize(
    ("claims", "userinfo", "name"),
    [
        ({"given_name": "Ada", "family_name": "King"}, {}, "Ada King"),
        ({"name": ""}, {"name": "Ada King"}, "Ada King"),
        ({"name": ["Ada"]}, {"given_name": "Ada", "family_name": None}, "Ada"),
        ({}, {}, None),
    ],
)
def test_a_name_is_taken_whole_or_in_parts(site, provider, claims, userinfo, name):
    provider.claims, provider.userinfo = {"name": None, **claims}, VOUCHING | userinfo
    assert entered(site, provider).user["name"] == name


def test_the_email_address_is_passed_on_as_the_provider_spelt_it(site, provider):
    provider.claims = {"email": "Ada@XN--bcher-kva.example", "email_verified": None}
    provider.userinfo = VOUCHING | {"email": "ada@xn--bcher-kva.example"}
    assert links_of(entered(site, provider))[0]["email"] == "Ada@XN--bcher-kva.example"


def test_claims_of_other_shapes_open_the_same_account(site, provider):
    provider.claims = {"sub": "35"}
    user = entered(site, provider).user
    for claims in (
        {"sub": 35},
        {"amr": "pwd"},
        {"auth_time": "yesterday"},
        {"acr": 0, "jti": 7, "at_hash": [], "updated_at": "2020-01-01", "locale": "en_US", "address": "here"},
        {"aud": [CLIENT_ID]},
        {"aud": ["a-project", CLIENT_ID], "azp": CLIENT_ID},
    ):
        provider.claims = {"sub": "35", **claims}
        assert entered(site, provider).user == user, claims


def test_signed_userinfo_counts_if_the_provider_signed_it_for_us(site, provider):
    provider.claims, claims = THIN, VOUCHING | {"iss": provider.url, "aud": [CLIENT_ID]}
    for answer in (
        signed(claims, "a stranger's"),
        signed(claims | {"iss": "https://other.example"}),
        signed(claims | {"aud": f"not-{CLIENT_ID}"}),
        signed(claims | {"sub": "other"}),
        Response(jwt.encode(claims, None, "none"), mimetype="application/jwt"),
    ):
        provider.spoiled = {"userinfo": answer}
        assert "gave us no email address" in visit(site.device(), provider).text

    provider.spoiled = {"userinfo": signed(claims)}
    assert entered(site, provider).user["email_verified"]


def test_userinfo_that_fails_keeps_nobody_from_linking_signing_in_or_confirming(site, provider, caplog):
    device = entered(site, provider)
    provider.claims = THIN
    for answer in (
        Response(status=401),
        Response(status=503),
        Response("<html>"),
        Response("[]"),
        Response(" " * 600_000 + "{}"),
        Response(json.dumps({"sub": "other"})),
        moved(f"{provider.url}/elsewhere"),
    ):
        provider.spoiled = {"userinfo": answer}
        assert entered(site, provider).user["id"] == device.user["id"]
        assert visit(device, provider, CONFIRM).status_code == 303

    provider.claims = THIN | {"sub": "ada-2"}
    assert "provider_linked" in visit(device, provider, LINK).location
    assert "/userinfo answered 401" in caplog.text
    assert "elsewhere" not in provider.requests


def test_userinfo_that_hangs_is_given_up(site, provider, monkeypatch):
    user = entered(site, provider).user
    monkeypatch.setattr(oauth, "TIMEOUT_SECONDS", 3)
    provider.claims, provider.spoiled = THIN, {"userinfo": provider.hang}
    assert entered(site, provider).user == user


def test_an_unsafe_userinfo_url_is_only_left_unused(site, provider, caplog):
    provider.document = {"userinfo_endpoint": provider.url.replace("//", "//user@") + "/userinfo"}
    provider.claims = {"name": None}
    entered(site, provider)
    assert "userinfo" not in provider.requests
    assert "no https URL as userinfo_endpoint" in caplog.text


def test_a_token_reply_needs_only_its_id_token(site, provider):
    for provider.reply in (
        {"access_token": None, "token_type": None},
        {"token_type": "bearer", "expires_in": "3600", "scope": ["openid"], "error": ""},
    ):
        provider.claims = {"name": None}
        entered(site, provider)


def test_githubs_list_of_email_addresses_is_not_needed_by_someone_who_is_linked(make_site, provider):
    site, path = make_site(**provider.settings("github")), "/account/providers/github"
    user = entered(site, provider, path).user
    provider.spoiled = {"emails": Response(status=503)}
    assert entered(site, provider, path).user == user


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
def test_discovery_and_keys_may_move_within_their_origin(site, provider, status):
    provider.spoiled = {
        "openid-configuration": moved("/index.php/document", status),
        "document": Response(json.dumps(provider.discovery() | {"jwks_uri": f"{provider.url}/old"})),
        "old": moved(f"{provider.url}/keys", status),
    }
    assert entered(site, provider).user["email"] == EMAIL


def test_no_redirect_leads_to_another_origin_or_goes_on_for_ever(site, provider, listen, caplog):
    other, path = StandIn(listen), "/.well-known/openid-configuration"
    other.document = provider.discovery()
    for url in (
        other.url + path,
        other.url.removeprefix("http:") + path,
        provider.url.replace("127.0.0.1", "localhost") + "/elsewhere",
        provider.url.replace("//", "//user@") + "/elsewhere",
        path,
    ):
        provider.spoiled = {"openid-configuration": moved(url)}
        assert "could not accept" in site.device().submit("/account/providers/acme").text, url

    assert (other.requests, set(provider.requests)) == ([], {"openid-configuration"})
    assert f"redirects to '{other.url}{path}'" in caplog.text


def test_the_log_has_the_number_of_a_refusal_but_none_of_its_words(site, provider, caplog):
    caplog.set_level("INFO")
    words = "AADSTS7000222: The secret hush has expired."
    refusal = {"error": "invalid_client", "error_description": words, "error_codes": [7000222, "hush"]}
    provider.spoiled = {"token": Response(json.dumps(refusal), 401)}
    visit(site.device(), provider)
    assert "invalid_client (7000222)" in caplog.text

    provider.spoiled = {
        "token": Response('{"error": "temporarily_unavailable", "error_codes": [90033]}', 503)
    }
    assert visit(site.device(), provider).status_code == 503
    assert "temporarily_unavailable (90033)" in caplog.text

    for error, number in (("invalid_request", "AADSTS50194"), ("access_denied", "MSIS9605")):
        device, sent = site.device(), {"error": error, "error_description": f"{number}: hush"}
        device.http.get(provider.approve(set_out(device), code=None, **sent))
        assert f"{error} ({number})" in caplog.text
    assert "hush" not in caplog.text


def test_confirming_leaves_time_to_get_back_from_the_providers_sign_in_page(site, provider, clock):
    """After its sign-in page GitLab drops `prompt`, and checks `max_age` once more, taking 0 for 1."""
    device = entered(site, provider)
    clock.advance(HOUR)
    url = set_out(device, CONFIRM)
    asked, provider.claims = dict(parse_qsl(urlsplit(url).query)), {"auth_time": int(clock.now)}
    clock.advance(30)

    assert asked["prompt"] == "login"
    assert clock.now - provider.claims["auth_time"] <= int(asked["max_age"]) <= 60
    assert device.http.get(provider.approve(url)).status_code == 303


def test_auth_time_confirms_only_as_a_time_of_just_now(site, provider, clock):
    device, now = entered(site, provider), int(clock.now)
    for auth_time, status in [
        (now - 0.5, 303),
        (str(now), 303),
        (now - 62, 403),
        (str(now - 62), 403),
        ((now - HOUR) * 1000, 403),
        ("9" * 5000, 403),
        ("now", 403),
        (True, 403),
    ]:
        provider.claims = {"auth_time": auth_time}
        assert visit(device, provider, CONFIRM).status_code == status, auth_time
    assert count(site, "users") == 1
