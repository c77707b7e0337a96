"""A container's CPU quota sizes the workers and the hashing. The machine and its control groups are made up."""

import os
import subprocess
import sys

import pytest

from authapp.settings import cpu_quota
from authapp.settings.cpu_quota import usable_cores
from tests.conftest import SECRETS
from tests.support.servers import environment

V2 = "30 24 0:26 {root} {folder} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "33 32 0:30 {root} {folder} rw,relatime - cgroup cgroup rw,cpu,cpuacct"
OTHERS = "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n35 32 0:32 / /nowhere rw - cgroup cgroup rw,cpuset\n"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Has 64 cores. `quotas` are by group, in microseconds of every 100,000."""

    def set_up(mount, own, quotas, root="/"):
        groups = tmp_path / "groups"
        (tmp_path / "mountinfo").write_text(OTHERS + mount.format(root=root, folder=groups) + "\n")
        listed = f"0::{own}\n" if mount == V2 else f"3:cpuset:/other\n2:cpu,cpuacct:{own}\n0::/\n"
        (tmp_path / "cgroup").write_text(listed)
        for group, quota in quotas.items():
            (groups / group).mkdir(parents=True, exist_ok=True)
            if mount == V2:
                (groups / group / "cpu.max").write_text(f"{quota or 'max'} 100000\n")
            else:
                (groups / group / "cpu.cfs_quota_us").write_text(f"{quota or -1}\n")
                (groups / group / "cpu.cfs_period_us").write_text("100000\n")

    monkeypatch.setattr(cpu_quota, "_PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    return set_up


@pytest.mark.parametrize("mount", [V1, V2], ids=["v1", "v2"])
@pytest.mark.parametrize(
    ("own", "root", "quotas", "cores"),
    [
        ("/", "/", {"": 100_000}, 1),
        ("/", "/", {"": 10_000}, 1),
        ("/", "/", {"": 250_000}, 3),
        ("/", "/", {"": 10_000_000}, 64),
        ("/", "/", {"": None}, 64),
        ("/", "/", {"": "damaged"}, 64),
        ("/pod/app", "/", {"pod": 200_000, "pod/app": None, "pod/neighbour": 100_000}, 2),
        ("/pod/app", "/", {"pod": 200_000, "pod/app": 400_000}, 2),
        ("/pod/app:1", "/", {"pod": 800_000, "pod/app:1": 400_000}, 4),
        ("/docker/abc", "/docker/abc", {"": 200_000}, 2),
        (r"/a\x2db.slice/app", r"/a\134x2db.slice", {"app": 200_000}, 2),
        ("/elsewhere", "/docker/abc", {"": 200_000}, 64),
        ("/../outside", "/", {"": 200_000}, 64),
    ],
)
def test_the_lowest_quota_above_the_process_counts(machine, mount, own, root, quotas, cores):
    machine(mount, own, quotas, root)
    assert usable_cores() == cores


def test_no_control_groups(machine):
    assert usable_cores() == 64


@pytest.mark.parametrize(("quota", "workers", "hashes"), [(100_000, 2, 1), (1_600_000, 8, 2), (None, 8, 8)])
def test_workers_and_hashes(machine, tmp_path, quota, workers, hashes):
    machine(V2, "/", {"": quota})
    # The default is worked out when the settings are imported, which is before a test could step in.
    script = f"""
import os, pathlib
os.sched_getaffinity = lambda _: set(range(64))
read = pathlib.Path.read_text
pathlib.Path.read_text = lambda path, *more, **named: read(
    pathlib.Path(str(path).replace("/proc/self", {str(tmp_path)!r})), *more, **named
)
from authapp import app, gunicorn_config
print(gunicorn_config.workers)
app.HashQueue = print
app.create_app()
"""
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment(SECRETS), text=True)
    assert printed.split() == [str(workers), str(hashes)]
