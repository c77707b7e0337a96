import re

import pytest

from tests.support.backends import sqlite_only
from tests.support.steps import dump, field_of

pytestmark = sqlite_only


def credentials_on(page):
    """The type and autocomplete hint of each field that a password manager fills."""
    fields = [dict(re.findall(r'(\w+)="([^"]*)"', tag)) for tag in re.findall(r"<input[^>]*>", page.text)]
    return [
        (field["type"], field["autocomplete"])
        for field in fields
        if "password" in field.get("name", "") or field.get("autocomplete") == "username"
    ]


def test_passwords_are_masked_and_labelled_for_password_managers(site):
    visitor, member = site.device(), site.registered()
    who, current, new = ("text", "username"), ("password", "current-password"), ("password", "new-password")

    assert credentials_on(visitor.page("/account/login")) == [who, current]
    assert credentials_on(visitor.page("/account/register")) == [who, new]
    assert credentials_on(member.page("/account/security")) == [who, current, new]
    assert credentials_on(member.page("/account/confirm")) == [who, current]


def test_every_signed_in_page_has_a_way_out(site):
    member = site.registered()
    signed_in_only = [
        rule.rule
        for rule in site.app.url_map.iter_rules()
        if rule.rule.startswith("/account/") and "GET" in rule.methods and not rule.arguments
        if site.device().page(rule.rule).request.path == "/account/login"
    ]
    assert len(signed_in_only) > 10
    assert [path for path in signed_in_only if 'action="/account/logout"' not in member.page(path).text] == []


def test_changing_the_second_factor_offers_to_sign_the_other_devices_out(site):
    member, other = site.registered(), site.signed_in()
    page = member.submit("/account/security/totp/remove")
    member.submit(re.search(r'action="([^"]*sign-out-others)"', page.text)[1])
    assert (member.verify().status_code, other.verify().status_code) == (200, 401)


@pytest.mark.parametrize("page", ["sessions", "security/delete", "security/email", "security/totp/remove"])
def test_page_left_open_does_not_act_on_whoever_signed_in_since(site, page):
    browser, path = site.registered(), f"/account/{page}"
    site.signed_in()
    drawn_for = field_of(browser.page(path), "drawn_for")
    browser.register("bob@example.com")
    before = dump(site)

    action = f"{path}/sign-out-others" if page == "sessions" else path
    answer = browser.submit(action, drawn_for=drawn_for, email="new@example.com")

    assert (answer.status_code, dump(site)) == (403, before)
