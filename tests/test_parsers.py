"""Seeded fuzzing of the parsers that face the network or the operator."""

import ipaddress
import re
from types import SimpleNamespace
from urllib.parse import urljoin, urlsplit

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from authapp.domain.email_addresses import clean_email, folded, spellings
from authapp.domain.tokens.refresh import RefreshToken, RefreshTokenCodec
from authapp.errors import Refusal
from authapp.settings import parsers
from authapp.web.context import client_ip
from authapp.web.next_urls import safe_next

seeded = settings(
    derandomize=True, deadline=None, database=None, max_examples=400, suppress_health_check=list(HealthCheck)
)
CODEC = RefreshTokenCodec(["k" * 32])
TOKEN = RefreshToken("ab" * 16, 12, "s" * 43)


def made_of(*pieces):
    return st.lists(st.sampled_from(pieces) | st.characters(), max_size=10).map("".join)


@seeded
@given(st.integers(0, 130), st.integers(0, 3), made_of(".", "0", "A", "=", "\n", "١"))
def test_no_edit_of_a_refresh_token_is_accepted(position, removed, inserted):
    original = CODEC.encode(TOKEN)
    edited = original[:position] + inserted + original[position + removed :]
    assert CODEC.decode(edited) == (TOKEN if edited == original else None)


@seeded
@given(st.integers(0, 10**15 - 1), st.text())
def test_refresh_token_round_trips(generation, salt):
    token = RefreshToken(TOKEN.session_id, generation, TOKEN.successor(salt).secret)
    assert CODEC.decode(CODEC.encode(token)) == token


@seeded
@given(st.text(), st.ip_addresses(v=4), st.lists(st.ip_addresses(), max_size=3))
def test_client_cannot_choose_its_ip_address(claimed, real, inner_proxies):
    header = ", ".join(map(str, [claimed, real, *inner_proxies]))
    assert client_ip({"HTTP_X_FORWARDED_FOR": header}, len(inner_proxies) + 1) == str(real)


@seeded
@given(made_of("1.2.3.4", "::", "ffff:", "[", "]", ":80", "%", ",", " ", "fe80"), st.integers(0, 3))
def test_ip_address_is_always_in_its_one_spelling(header, proxies):
    ip = client_ip({"HTTP_X_FORWARDED_FOR": header, "REMOTE_ADDR": "10.0.0.1"}, proxies)
    assert re.fullmatch("[0-9a-f.:]+", ip)
    assert str(ipaddress.ip_address(ip)) == ip


@seeded
@given(
    st.sampled_from(["", "/sso"]),
    st.sampled_from(
        ["", "/", "/sso", "/sso/", "https://app.example", "https://id.example", "https://id.example/sso"]
    ),
    made_of("/", "\\", "\t", "..", ".", "%2e", "@", ":", "?", "#", "evil.example", "https:"),
)
def test_next_never_leaves(prefix, start, rest):
    site = SimpleNamespace(
        mount_prefix=prefix,
        public_origin="https://id.example",
        allowed_origins=["https://app.example"],
        app_url=None,
        app_origin=None,
        is_mounted=False,
        guards_pages=False,
    )
    if target := safe_next(start + rest, site):
        as_a_browser_reads_it = re.sub("(?i)%2e", ".", re.sub("[\t\r\n]", "", target).replace("\\", "/"))
        url = urlsplit(urljoin(f"https://id.example{prefix}/account/login", as_a_browser_reads_it))
        assert not as_a_browser_reads_it.startswith("//")
        assert url.scheme == "https"
        assert url.netloc == "app.example" or (
            url.netloc == "id.example" and f"{url.path}/".startswith(f"{prefix}/")
        )


@seeded
@given(st.integers(0, 3650), st.sampled_from([("", 1), ("s", 1), ("m", 60), ("H", 3600), ("d", 86400)]))
def test_duration_has_its_value(count, unit):
    assert parsers.duration(f"{count}{unit[0]}") == count * unit[1]


@seeded
@given(made_of("1", "0", "9999", "s", "m", "d", "-", ".", "_", "e", " ", "٣", "²"))
def test_anything_else_is_not_a_duration(text):
    try:
        seconds = parsers.duration(text)
    except ValueError as error:
        assert str(error).startswith("must be a duration")
    else:
        assert text.strip().rstrip("smhdSMHD ").isascii()
        assert 0 <= int(text.strip().rstrip("smhdSMHD ")) <= seconds


@seeded
@given(
    made_of("a", "A", "İ", "ß", "e\u0301", "+", ".", "ı", "I", "\u0307", "\u200b", "\ufe0f", "Ｉ", "（", "٣"),
    made_of("example", "ẞ", "xn--bcher-kva", "Ａ", "。", "-", "İ", "ı"),
)
def test_stored_email_address_finds_itself(local, domain):
    try:
        stored = clean_email(f"{local}@{domain}.com")
    except Refusal as refusal:
        assert list(refusal.fields) == ["email"]
    else:
        assert clean_email(stored) == stored == spellings(stored)[0]
        assert {folded(each) for each in spellings(f"{local}@{domain}.com")} == {folded(stored)}


@pytest.mark.parametrize("text", ["-1", "1.5h", "15 minutes", "1h30m", "٣", "3651d"])
def test_near_misses_of_a_duration(text):
    with pytest.raises(ValueError, match="must be a duration"):
        parsers.duration(text)
