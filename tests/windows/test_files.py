"""Files on Windows: who can read them, and processes that share them."""

import contextlib
import tomllib

import pytest

from tests.support.servers import ROOT
from tests.windows.wine import on_windows, pinned

# It lists the files while the database is open, and so has its log.
MAKE_FILES = """
import json, pathlib, time, authapp
from authapp.cli import main

app = authapp.create_app({"BCRYPT_ROUNDS": 4})
app.test_client().post("/auth/register", json={"email": "ada@example.com", "password": "correct horse battery"})
main(["users", "export", "users.csv"], standalone_mode=False)
main(["keys", "generate", "signing.pem"], standalone_mode=False)
pathlib.Path("ordinary.txt").touch()
while not list(pathlib.Path().glob("instance/mail/*.eml")):
    time.sleep(0.05)
print("made", flush=True)
input()
"""
COUNT = """
import pathlib
from authapp.infra.counters import Counters
from authapp.settings.generated_secrets import generated_secrets

print("ready", flush=True)
input()
print(generated_secrets(pathlib.Path("instance")), flush=True)
counters = Counters(pathlib.Path("counters"))
for _ in range(10):
    counters.add([(("requests", "\\n\\x1a"), 1)])
print("counted", flush=True)
input()
print(counters.totals()["requests", "\\n\\x1a"])
"""


def test_windows_gets_waitress_in_place_of_gunicorn():
    required = on_windows(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    for requirements in (required, pinned()):
        assert {each.name for each in requirements} & {"gunicorn", "waitress"} == {"waitress"}


@pytest.mark.long
@pytest.mark.parametrize("folder_exists", [False, True])
def test_private_files_are_closed_to_other_users(windows, folder, folder_exists):
    """Wine turns an access list into a mode, where the last digit is what Everyone may do."""
    if folder_exists:
        (folder / "instance").mkdir()
        (folder / "instance").chmod(0o755)
    with windows.start("-c", MAKE_FILES) as process:
        assert "made\n" in iter(process.stdout.readline, "")
        is_open = {path.name: bool(path.stat().st_mode & 0o007) for path in folder.rglob("*")}
        process.communicate("\n")

    expected = {"secrets.env", "authapp.db", "authapp.db-wal", "databases.txt", "users.csv", "signing.pem"}
    assert expected <= is_open.keys()
    assert {name for name in is_open if is_open[name]} == (
        {"ordinary.txt", "instance"} if folder_exists else {"ordinary.txt"}
    )


@pytest.mark.long
def test_processes_that_start_together_share_secrets_and_count_apart(windows, folder):
    def next_lines(processes):
        for process in processes:
            print(file=process.stdin, flush=True)
        return [process.stdout.readline() for process in processes]

    def totals_of(count):
        with contextlib.ExitStack() as stack:
            processes = [stack.enter_context(windows.start("-c", COUNT)) for _ in range(count)]
            assert [process.stdout.readline() for process in processes] == ["ready\n"] * count
            secrets.update(next_lines(processes))
            assert [process.stdout.readline() for process in processes] == ["counted\n"] * count
            return next_lines(processes)

    secrets = set()
    assert totals_of(3) == ["30.0\n"] * 3
    assert totals_of(1) == ["40.0\n"]
    assert len(secrets) == 1
    assert len(list((folder / "counters").iterdir())) == 3
    assert [path.name for path in (folder / "instance").iterdir()] == ["secrets.env"]


@pytest.mark.long
def test_migrations_that_start_together_take_turns(windows, settings):
    with contextlib.ExitStack() as stack:
        command = ("-m", "authapp", "db", "upgrade")
        processes = [stack.enter_context(windows.start(*command, settings=settings)) for _ in range(2)]
        logs = "".join(process.communicate()[0] for process in processes)
    assert [process.returncode for process in processes] == [0, 0], logs
    assert logs.count("Applied migration 0001") == 1
