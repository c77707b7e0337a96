"""As much of the Dockerfile and the Compose file as can be run without a Docker engine."""

import json
import re
import shutil
import subprocess
import sys

import pytest
import yaml

from authapp.settings import load_settings
from tests.conftest import SECRETS
from tests.support.backends import sqlite_unless_marked  # noqa: F401
from tests.support.devices import RemoteDevice
from tests.support.servers import ROOT, Node, environment


def command_after(instruction):
    dockerfile = (ROOT / "deploy/Dockerfile").read_text()
    return json.loads(re.search(rf"^{instruction} (\[.*\])$", dockerfile, re.MULTILINE)[1])


@pytest.mark.long
def test_the_images_files_are_enough_to_serve_and_its_health_check_tells(site, settings, tmp_path):
    context, target = tmp_path / "context", tmp_path / "installed"
    context.mkdir()
    for name in re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, context / name)
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--no-compile", "--quiet"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "--target", target, context], check=True
    )
    command = [target / "bin" / command_after("ENTRYPOINT")[0], *command_after("CMD")]

    with Node(tmp_path, {**settings, "PYTHONPATH": target, "WEB_CONCURRENCY": 1}, command) as node:

        def health():
            check = [sys.executable, *command_after(" +CMD")[1:]]
            return subprocess.run(check, env=environment({"PORT": node.port}), capture_output=True).returncode

        assert RemoteDevice(node.url).send("GET", "/account/login").status_code == 200
        assert health() == 0
        site.sql("DROP TABLE authapp_version")
        assert health() == 1


def test_compose_gives_settings_that_are_allowed_and_name_its_own_services():
    text = re.sub(r"\$\{POSTGRES_PASSWORD.*?\}", "0f" * 24, (ROOT / "deploy/compose.yaml").read_text())
    services = yaml.safe_load(text)["services"]
    postgres = services["postgres"]["environment"]

    loaded = load_settings({**services["authapp"]["environment"], **SECRETS})

    user, password = postgres["POSTGRES_USER"], postgres["POSTGRES_PASSWORD"]
    assert loaded.database_url.endswith(f"//{user}:{password}@postgres/{user}")
    assert loaded.redis_url.startswith("redis://redis:")
    assert {name: each["ports"] for name, each in services.items() if "ports" in each} == {
        "authapp": [f"127.0.0.1:{loaded.port}:{loaded.port}"]
    }
