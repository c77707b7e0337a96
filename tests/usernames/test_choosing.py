"""Choosing and changing a username, and who holds one while a registration waits for its link."""

from functools import partial

import pytest

from authapp.domain import usernames
from authapp.flows.account import invitations
from authapp.flows.jobs.clean_up import clean_up
from authapp.flows.operator import administer
from tests.support.devices import EMAIL, PASSWORD, body_of, outcome
from tests.support.site import DAY, HOUR, OPERATOR, at_once, token_in
from tests.support.steps import LIMITED, WRONG, confirm_address, dump, last_mail, page_behind, tally

TAKEN = (409, "username_taken")
GRACE = "grace@example.com"


def rename(device, username, **more):
    return device.call("PATCH", "/auth/profile", {"username": username, **more})


def username_of(site, email):
    return administer.user_named(site.services, email).username


@pytest.fixture
def verifying(make_site):
    return make_site(USERNAMES="true", REQUIRE_EMAIL_VERIFICATION="true")


@pytest.mark.parametrize("pair", ["ada ADA", "user1 userl", "cop сор", "ΝΙΚΟΣ νικοσ", "ada ａ\u200bda"])
def test_a_username_and_its_look_alikes_are_one_persons(site, pair):
    first, second = pair.split()
    owner = site.registered(username=first)
    refused = site.device().register(GRACE, username=second)
    assert (outcome(refused), list(body_of(refused)["fields"])) == (TAKEN, ["username"])
    assert outcome(rename(site.registered(GRACE), second)) == TAKEN
    assert outcome(rename(owner, second)) == 200


def test_one_of_many_who_ask_at_once_gets_it(site):
    names = ["user1", "userl", "USER1", "userI", "useri", "user1"]
    registering = [
        partial(site.device().register, f"new{at}@example.com", username=each)
        for at, each in enumerate(names)
    ]
    renaming = [
        partial(rename, site.registered(f"old{at}@example.com"), each) for at, each in enumerate(names)
    ]
    assert tally(at_once(registering + renaming))[TAKEN] == 11
    assert (
        site.sql("SELECT count(username) FROM users") == site.sql("SELECT count(*) FROM usernames") == [(1,)]
    )


def test_the_form_asks_for_one_and_an_older_form_does_without(site):
    assert 'name="username"' in site.device().page("/account/register").text
    form = {"email": EMAIL, "password": PASSWORD}
    for typed, problem in (
        (" ", "Choose a username."),
        ('"><b>', "letters or digits"),
        ("a@b", "cannot have"),
    ):
        page = site.device().submit("/account/register", **form, username=typed)
        assert page.status_code == 400 and problem in page.text and "<b>" not in page.text
    site.device().submit("/account/register", **form, username="Mary Ann")
    site.device().submit("/account/register", email=GRACE, password=PASSWORD)
    assert (username_of(site, EMAIL), username_of(site, GRACE)) == ("Mary Ann", None)


def test_someone_who_is_invited_chooses_one(site):
    site.registered(username="ada")
    invitations.invite(site.services, OPERATOR, GRACE)
    message, device = last_mail(site), site.device()
    assert 'name="username"' in device.page(page_behind(message)).text
    assert device.submit(page_behind(message), password=PASSWORD, username="Ada").status_code == 409
    body = {"token": token_in(message), "password": PASSWORD, "username": "grace"}
    assert body_of(device.call("POST", "/auth/invitations/accept", body))["user"]["username"] == "grace"


def test_an_account_gets_changes_and_drops_one_on_the_security_page(site):
    owner = site.registered()
    assert "Choose a username" in owner.page("/account/security").text
    for typed, stored in (("ada", "ada"), ("Countess", "Countess"), ("", None)):
        assert "Your username is saved." in owner.submit("/account/security/username", username=typed).text
        assert username_of(site, EMAIL) == stored
    assert owner.page("/account/activity").text.count("You changed your username.") == 3
    assert tally([site.device().login("ada"), site.device().login("Countess")]) == {WRONG: 2}
    site.registered(GRACE, username="ada")


def test_a_change_needs_a_recent_sign_in_and_is_all_or_nothing(site, clock):
    site.registered(GRACE, username="grace")
    owner = site.registered(username="ada")
    assert outcome(rename(owner, "grace", name="Ada")) == TAKEN
    clock.advance(site.services.settings.reauth_window + 1)
    assert outcome(rename(owner, "countess", name="Ada")) == (403, "reauthentication_required")
    assert owner.page("/account/security/username").request.path == "/account/confirm"
    assert body_of(owner.call("GET", "/auth/profile")) == owner.user
    assert body_of(rename(owner, "ada", name="Ada"))["name"] == "Ada"


def test_asking_for_taken_usernames_is_limited(site):
    site.registered(GRACE, username="grace")
    owner = site.registered()
    assert tally(rename(owner, "grace") for _ in range(61)) == {TAKEN: 60, LIMITED: 1}
    stranger = site.device(ip="203.0.113.9")
    assert tally(stranger.register(EMAIL, username="grace") for _ in range(201)) == {TAKEN: 200, LIMITED: 1}


def test_a_password_is_not_made_of_the_username(site):
    refused = site.device().register(password="Zorblatt2024!", username="zorblatt")
    assert (outcome(refused), "username" in body_of(refused)["message"]) == ((400, "weak_password"), True)
    change = {"current_password": PASSWORD, "new_password": "Zorblatt2024!"}
    assert outcome(site.registered(username="zorblatt").call("POST", "/auth/password", change)) == outcome(
        refused
    )


def test_a_deleted_account_leaves_its_username_nowhere(site):
    assert outcome(site.registered(username="zorblatt").call("DELETE", "/auth/profile")) == 204
    assert "zorblatt" not in dump(site) and not site.sql("SELECT * FROM usernames")
    site.registered(GRACE, username="zorblatt")


def test_imported_look_alikes_both_sign_in_and_keep_a_third_out(site):
    names = {
        site.registered(f"u{at}@example.com").user["id"]: name
        for at, name in enumerate(("user1", "userl", "USER1", "a+b"))
    }
    with site.services.database.transaction() as connection:
        added = usernames.add_imported(connection, names)
    assert sorted(map(names.get, added)) == ["a+b", "user1", "userl"]
    for user_id in added:
        device = site.signed_in(names[user_id])
        assert device.user["id"] == user_id
        assert outcome(rename(device, names[user_id], name="Unchanged")) == 200
    assert outcome(site.device().register(username="useri")) == TAKEN


def test_registering_tells_nothing_of_whether_an_email_address_has_an_account(verifying, clock):
    administer.create_user(verifying.services, OPERATOR, EMAIL, "another password", username="ada")
    administer.create_user(verifying.services, OPERATOR, "member@example.com", PASSWORD)

    def seen_by_a_stranger(email, name, ip):
        stranger, member = verifying.device(ip=ip), verifying.signed_in("member@example.com")
        answers = [stranger.register(email, username=each) for each in ("ada", name, name)]
        answers += [stranger.register(f"{name}@example.net", username=name.upper()), rename(member, name)]
        answers += [verifying.device(ip="198.51.100.1").register(email, username=name)]
        answers += [stranger.login(typed) for typed in (name,) * 11 + (email,)]
        clock.advance(HOUR + 1)
        answers += [stranger.register(f"{name}@example.net", username=name)]
        return [(each.status_code, each.text) for each in answers]

    seen = seen_by_a_stranger(EMAIL, "one", "203.0.113.1")
    assert seen == seen_by_a_stranger(GRACE, "two", "203.0.113.2")
    assert [status for status, _ in seen] == [409, 202, 202, 409, 409, 409, *[401] * 10, 429, 401, 202]
    assert username_of(verifying, EMAIL) == "ada"


def test_a_username_is_safe_for_good_once_its_link_is_opened(verifying, clock):
    verifying.device().register(username="ada")
    clock.advance(2 * HOUR)
    # The first message was lost.
    assert outcome(verifying.device().register(username="Ada")) == 202
    verifying.device().login("ada")
    confirm_address(verifying)
    clock.advance(2 * DAY)
    list(clean_up(verifying.services, DAY))
    assert tally(verifying.device().register(email, username="ada") for email in (EMAIL, GRACE)) == {TAKEN: 2}
    assert verifying.signed_in("ada").user["username"] == "Ada"


def test_an_unverified_registration_keeps_a_username_from_others_for_an_hour(verifying, clock):
    verifying.device().register(username="user1")
    link, later = last_mail(verifying), verifying.device(ip="203.0.113.9")
    assert outcome(later.register(GRACE, username="userl")) == TAKEN
    clock.advance(HOUR + 1)
    assert outcome(later.register(GRACE, username="userl")) == 202
    verifying.device().submit(page_behind(link))
    owner = verifying.signed_in()
    assert (owner.user["username"], username_of(verifying, GRACE)) == (None, "userl")
    activity = owner.page("/account/activity").text
    assert "Someone else took your username" in activity and "203.0.113.9" not in activity


def test_an_unverified_account_that_an_operator_made_keeps_its_username(verifying, clock):
    administer.create_user(verifying.services, OPERATOR, EMAIL, None, email_verified=False, username="ada")
    clock.advance(2 * DAY)
    assert outcome(verifying.device().register(GRACE, username="ada")) == TAKEN


def test_the_cleanup_deletes_a_lapsed_hold_that_has_no_account(verifying, clock):
    for name in ("ada", "countess"):
        verifying.device().register(username=name)
    clock.advance(2 * HOUR)
    assert ("username_holds", 1) in list(clean_up(verifying.services, DAY))
    assert verifying.sql("SELECT count(*), count(user_id) FROM usernames") == [(1, 1)]
