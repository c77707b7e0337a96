import html
import re
from urllib.parse import urlencode

from authapp.flows.operator import administer, overview
from tests.admin.scene import ADMIN, ADMIN_EMAIL, add_users, words
from tests.support.backends import sqlite_only
from tests.support.site import OPERATOR

USERS = f"{ADMIN}/users"


def search(admin, **query):
    return admin.page(f"{USERS}?{urlencode(query)}")


def found(page):
    assert page.status_code == 200
    return re.findall(r'data-user-id="\w+">.*?<bdi>(.*?)</bdi>', page.text, re.DOTALL)


def link(page, pattern):
    return html.unescape(re.search(pattern, page.text)[1])


def create(site, email, **more):
    return administer.create_user(site.services, OPERATOR, email, None, **more)


def test_search_text_is_only_text(site, admin):
    odd = create(site, "a_b@example.com", name="100% O'Brien \\ / <i>")
    plain = create(site, "axb@example.com", name="Élodie Жукова")
    expected = {
        (odd.email,): ["_", "%", "A_B", "o'brien", "\\", "/", "<i>", odd.id, odd.id.upper()],
        (plain.email,): [" AXB@ ", "élodie", "e\u0301lodie", "жукова", "ÉLODIE"],
        (odd.email, plain.email): ["b@example"],
        (): ["\0", "a\0", "a%b", "__", "' OR 1=1 --", "\U0010ffff", "a\nb"],
    }
    for emails, texts in expected.items():
        for text in texts:
            page = search(admin, q=text)
            assert found(page) == list(emails), text
            assert "<i>" not in page.text


@sqlite_only
def test_bad_filters_are_explained(admin):
    for query, why in (
        ({"q": "x" * 255}, "at most 254 characters"),
        ({"show": "ghosts"}, "Choose one of these"),
        ({"page": "-1"}, "A page number is"),
    ):
        page = search(admin, **query)
        assert (page.status_code, why in words(page)) == (400, True)


def test_administrators_and_disabled_users(site, admin):
    create(site, "editor@example.com", roles=["admins"])
    administer.disable_user(site.services, OPERATOR, create(site, "off@example.com").id)
    assert found(search(admin, show="admins")) == [ADMIN_EMAIL]
    assert found(search(admin, show="disabled")) == ["off@example.com"]
    assert found(search(admin, show="active", q="o")) == ["editor@example.com", ADMIN_EMAIL]


@sqlite_only
def test_paging_keeps_the_search(site, admin):
    add_users(site, 30)
    first = search(admin, q="example.org")
    second = admin.page(USERS + link(first, r'rel="next" href="(.*?)"'))
    assert found(first) + found(second) == [f"user{n:05}@example.org" for n in range(30)]
    assert 'rel="next"' not in second.text
    assert "There are no more users." in words(search(admin, page=3))


def test_among_many_users_the_start_is_searched_first_and_the_page_says_so(site, admin, monkeypatch):
    monkeypatch.setattr(overview, "SAMPLE_SIZE", 20)
    monkeypatch.setattr(overview, "EXACT_BELOW", 40)
    add_users(site, 100)
    for email in ("a.b@example.com", "a.é@example.com", "ab@example.com", "a-b@example.com"):
        create(site, email)
    assert found(search(admin, q="A.")) == ["a.b@example.com", "a.é@example.com"]

    quick = search(admin, q="person 42")

    assert (found(quick), "only the start of each email address" in words(quick)) == ([], True)
    assert found(admin.page(link(quick, r'href="([^"]*)">Search within'))) == ["user00042@example.org"]
