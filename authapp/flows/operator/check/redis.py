"""Check Redis: try the commands that the blacklist uses, and reach every server that it may use."""

import re
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import redis

from authapp.domain import ids
from authapp.flows.core import Services
from authapp.flows.operator.check import Finding, sentence
from authapp.infra.redis.blacklist import Keys
from authapp.infra.redis.group import RedisGroup, Sentinels
from authapp.infra.redis.server import REDIS_ERRORS, REPLICATION, RedisServer, WrongServerError
from authapp.settings.redis_url import redis_target

T = TypeVar("T")

# GETEX, ZMSCORE and SET's PXAT came with it.
_OLDEST_REDIS = (6, 2)
_ACL_RULES = "~authapp:* +info +time +getex +set +pexpire +zadd +zmscore +zremrangebyscore"
_SENTINEL_ACL_RULES = "+sentinel|get-master-addr-by-name +sentinel|master +sentinel|replicas"
_CERTIFICATE_ADVICE = "The certificate has to be for that host. Name a private authority in ssl_ca_certs."


def check_redis(services: Services) -> Finding:
    if not (services.blacklist and services.settings.redis_url):
        return Finding("redis", "ok", "REDIS_URL is not set, so the database answers.")
    group, advise = services.blacklist.redis, partial(_advice, services.settings.redis_url)
    failing = _sentinels_that_fail(group.sentinels) if group.sentinels else []
    if group.sentinels and len(failing) == len(group.sentinels.servers):
        return Finding("redis", "failed", f"No Sentinel named a primary. {' '.join(failing)}")
    try:
        version = _patiently(partial(_try_primary, group, services.blacklist.keys()))
        flaws = failing + _replicas_that_fail(group, advise)
    except REDIS_ERRORS as error:
        return Finding("redis", "failed", advise(error))
    if flaws:
        return Finding("redis", "warning", f"It works, but a failover may not. {' '.join(flaws)}")
    return Finding("redis", "ok", f"Redis {version}.")


def _patiently(attempt: Callable[[], T]) -> T:
    """Try up to three times, because a connection gives up after a quarter of a second."""
    for _ in range(2):
        try:
            return attempt()
        except redis.TimeoutError:
            pass
    return attempt()


def _try_primary(group: RedisGroup, keys: Keys) -> str:
    """Run each command once, and return the server's version."""
    with group.connection() as connection:
        version = tuple(map(int, re.findall("[0-9]+", connection.version)[:2]))
        name = ".".join(map(str, version))
        if version < _OLDEST_REDIS:
            raise WrongServerError(f"Redis {name} is too old. Upgrade to 6.2 or later.")
        connection.term(*connection.send(REPLICATION))
        # The blacklist's commands, on keys beside its own. PEXPIRE is tried first, so that none is left.
        for key in keys.sets:
            entries, marker = (f"{key}:check:{ids.new_id()}" for _ in range(2))
            connection.send(("TIME",), ("PEXPIRE", entries, 1000))
            connection.send(
                ("ZADD", entries, "GT", 1, "probe"),
                ("PEXPIRE", entries, 1000),
                ("ZMSCORE", entries, "probe"),
                ("ZREMRANGEBYSCORE", entries, 0, 1),
                ("SET", marker, 1, "PX", 1),
                ("GETEX", marker),
            )
    return name


def _sentinels_that_fail(sentinels: Sentinels) -> list[str]:
    problems = []
    for sentinel in sentinels.servers:
        try:
            _patiently(partial(sentinels.ask, sentinel))
        except REDIS_ERRORS as error:
            problems.append(f"Sentinel {sentinel.name}: {sentence(str(error))} {_sentinel_advice(error)}")
    return problems


def _replicas_that_fail(group: RedisGroup, advise: Callable[[Exception], str]) -> list[str]:
    problems = []
    for replica in group.members()[1:]:
        try:
            _patiently(partial(_reach, replica))
        except REDIS_ERRORS as error:
            problems.append(f"Replica {replica.name}: {advise(error)}")
    return problems


def _reach(server: RedisServer) -> None:
    with server.connection() as connection:
        connection.send(REPLICATION)


def _advice(url: str, error: Exception) -> str:
    problem = sentence(str(error))
    if isinstance(error, WrongServerError):
        return problem
    if isinstance(error, redis.exceptions.NoPermissionError):
        return f"{problem} Allow what the blacklist needs: {_acl_line(url)}"
    if isinstance(error, redis.AuthenticationError):
        return f"{problem} Check REDIS_URL's user name and password."
    if _is_untrusted(error):
        return f"{problem} {_CERTIFICATE_ADVICE}"
    if isinstance(error, redis.ResponseError):
        return f"{problem} It has to take writes, with memory to spare, in the database that REDIS_URL names."
    return f"{problem} Check REDIS_URL, and that the server is running."


def _acl_line(url: str) -> str:
    options = redis_target(url).options
    for_options = {"db": " +select", "client_name": " +client|setname"}
    more = "".join(rule for name, rule in for_options.items() if options.get(name))
    return f"ACL SETUSER {options.get('username', 'default')} {_ACL_RULES}{more}"


def _sentinel_advice(error: Exception) -> str:
    if isinstance(error, redis.exceptions.NoPermissionError):
        return f"Allow its user {_SENTINEL_ACL_RULES}."
    if isinstance(error, redis.AuthenticationError):
        return "Check REDIS_URL's options sentinel_username and sentinel_password."
    if _is_untrusted(error):
        return _CERTIFICATE_ADVICE
    return "Check that REDIS_URL lists running Sentinels, and their name for the service."


def _is_untrusted(error: Exception) -> bool:
    # redis-py keeps only the words of the error from ssl.
    return "CERTIFICATE_VERIFY_FAILED" in str(error)
