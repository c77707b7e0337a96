"""rediss:// against real servers. `make floors` runs this on the oldest redis-py, whose defaults differ."""

import ssl
from urllib.parse import quote

import pytest
import redis
import trustme
from packaging.version import Version

from authapp.infra.redis.group import RedisGroup
from authapp.infra.redis.server import REDIS_ERRORS
from authapp.settings.redis_url import redis_target
from tests.support.backends import sqlite_only
from tests.support.redis_group import SERVICE, ConfiguredRedis, Sentinel
from tests.support.terminal import Terminal

AUTHORITY = trustme.CA()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    AUTHORITY.cert_pem.write_to_path(folder / "authority.pem")
    for name in ("127.0.0.1", "other.example"):
        AUTHORITY.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(folder / f"{name}.pem")
    return folder


def tls(folder, name):
    return str(folder / f"{name}.pem"), str(folder / "authority.pem")


def unchecked(server):
    """For the test's own questions to it."""
    server.client_options["ssl_check_hostname"] = False
    return server


@pytest.fixture(scope="module")
def genuine(folder):
    with ConfiguredRedis(folder, tls=tls(folder, "127.0.0.1")) as server:
        yield server


@pytest.fixture(scope="module")
def misnamed(folder):
    with unchecked(ConfiguredRedis(folder, tls=tls(folder, "other.example"))) as server:
        yield server


def url_of(server, folder, options=""):
    scheme, path = ("rediss+sentinel", SERVICE) if isinstance(server, Sentinel) else ("rediss", "")
    trust = f"ssl_ca_certs={folder}/authority.pem"
    return f"{scheme}://127.0.0.1:{server.port}/{path}?{trust}&socket_timeout=30&socket_connect_timeout=30&{options}"


def answers(url):
    with RedisGroup(url).connection() as connection:
        return connection.send(("PING",)) == [b"PONG"]


@pytest.mark.parametrize("options", ["", "ssl_cert_reqs=required", "ssl_cert_reqs=optional"])
def test_certificate_for_another_name_is_refused(folder, genuine, misnamed, options):
    assert answers(url_of(genuine, folder, options))
    with pytest.raises(REDIS_ERRORS, match="mismatch"):
        answers(url_of(misnamed, folder, options))


@pytest.mark.parametrize(
    "options",
    ["ssl_check_hostname=false", "ssl_cert_reqs=none", "ssl_cert_reqs=none&ssl_check_hostname=true"],
)
def test_the_url_can_turn_the_check_off(folder, misnamed, options):
    assert answers(url_of(misnamed, folder, options))


def test_names_of_the_sentinel_and_of_its_primary_are_checked(folder, genuine, misnamed):
    for primary, own_name in ((genuine, "other.example"), (misnamed, "127.0.0.1")):
        with unchecked(Sentinel(folder, primary, tls(folder, own_name))) as sentinel:
            with pytest.raises(REDIS_ERRORS, match="mismatch"):
                answers(url_of(sentinel, folder))
            assert answers(url_of(sentinel, folder, "ssl_check_hostname=false"))


@sqlite_only
def test_check_says_what_the_certificate_lacks(settings, folder, misnamed):
    printed = Terminal(settings)("check", REDIS_URL=url_of(misnamed, folder), exits=1).stdout
    assert "mismatch" in printed and "The certificate has to be for that host" in printed


@pytest.mark.parametrize(
    "options",
    [
        "db=3&client_name=authapp&lib_name=ours&lib_version=1",
        "socket_keepalive=true",
        "socket_read_size=16",
        "ssl_validate_ocsp=false&ssl_validate_ocsp_stapled=false",
    ],
)
def test_option_works(folder, genuine, options):
    assert answers(url_of(genuine, folder, options))


def test_authority_as_text_and_a_certificate_of_our_own(folder):
    own = tls(folder, "127.0.0.1")
    with ConfiguredRedis(folder, tls=own) as server:
        server.run("CONFIG", "SET", "tls-auth-clients", "yes")
        url = f"rediss://127.0.0.1:{server.port}?socket_timeout=30&socket_connect_timeout=30"
        url += f"&ssl_ca_data={quote(AUTHORITY.cert_pem.bytes())}"
        assert answers(f"{url}&ssl_certfile={own[0]}&ssl_keyfile={own[0]}&ssl_password=unused")
        with pytest.raises(REDIS_ERRORS):
            answers(url)


@pytest.mark.parametrize(
    ("name", "since", "met", "unmet"),
    [
        ("ssl_min_version", "5.0.2", ssl.TLSVersion.TLSv1_2.value, ssl.TLSVersion.TLSv1_3.value),
        ("ssl_ciphers", "5.0.4", "ECDHE-ECDSA-AES256-GCM-SHA384", "ECDHE-RSA-AES256-GCM-SHA384"),
        ("ssl_include_verify_flags", "7", "VERIFY_X509_STRICT", "[VERIFY_X509_STRICT,VERIFY_CRL_CHECK_LEAF]"),
    ],
)
def test_newer_option_holds_or_names_the_version_that_it_needs(folder, name, since, met, unmet):
    if Version(redis.__version__) < Version(since):
        with pytest.raises(ValueError, match=f"{name}, which needs redis-py {since} or later"):
            redis_target(f"rediss://127.0.0.1?{name}={met}")
        return
    with ConfiguredRedis(folder, "tls-protocols TLSv1.2", tls=tls(folder, "127.0.0.1")) as server:
        assert answers(url_of(server, folder, f"{name}={met}"))
        with pytest.raises(REDIS_ERRORS):
            answers(url_of(server, folder, f"{name}={unmet}"))
