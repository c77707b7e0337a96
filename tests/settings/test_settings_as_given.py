"""Settings as people, Docker and secret stores give them."""

import email.policy
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import pytest

from authapp import SettingsError, create_app
from authapp.flows.operator.check.installation import _check_settings
from authapp.settings import load_settings
from authapp.settings.load import SETTING_NAMES
from tests.conftest import SECRETS
from tests.support.backends import sqlite_only
from tests.support.devices import outcome

SMTP_URL = "smtps://me:hunter2@mail.example.com"
IN_FILES = {
    **SECRETS,
    "DATABASE_URL": "postgresql+psycopg://me:hunter2@db/app",
    "REDIS_URL": "redis://:hunter2@cache/0",
    "PUBLIC_URL": "https://id.example",
    "SMTP_URL": SMTP_URL,
    "METRICS_TOKEN": "hunter2",
}


def saved(content, name="value"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def test_every_secret_and_url_can_come_from_a_file(monkeypatch):
    direct = load_settings({**IN_FILES, "MAIL_FROM": "a@example.com"})
    for name, value in IN_FILES.items():
        monkeypatch.setenv(f"{name}_FILE", saved(f"{value}\n", name))
    assert load_settings({"MAIL_FROM": "a@example.com"}) == direct


@pytest.mark.parametrize(
    "content", ["pä$s", "pä$s\r\n", "\ufeffpä$s\n\n", "pä$s\r\n".encode("utf-16"), '"pä$s" \r\n']
)
def test_file_however_it_was_saved(content):
    assert load_settings({"METRICS_TOKEN_FILE": saved(content)}).metrics_token == "pä$s"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("\n", "is empty"),
        ("hunter2\nhunter3", "more than one line"),
        (b"hunter2\xe9", "not UTF-8"),
        ("DATABASE_URL=postgresql://me:hunter2@db/app", "starts with DATABASE_URL="),
        pytest.param("x" * 70_000, "over 64 KB", id="large"),
        (None, "a file that exists"),
    ],
)
def test_unusable_file_never_falls_back_to_the_default(content, cause):
    with pytest.raises(SettingsError, match=f"^DATABASE_URL_FILE.*{cause}") as refused:
        create_app({"DATABASE_URL_FILE": saved(content) if content else "postgresql://me:hunter2@db/app"})
    assert "hunter2" not in str(refused.value) and not Path("instance").exists()


def test_both_forms_in_one_place_are_an_error():
    with pytest.raises(SettingsError, match=r"^METRICS_TOKEN and METRICS_TOKEN_FILE are both set"):
        load_settings({"METRICS_TOKEN": "one", "METRICS_TOKEN_FILE": saved("two")})


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ({"": "plain"}, {"_FILE": "value"}, "plain"),
        ({"_FILE": "value"}, {"": "plain"}, "filed"),
        ({"": "", "_FILE": "value"}, {}, "filed"),
        ({"": ""}, {"_FILE": "value"}, None),
        ({"_FILE": ""}, {"": "plain"}, "plain"),
        ({"_FILE": ""}, {"_FILE": "value"}, None),
    ],
)
def test_the_first_place_decides_whichever_form_it_uses(monkeypatch, first, second, expected):
    saved("filed")
    first, second = (
        {f"METRICS_TOKEN{end}": value for end, value in each.items()} for each in (first, second)
    )
    saved("".join(f"{name}={value}\n" for name, value in second.items()), ".env")
    assert load_settings(first).metrics_token == expected
    for name, value in first.items():
        monkeypatch.setenv(name, value)
    assert load_settings().metrics_token == expected


@pytest.mark.parametrize("quote", "\"'")
def test_quotes_that_docker_leaves_are_removed(monkeypatch, quote):
    given = {"PORT": "81", "APP_NAME": "Café Co", "DATA_DIR": "data", "REDIS_URL": "", "SECRET_KEY": ""}
    given |= {"SMTP_URL": SMTP_URL, "MAIL_FROM": "Example <a@example.com>", "RATE_LIMITS": "off"}
    clean = load_settings(given)
    for name, value in given.items():
        monkeypatch.setenv(name, quote + value + quote)
    assert load_settings() == clean


def test_data_in_a_folder_with_quotes_in_its_name_is_still_found():
    Path('"data"').mkdir()
    assert load_settings({"DATA_DIR": '"data"'}).data_dir.name == '"data"'


@sqlite_only
def test_quoted_secret_signs_as_it_is_and_survives_a_rotation(make_site):
    old, new = "o" * 32, "n" * 32
    assert load_settings({"SECRET_KEY": f'"{old}"'}).secret_key[0] == f'"{old}"'
    device = make_site(JWT_REFRESH_SECRET=f'"{old}"').registered()
    for listed in (f'"{new},{old}"', f'"{new}"', f'{new},"{new}"', new):
        site = make_site(JWT_REFRESH_SECRET=listed)
        device.http.application = site.app
        assert outcome(device.refresh()) == 200


@pytest.mark.parametrize("password", ["p@ss", "12/b+c=", "a#b", "a?b", "[a]:b", "p@ss/w rd", "100%"])
def test_password_in_smtp_url_needs_no_encoding(password):
    given = {"SMTP_URL": f"smtps://me@example.com:{password}@[::1]:2465", "MAIL_FROM": "a@example.com"}
    url = urlsplit(load_settings(given).smtp_url)
    assert (unquote(url.username), unquote(url.password)) == ("me@example.com", password)
    assert (url.hostname, url.port) == ("::1", 2465)


def test_email_address_in_an_option_is_not_taken_for_the_host():
    given = {"SMTP_URL": f"{SMTP_URL}:465/?from=me@elsewhere.example", "MAIL_FROM": "a@example.com"}
    assert urlsplit(load_settings(given).smtp_url).hostname == "mail.example.com"


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("Example, Inc. <a@example.com>", "Example, Inc."),
        ('"Example, Inc." <a@example.com>', "Example, Inc."),
        ("Zoë: [Shop]; @home<a@example.com>", "Zoë: [Shop]; @home"),
        ("a@example.com <a@example.com>", "a@example.com"),
        ("<a@example.com>", ""),
        ("a@example.com (Example)", ""),
    ],
)
def test_sender_with_punctuation_in_its_name(given, name):
    header = email.policy.SMTP.header_factory("From", load_settings({"MAIL_FROM": given}).mail_from)
    assert [(each.display_name, each.addr_spec) for each in header.addresses] == [(name, "a@example.com")]


@pytest.mark.parametrize(
    "given", ["Example", "Example a@example.com", "a@example.com, b@example.com", "A <a@"]
)
def test_unclear_sender_is_told_how_to_write_it(given):
    with pytest.raises(SettingsError, match=r"^MAIL_FROM .* Example <no-reply@example.com>"):
        load_settings({"MAIL_FROM": given})


def test_ipv6_host_may_have_brackets():
    assert load_settings({"HOST": "[::1]"}).host == "::1"


ODD = [
    "\0",
    "\udcff" * 40,
    "\ud800",
    "~no-such-user/x",
    "x" * 5000,
    '"',
    "٣",
    "http://[",
    "a@[",
    "a\nb",
    ",",
    b"x",
]


@pytest.mark.parametrize("name", sorted(set(SETTING_NAMES) - {"DATABASE_URL", "REDIS_URL"}))
def test_odd_value_is_taken_or_named(name):
    for value in ODD:
        try:
            create_app({**SECRETS, name: value}) if name == "DATA_DIR" else load_settings({name: value})
        except SettingsError as error:
            assert name.removesuffix("_FILE") in str(error)


def test_name_may_have_a_no_break_space_and_a_joined_emoji():
    name = "Acme\u00a0Labs \U0001f469\u200d\U0001f52c"
    assert load_settings({"APP_NAME": name}).app_name == name


@pytest.mark.parametrize(
    ("in_file", "in_environment", "advice"),
    [
        ("PORT_FILE=port", {}, "Only secrets and URLs can come from a file."),
        ("DATABSE_URL_FILE=url", {}, "Did you mean DATABASE_URL_FILE?"),
        ("METRICS_TOKEN_FILE=value", {"JWT_ISSUER": '"me"'}, "JWT_ISSUER has quotes around it"),
        ("HOST=127.0.0.1:8000", {}, "The port goes in PORT"),
        (f"SMTP_URL={SMTP_URL}?tls=true\nMAIL_FROM=a@example.com", {}, "in SMTP_URL are ignored"),
    ],
)
def test_check_warns_of_what_is_not_read_as_meant(monkeypatch, in_file, in_environment, advice):
    saved("token")
    saved(in_file, ".env")
    for name, value in in_environment.items():
        monkeypatch.setenv(name, value)
    (finding,) = _check_settings(SimpleNamespace(settings=load_settings()))
    assert finding.status == "warning" and advice in finding.message
