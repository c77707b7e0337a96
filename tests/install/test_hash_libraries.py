"""authapp leaves an app's passlib alone, and `authapp check` notices a library for imported hashes that is damaged."""

import importlib.metadata
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from tests.support.backends import sqlite_only
from tests.support.servers import ROOT
from tests.support.terminal import Terminal


def about_passwords(settings, exits):
    findings = Terminal(settings).json("check", exits=exits)
    return [(each["status"], each["message"]) for each in findings if each["part"] == "passwords"]


def test_passlib_comes_from_the_package_of_that_name_in_whichever_version_the_app_has():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    allowed = {each.name: each.specifier for each in map(Requirement, listed)}
    assert "1.7.4" in allowed["passlib"] and "1.9.6" in allowed["passlib"]
    assert importlib.metadata.packages_distributions()["passlib"] == ["passlib"]


@sqlite_only
@pytest.mark.parametrize(
    ("module", "advice"), [("passlib.registry", "install passlib"), ("argon2.low_level", "argon2-cffi")]
)
def test_check_fails_if_a_library_cannot_be_loaded(settings, monkeypatch, module, advice):
    assert about_passwords(settings, exits=0) == []
    monkeypatch.setitem(sys.modules, module, None)
    ((status, message),) = about_passwords(settings, exits=1)
    assert status == "failed" and module in message and advice in message


@sqlite_only
@pytest.mark.parametrize(("version", "statuses"), [("1.9.4", ["warning"]), ("1.9.6", [])])
def test_check_warns_of_a_libpass_that_has_files_of_its_own(
    settings, monkeypatch, tmp_path, version, statuses
):
    record = tmp_path / "packages" / f"libpass-{version}.dist-info"
    record.mkdir(parents=True)
    (record / "METADATA").write_text(f"Name: libpass\nVersion: {version}\n")
    file = "passlib/__init__.py" if statuses else f"{record.name}/METADATA"
    (record / "RECORD").write_text(f"{file},,\n")
    (record.parent / file).parent.mkdir(exist_ok=True)
    (record.parent / file).touch()
    monkeypatch.setattr(sys, "path", [*sys.path, str(record.parent)])
    assert [status for status, _ in about_passwords(settings, exits=0)] == statuses
