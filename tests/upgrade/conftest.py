"""Each test runs once for every release on record. A module's tests share one installation."""

import subprocess

import pytest

from tests.upgrade.installation import new_installation
from tests.upgrade.releases import RECORDS, unpack


@pytest.fixture(scope="session", params=RECORDS)
def record(request):
    return RECORDS[request.param]


@pytest.fixture(scope="session")
def release(record, tmp_path_factory):
    try:
        return unpack(record["commit"], tmp_path_factory.mktemp("release"))
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"commit {record['commit']} is needed: use a git clone with its whole history")


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def installation(request, release):
    with new_installation(request, request.param) as installation:
        yield installation


@pytest.fixture
def is_migrated():
    """These tests are about what happens to a database that has no tables yet."""
    return False
