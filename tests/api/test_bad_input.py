"""Bad input gets the refusal that is due, and every error under /auth has the same form."""

import json

import pytest

from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.steps import enrol, first_step, reset_token

BAD_REQUEST = (400, "invalid_request")
NOT_TEXT = [None, 1, True, [], {}]
CONTROLS = ["\0", "a\r\nb", "\u202e"]
SYNTAX, HUGE = "%s{0}{{7*7}}'--", "é" * 5000
TEXT = ["", *CONTROLS, SYNTAX, HUGE]
# JSON can spell half a surrogate pair, but it is not text, so the body as a whole is refused.
HALF_A_CHARACTER = "\ud800"


def post(device, path, data, content_type="application/json"):
    return device.call("POST", path, data=data, content_type=content_type)


def answer_of(response):
    """A success's status, or a refusal's status and code and the fields that it names."""
    if response.status_code < 400:
        return response.status_code
    assert response.json["message"]
    return (*outcome(response), *response.json.get("fields", ()))


def assert_answers(send, field, *due):
    """`due` pairs lists of values with their answer. Every other odd value is refused in the field's name."""
    answers = {repr(value): (*BAD_REQUEST, field) for value in NOT_TEXT + TEXT}
    answers |= {repr(value): answer for values, answer in due for value in values}
    answers[repr(HALF_A_CHARACTER)] = BAD_REQUEST
    for value in (*NOT_TEXT, *TEXT, HALF_A_CHARACTER):
        assert answer_of(send({field: value})) == answers[repr(value)], (field, repr(value)[:40])


def sender(device, path, **good):
    """Sends a good body with some of its fields replaced. A function among them is called each time."""

    def send(odd):
        body = {name: value() if callable(value) else value for name, value in good.items()}
        return post(device, path, json.dumps(body | odd))

    return send


class TestOddValueInAnyField:
    @pytest.fixture
    def site(self, make_site):
        return make_site(RATE_LIMITS="off")

    def test_registration(self, site):
        emails = (f"user{number}@example.com" for number in range(100))
        send = sender(site.device(), "/auth/register", email=emails.__next__, password=PASSWORD)
        assert_answers(send, "email")
        assert_answers(
            send, "password", (["", *CONTROLS], (400, "weak_password", "password")), ([SYNTAX], 201)
        )
        for field in ("name", "device_name"):
            assert_answers(send, field, ([None, "", SYNTAX], 201))
        assert site.sql("SELECT count(*) FROM users") == [(7,)]

    def test_sign_in(self, site):
        site.registered()
        send = sender(site.device(), "/auth/login", email=EMAIL, password=PASSWORD)
        assert_answers(send, "email")
        assert_answers(send, "password", (["", *CONTROLS, SYNTAX], (401, "invalid_credentials")))
        assert_answers(send, "remember", ([True], 200))
        assert_answers(send, "transport")

    def test_second_step(self, site):
        enrol(site.registered())
        send = sender(
            site.device(), "/auth/login/totp", mfa_token=lambda: first_step(site.device()), code="x"
        )
        assert_answers(send, "mfa_token", (TEXT, (401, "mfa_token_invalid")))
        assert_answers(send, "code", (TEXT, (401, "invalid_code", "code")))

    def test_refresh(self, site):
        assert_answers(
            sender(site.device(), "/auth/refresh"),
            "refresh_token",
            (TEXT, (401, "refresh_token_invalid")),
            ([None, ""], (401, "refresh_token_missing")),
        )

    def test_reauthentication(self, site):
        device = site.registered()
        enrol(device)
        send = sender(device, "/auth/reauthenticate", password=PASSWORD, code="x")
        assert_answers(send, "password", (["", *CONTROLS, SYNTAX], (403, "invalid_credentials", "password")))
        assert_answers(
            send, "code", (TEXT, (403, "invalid_code", "code")), ([None, ""], (403, "mfa_required", "code"))
        )

    def test_password_change(self, site):
        send = sender(
            site.registered(), "/auth/password", current_password=PASSWORD, new_password="a new phrase"
        )
        wrong, weak = (403, "invalid_credentials", "current_password"), (400, "weak_password", "new_password")
        assert_answers(send, "current_password", (["", *CONTROLS, SYNTAX], wrong))
        assert_answers(
            lambda odd: send({"current_password": "a wrong guess", **odd}),
            "new_password",
            (["", *CONTROLS], weak),
            ([SYNTAX], wrong),
        )

    def test_password_reset(self, site):
        site.registered()
        assert_answers(sender(site.device(), "/auth/password/forgot"), "email")
        send = sender(site.device(), "/auth/password/reset", token=reset_token(site), new_password=PASSWORD)
        assert_answers(send, "token", (TEXT, (400, "link_invalid")))
        assert_answers(
            send,
            "new_password",
            (["", *CONTROLS], (400, "weak_password", "new_password")),
            ([SYNTAX], 204),
            # It comes after the one that used the link up.
            ([HUGE], (400, "link_invalid")),
        )

    def test_email_change(self, site):
        device = site.registered()
        assert_answers(sender(device, "/auth/email"), "email")
        assert_answers(sender(device, "/auth/email/verify"), "token", (TEXT, (400, "link_invalid")))

    def test_authenticator_setup(self, site):
        device = site.registered()
        device.call("POST", "/auth/totp")
        assert_answers(sender(device, "/auth/totp/confirm"), "code", (TEXT, (403, "invalid_code", "code")))


def test_odd_bytes_in_any_form(make_site):
    """Bytes that are not UTF-8 are read as the text that spells them, so "%ed%a0%80" is nine characters."""
    site = make_site(RATE_LIMITS="off")
    values = ("%00", "%ff%fe", "%0d%0a", "%ed%a0%80")
    emails = (f"user{number}@example.com" for number in range(100))
    bad_email, short = (400, 'id="email-error"'), (400, "Use at least 8 characters.")
    signed_in, sent_back = (303, 'href="/account/sessions"'), (303, 'href="/account/login')
    due = {
        ("/account/login", "email"): [bad_email] * 4,
        ("/account/login", "password"): [(401, "The email address or password is not right.")] * 4,
        ("/account/register", "name"): [(400, 'id="name-error"'), signed_in, signed_in, signed_in],
        ("/account/register", "email"): [bad_email] * 4,
        ("/account/register", "password"): [short, short, short, signed_in],
        ("/account/login/code", "mfa_token"): [sent_back] * 4,
        ("/account/login/code", "code"): [sent_back] * 4,
        ("/account/forgot-password", "email"): [bad_email] * 4,
    }
    for (path, field), answers in due.items():
        for value, (status, words) in zip(values, answers, strict=True):
            form = f"{field}={value}&email={next(emails)}&password=a+long+phrase"
            response = post(site.device(), path, form, "application/x-www-form-urlencoded")
            assert (response.status_code, words in response.text) == (status, True), (path, field, value)


@sqlite_only
class TestErrorFormat:
    @pytest.mark.parametrize(
        "body",
        [
            "{",
            "[]",
            "null",
            '"text"',
            b"\xff\xfe",
            "[" * 30000,
            '{"a":' * 9000 + "1" + "}" * 9000,
            "9" * 9000,
        ],
        ids=range(8),
    )
    def test_body_that_is_not_a_json_object(self, site, body):
        response = post(site.device(), "/auth/login", body)
        assert outcome(response) == BAD_REQUEST
        assert "JSON object" in response.json["message"]

    def test_each_bad_field_is_named(self, site):
        response = site.device().call(
            "POST", "/auth/login", {"email": 5, "remember": "no", "transport": "pigeon"}
        )
        assert outcome(response) == BAD_REQUEST
        assert response.json["fields"].keys() == {"email", "password", "remember", "transport"}

    @pytest.mark.parametrize(
        ("field", "value"),
        [
            *(
                ("email", bad)
                for bad in ("ada", "ada@example", "a b@example.com", "a@example.com\nBcc: x@example.com")
            ),
            ("email", "a" * 250 + "@example.com"),
            ("name", "n" * 101),
            ("device_name", "two\nlines"),
        ],
        ids=range(7),
    )
    def test_bad_value_is_named_and_nothing_is_stored(self, site, field, value):
        response = site.device().register(**{field: value})
        assert (outcome(response), list(response.json["fields"])) == (BAD_REQUEST, [field])
        assert site.sql("SELECT * FROM users") == []

    def test_size_limit(self, site):
        body = json.dumps({"email": EMAIL, "password": PASSWORD})
        assert outcome(post(site.device(), "/auth/register", body.ljust(65536))) == 201
        for path in ("/auth/login", "/auth/refresh", "/auth/totp"):
            for size in (65537, 10**6):
                assert outcome(post(site.device(), path, body.ljust(size))) == (413, "request_too_large")

    def test_errors_of_http_itself(self, site):
        device = site.device()
        for path in ("/auth", "/auth/", "/auth/nothing", "/auth//login", "/auth/login/"):
            assert outcome(device.call("GET", path)) == (404, "not_found")
        wrong_method = device.call("PUT", "/auth/login")
        assert (outcome(wrong_method), wrong_method.headers["Allow"]) == (
            (405, "method_not_allowed"),
            "OPTIONS, POST",
        )
        assert outcome(post(device, "/auth/login", "{}", "text/plain")) == (415, "unsupported_media_type")

    def test_fault_of_ours_is_a_500_that_tells_nothing(self, site, monkeypatch, caplog):
        monkeypatch.setattr(site.services.passwords, "verify", None)
        response = site.device().login()
        assert outcome(response) == (500, "internal_error")
        assert "TypeError" in caplog.text
        assert "TypeError" not in response.text
        assert PASSWORD not in caplog.text

    @pytest.mark.parametrize(
        "path", ["/static/%00", "/static/../wsgi.py", "/static/" + "a" * 5000, "/account/%ff"]
    )
    def test_odd_path_gets_the_404_page(self, site, path):
        response = site.device().page(path)
        assert (response.status_code, response.mimetype) == (404, "text/html")

    def test_broken_theme_still_gets_an_answer_of_ours(self, make_site, tmp_path):
        (tmp_path / "templates").mkdir()
        (tmp_path / "templates/base.html").write_text("{{ no_such_function() }}")
        response = make_site(THEME_DIR=tmp_path).device().page("/account/login")
        assert (response.status_code, response.text) == (500, "Something went wrong on our side. Try again.")
