"""The releases on record, and their code, taken out of git.

`python -m tests.upgrade.releases COMMIT` puts one more on record.
"""

import json
import subprocess
import sys
import tempfile
import tomllib
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.servers import ROOT, Node, environment

HERE = Path(__file__).parent
RECORDS = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("released/*.json"))}
# For a test of what version 0.1 lacks.
since_0_2 = pytest.mark.parametrize("record", [name for name in RECORDS if name != "0.1.0"], indirect=True)


@dataclass
class Code:
    """One version of authapp. It runs in processes of its own, so no two versions meet in one."""

    root: Path

    def node(self, folder, settings):
        return Node(folder, {"WEB_CONCURRENCY": 1, **settings, "PYTHONPATH": self.root})

    def python(self, folder, settings, *arguments):
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=environment({**settings, "PYTHONPATH": self.root}),
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def command(self, folder, settings, *arguments):
        return self.python(folder, settings, "-m", "authapp", *arguments)

    def surface(self):
        with tempfile.TemporaryDirectory() as folder:
            return json.loads(self.python(folder, {}, HERE / "surface.py", self.root))


TODAY = Code(ROOT)


def last_migration(record):
    return max(record["surface"]["migrations"]).partition("_")[0]


def git(*arguments):
    return subprocess.run(["git", "-C", ROOT, *arguments], check=True, capture_output=True).stdout


def unpack(commit, folder):
    subprocess.run(["tar", "-x", "-C", folder], input=git("archive", commit), check=True)
    return Code(Path(folder))


def record(name):
    try:
        commit = git("rev-parse", "--verify", f"{name}^{{commit}}").decode().strip()
    except subprocess.CalledProcessError:
        sys.exit(f"git knows no commit called {name!r}.")
    with tempfile.TemporaryDirectory() as folder:
        code = unpack(commit, folder)
        version = tomllib.loads((code.root / "pyproject.toml").read_text())["project"]["version"]
        if version in RECORDS:
            sys.exit(f"Release {version} is on record already. Raise the version in pyproject.toml first.")
        path = HERE / "released" / f"{version}.json"
        path.write_text(json.dumps({"commit": commit, **code.surface()}, indent=2) + "\n")
    print(f"Wrote {path.relative_to(ROOT)}. Commit it.")


if __name__ == "__main__":
    record(sys.argv[1])
