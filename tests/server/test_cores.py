"""Where authapp runs alone, each worker answers on a core of its own, and nothing else is tied to that core."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from authapp.infra import threads
from authapp.infra.hash_queue import HashQueue
from authapp.settings.cpu_quota import cpu_quota
from tests.support.devices import RemoteDevice
from tests.support.servers import GUNICORN, Node, environment, wait_until
from tests.support.watching import workers_of

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores"
)


@pytest.fixture
def two_cores():
    """All that a server started by the test may use."""
    usable = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(usable)[:2])
    yield sorted(usable)[:2]
    os.sched_setaffinity(0, usable)


def cores_kept_to(node, workers):
    """For each worker, once it has answered a request: the cores to which any of its threads is kept."""

    def have_all_answered():
        RemoteDevice(node.url).call("GET", "/healthz")
        answers = [line for line in node.log.splitlines() if '"route":"/healthz"' in line]
        return all(any(f'"pid":{pid},' in line for line in answers) for pid in workers)

    def of_threads(pid):
        for thread in Path(f"/proc/{pid}/task").iterdir():
            with contextlib.suppress(ProcessLookupError):
                yield os.sched_getaffinity(int(thread.name))

    wait_until(have_all_answered)
    return [sorted({min(allowed) for allowed in of_threads(pid) if len(allowed) == 1}) for pid in workers]


@pytest.mark.long
def test_workers_share_out_the_cores_also_after_a_death_and_a_hup(two_cores, serve):
    def newest_two(of):
        wait_until(lambda: len(workers_of(node)) == of)
        return workers_of(node)[-2:]

    # The tests may themselves run under a CPU quota, and then no worker is kept to a core.
    node, one_each = serve(WEB_CONCURRENCY=2), [[] if cpu_quota() else [core] for core in two_cores]
    assert sorted(cores_kept_to(node, newest_two(of=2))) == one_each

    os.kill(workers_of(node)[0], signal.SIGKILL)
    assert sorted(cores_kept_to(node, newest_two(of=3))) == one_each

    node.process.send_signal(signal.SIGHUP)
    assert sorted(cores_kept_to(node, newest_two(of=5))) == one_each


@pytest.mark.long
@pytest.mark.parametrize("more", [{"WEB_CONCURRENCY": 1}, {"WEB_CONCURRENCY": 2, "PIN_WORKERS": "off"}])
def test_no_thread_is_kept_to_a_core_if_the_workers_are_too_few_or_it_is_off(two_cores, serve, more):
    node = serve(**more)
    wait_until(lambda: len(workers_of(node)) == more["WEB_CONCURRENCY"])
    assert cores_kept_to(node, workers_of(node)) == [[]] * more["WEB_CONCURRENCY"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("app", "quota", "more", "is_pinned"),
    [
        ("authapp:create_app()", "max", {}, True),
        ("authapp:create_app()", "200000", {}, False),
        ("authapp:create_app()", "200000", {"PIN_WORKERS": "on"}, True),
        ("tests.support.host_app:create_host()", "max", {}, False),
        ("tests.support.host_app:create_host()", "max", {"PIN_WORKERS": "on"}, True),
        ("tests.support.host_app:create_host({'PIN_WORKERS': True})", "max", {}, True),
    ],
    ids=["alone", "quota", "quota, asked", "mounted", "mounted, asked", "mounted, asked in code"],
)
def test_workers_are_pinned_unasked_only_alone_and_without_a_quota(
    two_cores, settings, tmp_path, app, quota, more, is_pinned
):
    # The control group is made up.
    (tmp_path / "cgroup").write_text("0::/\n")
    (tmp_path / "mountinfo").write_text(f"30 24 0:26 / {tmp_path} rw - cgroup2 cgroup2 rw\n")
    (tmp_path / "cpu.max").write_text(f"{quota} 100000\n")
    (tmp_path / "in_group.py").write_text(
        "import pathlib, authapp.settings.cpu_quota\n"
        "authapp.settings.cpu_quota._PROC = pathlib.Path.cwd()\n"
        "from authapp.gunicorn_config import *\n"
    )
    with Node(
        tmp_path, {**settings, **more, "WEB_CONCURRENCY": 2}, [*GUNICORN[:4], "in_group.py", app]
    ) as node:
        wait_until(lambda: len(workers_of(node)) == 2)
        expected = [[core] if is_pinned else [] for core in two_cores]
        assert sorted(cores_kept_to(node, workers_of(node))) == expected


def test_a_password_is_hashed_on_any_core():
    usable, seen = os.sched_getaffinity(os.getpid()), []

    def sign_in():
        threads.keep_thread_on(min(usable))
        seen.extend([HashQueue(1).run(lambda: os.sched_getaffinity(0)), os.sched_getaffinity(0)])

    thread = threading.Thread(target=sign_in)
    thread.start()
    thread.join()
    assert seen == [usable, {min(usable)}]


def test_a_core_that_is_gone_is_no_error():
    with ThreadPoolExecutor(1) as thread:
        thread.submit(threads.keep_thread_on, os.cpu_count() + 1000).result()
        assert thread.submit(os.sched_getaffinity, 0).result() == os.sched_getaffinity(0)


def test_the_main_thread_is_never_kept_to_a_core():
    """A sync or gevent worker answers on it, and hashing would have no other cores to go back to."""
    script = (
        "import os; from authapp.infra import threads; threads.keep_thread_on(min(os.sched_getaffinity(0))); "
    )
    command = [sys.executable, "-c", script + "print(len(os.sched_getaffinity(0)))"]
    assert int(subprocess.check_output(command, env=environment({}))) == len(os.sched_getaffinity(0))
