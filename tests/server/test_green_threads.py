"""Under gevent one request that waits holds up no other. Where that cannot be, the start says why."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
import requests

from tests.conftest import SECRETS
from tests.support.backends import postgres_only, sqlite_only
from tests.support.devices import RemoteDevice, outcome
from tests.support.postgres_cluster import query
from tests.support.servers import GUNICORN, Node, environment, free_port, wait_until

STOPS = "will stop the whole worker"
PATCH = "from gevent import monkey; monkey.patch_all()\n"
APP = "from authapp import create_app\napp = create_app()\n"
WAITING = "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"


def under_gevent(folder, settings, source, *options):
    (folder / "served.py").write_text(source)
    port = free_port()
    command = [*GUNICORN[:3], "-k", "gevent", "-b", f"127.0.0.1:{port}", "--no-control-socket", *options]
    return Node(folder, {**settings, "PORT": port, "WEB_CONCURRENCY": 1}, [*command, "served:app"])


def run(script):
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=environment(SECRETS), capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.long
@postgres_only
@pytest.mark.parametrize(
    ("source", "options"),
    [(APP, ()), (APP, GUNICORN[3:5]), (PATCH + APP, ["--preload"])],
    ids=["plain", "with our configuration", "patched first and preloaded"],
)
def test_query_that_waits_holds_up_no_other_request(settings, tmp_path, source, options):
    url = settings["DATABASE_URL"]
    with under_gevent(tmp_path, settings, source, *options) as node, ThreadPoolExecutor() as pool:
        with psycopg.connect(url) as holder:
            holder.execute("LOCK users")
            registration = pool.submit(RemoteDevice(node.url).register)
            wait_until(lambda: query(url, WAITING))
            assert requests.get(f"{node.url}/healthz", timeout=60).ok
            assert not registration.done()
        assert outcome(registration.result()) == 201
        assert STOPS not in node.log


@pytest.mark.long
@sqlite_only
@pytest.mark.parametrize("options", [(), GUNICORN[3:5]], ids=["plain", "with our configuration"])
def test_worker_that_was_preloaded_says_why_before_any_request(settings, tmp_path, options):
    node = under_gevent(tmp_path, settings, APP, "--preload", *options).spawn()
    try:
        node.wait_until_ready(lambda: STOPS in node.log, [])
        assert "Leave out --preload" in node.log
        assert outcome(RemoteDevice(node.wait().url).register()) == 201
    finally:
        node.stop()


def test_patching_between_the_import_and_the_app_is_too_late_as_well():
    assert STOPS in run("import authapp.app\n" + PATCH + APP).stderr
    assert STOPS not in run("import gevent.monkey\n" + APP).stderr


def test_hash_holds_up_no_other_greenlet():
    """The hash cannot end until another greenlet has run, and like bcrypt it never yields."""
    run(f"""
import _thread
begun, allowed = _thread.allocate_lock(), _thread.allocate_lock()
allowed.acquire()
{PATCH}
import gevent
from authapp.infra.hash_queue import HashQueue
hashing = gevent.spawn(HashQueue(1).run, lambda: begun.acquire() and allowed.acquire(timeout=20))
while not begun.locked():
    gevent.sleep(0.01)
allowed.release()
assert hashing.get()
""")


@pytest.mark.long
@postgres_only
def test_eventlet_serves_and_is_told_what_it_costs(settings, tmp_path):
    port = free_port()
    script = f"import eventlet; eventlet.monkey_patch()\nimport eventlet.wsgi\n{APP}"
    script += f"eventlet.wsgi.server(eventlet.listen(('127.0.0.1', {port})), app)"
    with Node(tmp_path, {**settings, "PORT": port}, [sys.executable, "-c", script]) as node:
        assert outcome(RemoteDevice(node.url).register()) == 201
        assert node.log.count(STOPS) == 1 and "Use gevent or threads" in node.log
        node.kill()
