"""Links as an app wrote them for Flask-Login: a whole URL in `next`, and pages under /auth."""

import pytest
from flask import redirect, request
from flask_admin import Admin, AdminIndexView

import authapp
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, outcome

pytestmark = sqlite_only

ACCOUNT = {"email": EMAIL, "password": PASSWORD}
ON_HTTPS = {"Accept": "text/html,*/*;q=0.8", "Sec-Fetch-Mode": "navigate"}
ON_HTTP = {"Accept": "text/html,*/*;q=0.8"}


class Guarded(AdminIndexView):
    def is_accessible(self):
        return authapp.current_user.is_authenticated

    def inaccessible_callback(self, name, **_):
        return redirect(authapp.login_url(next=request.url))


@pytest.mark.parametrize(
    ("root", "given"),
    [
        ("http://localhost:5000", {}),
        ("http://127.0.0.1:8000", {}),
        ("https://example.com", {}),
        ("http://[::1]:5000", {}),
        ("http://localhost:5000", {"PUBLIC_URL": "http://localhost:8080"}),
    ],
)
def test_flask_admin_gets_its_user_back(make_host, root, given):
    host = make_host(**given)
    Admin(host.app, index_view=Guarded())
    host.registered()
    http = host.app.test_client()

    sign_in_page = http.get("/admin/?page=2&search=a%26b", base_url=root).location
    answer = http.post(sign_in_page, data=ACCOUNT, base_url=root)

    assert answer.location == "/admin/?page=2&search=a%26b"


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("http://example.com:5000", "/"),
        ("https://EXAMPLE.com:5000/notes", "/notes"),
        ("http://example.com:5001/notes", "/account/sessions"),
        ("http://example.com:5000.evil.example/", "/account/sessions"),
        ("http://example.com:5000@evil.example/", "/account/sessions"),
        ("http://example.com:5000//evil.example/", "/account/sessions"),
        ("http://example.com:5000/\\evil.example/", "/account/sessions"),
        ("http://example.com:5000/.//evil.example/", "/account/sessions"),
    ],
)
def test_a_url_of_the_requests_own_host_counts_only_as_a_path(host, url, expected):
    host.registered()

    answer = host.app.test_client().post(
        "/account/login", query_string={"next": url}, data=ACCOUNT, base_url="http://example.com:5000"
    )

    assert answer.location == expected


@pytest.mark.parametrize("browser", [ON_HTTPS, ON_HTTP])
def test_a_bookmark_leads_to_its_page_and_keeps_next(host, browser):
    http = host.app.test_client()

    for old, page in {
        "/auth/login?next=%2Fnotes": "/account/login?next=/notes",
        "/auth/login/?next=http://localhost/notes": "/account/login?next=/notes",
        "/auth/login?next=https://evil.example/": "/account/login",
        "/auth/register": "/account/register",
        "/auth/logout": "/account/logout",
        "/auth/reset_password_request": "/account/forgot-password",
    }.items():
        assert http.get(old, headers=browser).location == page
        assert http.get(page, headers=browser).status_code == 200


def test_a_bookmark_signs_nobody_out_unasked(host):
    ada = host.registered()

    page = ada.send(
        "GET", "/auth/logout", headers={**ON_HTTPS, "Sec-Fetch-Site": "cross-site"}, follow_redirects=True
    )

    assert "<form" in page.text
    assert outcome(ada.verify()) == 200


def test_a_browser_gets_pages_for_other_paths_too_but_a_proxys_check_does_not(site):
    http = site.app.test_client()

    assert http.get("/auth/profile", headers=ON_HTTPS).location == "/account/security"
    unknown = http.get("/auth/reset_password/old-token", headers=ON_HTTPS)
    assert (unknown.status_code, unknown.mimetype) == (404, "text/html")
    assert outcome(http.get("/auth/verify", headers=ON_HTTPS)) == (401, "access_token_missing")


@pytest.mark.parametrize(
    "headers", [{}, {"Accept": "*/*"}, {"Accept": "application/json"}, {**ON_HTTP, "Sec-Fetch-Mode": "cors"}]
)
def test_programs_get_json(host, headers):
    http = host.app.test_client()

    assert outcome(http.get("/auth/login", headers=headers)) == (405, "method_not_allowed")
    assert outcome(http.get("/auth/signin", headers=headers)) == (404, "not_found")
    assert outcome(http.get("/auth/profile", headers={**ON_HTTP, **headers})) == (401, "access_token_missing")
