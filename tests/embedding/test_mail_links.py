"""Where the links in a mounted app's mail lead."""

import pytest

import authapp
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL
from tests.support.site import link_in

pytestmark = sqlite_only

TRUSTED = {"TRUSTED_HOSTS": [".example.com"], "PREFERRED_URL_SCHEME": "https"}


def origin_of_link(host):
    (message,) = host.take_mail()
    return link_in(message).partition("/account/")[0]


@pytest.mark.parametrize(
    ("config", "given", "host_header", "expected"),
    [
        ({}, {}, "localhost:5000", "http://localhost:5000"),
        ({}, {}, "127.0.0.1:5000", "http://127.0.0.1:5000"),
        ({}, {}, "evil.example", "http://localhost:5000"),
        ({}, {}, "localhost:6666", "http://localhost:5000"),
        ({}, {}, "localhost.evil.example:5000", "http://localhost:5000"),
        ({"SERVER_NAME": "example.com:81"}, {}, "evil.example", "http://example.com:81"),
        (TRUSTED, {}, "example.com", "https://example.com"),
        (TRUSTED, {}, "example.com:6666", "http://localhost:5000"),
        (TRUSTED, {}, "anyones.example.com", "http://localhost:5000"),
        ({}, {"APP_URL": "https://example.com/notes"}, "example.com", "https://example.com"),
        ({}, {"PUBLIC_URL": "https://example.com"}, "localhost:5000", "https://example.com"),
    ],
)
def test_reset_link(make_host, config, given, host_header, expected):
    host = make_host(config, **given)
    with host.app.app_context():
        authapp.create_user(EMAIL)
    request = {"HTTP_HOST": host_header, "SERVER_PORT": "5000", "wsgi.url_scheme": "http"}
    host.device().send("POST", "/auth/password/forgot", {"email": EMAIL}, environ_overrides=request)
    assert origin_of_link(host) == expected


def test_mail_that_another_process_wrote_leads_to_the_host_that_sends_it(make_host, make_site):
    make_site().registered()
    host = make_host()
    host.device().send("GET", "/plain", base_url="http://localhost:5001")
    assert origin_of_link(host) == "http://localhost:5001"


def test_issuer_does_not_follow_the_host(make_host, make_site):
    token = make_site().registered().access_token
    headers = {"Authorization": f"Bearer {token}"}
    answer = (
        make_host().device().send("GET", "/auth/verify", headers=headers, base_url="http://localhost:5001")
    )
    assert answer.json["iss"] == "http://localhost:8000"
