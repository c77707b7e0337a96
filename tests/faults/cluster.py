"""Two nodes of two workers each, on one database."""

import contextlib
import json

import requests

from tests.conftest import SECRETS
from tests.faults.entry import Controls
from tests.faults.scale import SCALE
from tests.support.postgres_cluster import PgBouncer, Standby, url_of_either
from tests.support.redis_group import SentinelGroup
from tests.support.servers import GUNICORN, Node, Postgres, Redis, wait_until

WORKERS = 2
_DATABASE, _ALIAS = "accounts", "pooled_accounts"


class ControlledNode(Node):
    def __init__(self, folder, name, settings, *options):
        self.controls = Controls(folder / f"{name}.controls")
        own = {"WEB_CONCURRENCY": WORKERS, "FAULT_CONTROLS": self.controls.path}
        *gunicorn, _usual_app = GUNICORN
        super().__init__(folder, settings | own, (*gunicorn, *options, "tests.faults.entry:create_app()"))

    def redis_state(self):
        return requests.get(f"http://127.0.0.1:{self.port}/readyz", timeout=60).json()["redis"]

    def requests_that_missed_redis(self):
        """The ids of the sign-outs that could not be written to it."""
        lines = (line for line in self.log.splitlines() if "could not be written to Redis" in line)
        return {json.loads(line).get("request_id") for line in lines} - {None}


class Cluster:
    def __init__(self, folder, postgres=None, redis=None, *, standby=None, pooler=None):
        self.folder, self.postgres, self.redis = folder, postgres, redis
        self.standby, self.pooler, self.database = standby, pooler, _DATABASE
        self.settings = {
            **SECRETS,
            "DATA_DIR": folder / "data",
            "PUBLIC_URL": "http://localhost",
            "BCRYPT_ROUNDS": 4,
            "REFRESH_GRACE": SCALE.grace,
            # Limits stay on, so each device comes from an IP address of its own.
            "TRUSTED_PROXIES": 1,
            "ACCESS_LOG": "off",
            "DEVICE_BINDING": "enforce",
        }
        if postgres:
            postgres.run(f"CREATE DATABASE {_DATABASE}")
            self.settings |= {"DATABASE_URL": self._database_url(), "REDIS_URL": redis.url}
        by_alias = {"DATABASE_URL": pooler.url_for(postgres.url(_ALIAS))} if pooler else {}
        self.nodes = [
            ControlledNode(folder, "first", self.settings),
            ControlledNode(folder, "second", self.settings | by_alias, "--preload"),
        ]

    def _database_url(self):
        url = self.postgres.url(_DATABASE)
        if self.standby:
            return url_of_either(self.postgres, self.standby, url)
        return self.pooler.url_for(url) if self.pooler else url

    def set_clocks(self, *seconds_ahead):
        for node, seconds in zip(self.nodes, seconds_ahead, strict=True):
            node.controls.seconds_ahead = seconds

    def advance_clocks(self, seconds):
        self.set_clocks(*(node.controls.seconds_ahead + seconds for node in self.nodes))

    def plant(self, defect):
        for node in self.nodes:
            node.controls.defect = defect

    def wait_for_redis(self, state):
        if self.redis:
            for node in self.nodes:
                wait_until(lambda node=node: node.redis_state() == state)

    def reset(self):
        """Whatever the last trial left, even one that failed half-way."""
        self.set_clocks(0, 0)
        self.plant("")
        for server in filter(None, (self.postgres, self.pooler, self.redis, *self.nodes)):
            if server.process.poll() is not None:
                server.start()
        self.wait_for_redis("ok")


def _servers(folder, backend, start):
    if backend == "sqlite":
        return {}
    postgres = start(Postgres(durable=True))
    if backend == "replicated":
        standby = start(Standby(postgres, durable=True))
        return {"postgres": postgres, "standby": standby, "redis": start(SentinelGroup(folder))}
    pooler = start(PgBouncer(postgres, aliases={_ALIAS: _DATABASE})) if backend == "pooled" else None
    return {"postgres": postgres, "pooler": pooler, "redis": start(Redis(folder))}


@contextlib.contextmanager
def running_cluster(folder, backend):
    with contextlib.ExitStack() as stack:
        cluster = Cluster(folder, **_servers(folder, backend, stack.enter_context))
        for node in cluster.nodes:
            stack.callback(node.spawn().kill)
        for node in cluster.nodes:
            node.wait()
        yield cluster
