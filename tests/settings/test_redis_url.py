"""REDIS_URL works as people write it, or the error names what is wrong."""

import pytest
import redis

from authapp import SettingsError, create_app
from authapp.settings.redis_url import redis_target
from tests.conftest import SECRETS
from tests.support.backends import sqlite_only
from tests.support.redis_group import ConfiguredRedis


@sqlite_only
def test_options_meant_for_another_client_do_no_harm(make_site, tmp_path):
    query = (
        "decode_responses=True&encoding=utf-16&protocol=3&max_connections=1&health_check_interval=1"
        "&retry_on_timeout=true&socket_timeout=30&client_name=authapp&db=2"
    )
    with ConfiguredRedis(tmp_path) as server:
        site = make_site(REDIS_URL=f"{server.url}?{query}")
        devices = [site.registered(), site.signed_in()]
        devices[0].call("POST", "/auth/logout")
        site.sync_blacklist()
        assert [site.services.blacklist.contains(each.session_id) for each in devices] == [True, False]
        assert b"name=authapp" in server.run("CLIENT", "LIST")
        assert list(server.run("INFO", "keyspace")) == ["db2"]


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("redis://:hunter2@localhost?colour=red", "the option 'colour'"),
        ("redis://localhost?retry=3", "the option 'retry'"),
        ("redis://localhost?ssl_cert_reqs=none", "'ssl_cert_reqs', which a redis:// URL does not take"),
        ("redis://localhost?sentinel_password=hunter2", "the option 'sentinel_password'"),
        ("redis://ada:12?hunter2=x@localhost", "REDIS_URL"),
        ("redis://localhost?socket_timeout=soon", "option socket_timeout"),
        ("redis://localhost?socket_timeout=-1", "option socket_timeout"),
        ("redis://localhost?socket_connect_timeout=nan", "option socket_connect_timeout"),
        ("rediss://localhost?ssl_cert_reqs=maybe", "option ssl_cert_reqs"),
        ("rediss://localhost?ssl_min_version=12", "option ssl_min_version"),
        ("rediss://localhost?ssl_include_verify_flags=STRICT", "option ssl_include_verify_flags"),
        ("rediss://localhost?ssl_ca_certs=a%00b", "option ssl_ca_certs"),
        ("rediss://localhost?ssl_keyfile=key.pem", "needs ssl_certfile too"),
        (
            "rediss://localhost?ssl_validate_ocsp_stapled=true",
            "option ssl_validate_ocsp_stapled, which needs",
        ),
        ("redis://localhost?socket_read_size=0", "option socket_read_size"),
        ("redis+sentinel://:hunter2@localhost:26379", "host:26379/service"),
        ("redis+sentinel://localhost:port/main", "host:26379/service"),
        ("redis+sentinel://localhost,/main", "host:26379/service"),
        ("redis+sentinel://localhost/main/first", "host:26379/service"),
    ],
)
def test_error_names_the_cause(url, message):
    with pytest.raises(SettingsError, match=r"^REDIS_URL") as refused:
        create_app({**SECRETS, "REDIS_URL": url})
    assert message in str(refused.value)
    assert "hunter2" not in str(refused.value)


def test_sentinel_url():
    target = redis_target(
        "rediss+sentinel://ada:p%40ss@one,[::1]:5000/my%20app/2?sentinel_password=other&ssl_cert_reqs=CERT_NONE"
    )
    assert (target.sentinels, target.service) == ((("one", 26379), ("::1", 5000)), "my app")
    tls = {"connection_class": redis.SSLConnection, "ssl_cert_reqs": "none", "ssl_check_hostname": False}
    assert target.options == {**tls, "username": "ada", "password": "p@ss", "db": 2}
    assert target.sentinel_options == {**tls, "password": "other"}


def test_values_mean_the_same_on_every_version_of_redis_py():
    options = redis_target(
        "REDISS://localhost?password=a%2541&ssl_validate_ocsp=true&socket_keepalive=no"
    ).options
    assert (options["password"], options["ssl_validate_ocsp"], options["socket_keepalive"]) == (
        "a%41",
        True,
        False,
    )
