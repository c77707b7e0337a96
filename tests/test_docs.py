"""The docs stay true: the README's walk-through runs, and the reference pages list what the code has."""

import re
import subprocess
from dataclasses import fields

import pytest

from authapp import create_app
from authapp.domain.sessions import EndReason
from authapp.errors import REFUSALS
from authapp.settings import Settings
from tests.support.servers import ROOT, Node, find_program, wait_until

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def read(name):
    return (ROOT / name).read_text()


def test_readme_walk_through(tmp_path):
    find_program("curl")
    lines = (
        re.search(r"```console\n(.*?)```", read("README.md"), re.DOTALL)[1].replace("\\\n", "").splitlines()
    )
    script = "\n".join(line[2:] for line in lines if line.startswith("$ "))
    expected = [re.escape(line).replace(r"\.\.\.", ".+") for line in lines if line.startswith("{")]

    with Node(tmp_path, {}) as node:
        script = script.replace("http://localhost:8000", node.url)
        printed = subprocess.check_output(["sh", "-ec", script], text=True).splitlines()
        wait_until(lambda: any("stolen" in path.read_text() for path in tmp_path.glob("instance/mail/*.eml")))

    assert len(expected) == 4
    for pattern, line in zip(expected, printed, strict=True):
        assert re.fullmatch(pattern, line)


def test_every_setting_is_documented_with_its_default():
    documented = dict(re.findall(r"^\| `([A-Z_]+)` \| (.*?) \|", read("docs/settings.md"), re.MULTILINE))
    defaults = {
        setting.name.upper(): setting.metadata["default"] for setting in fields(Settings) if setting.metadata
    }
    assert documented.keys() == defaults.keys()
    del defaults["WEB_CONCURRENCY"]
    assert {name: documented[name] for name in defaults if defaults[name]} == {
        name: f"`{default}`" for name, default in defaults.items() if default
    }


def test_every_error_is_documented_with_its_status():
    documented = re.findall(r"^\| (\d{3}) \| `(\w+)` \|", read("docs/api.md"), re.MULTILINE)
    assert {code: int(status) for status, code in documented} == {
        code: each[0] for code, each in REFUSALS.items()
    }


def test_every_json_route_is_documented():
    documented = set(
        re.findall(r"^\| `([A-Z]+ /\S+)` \|", read("docs/api.md") + read("docs/admin-api.md"), re.MULTILINE)
    )
    routes = {
        f"{method} {re.sub('<.*>', '<id>', rule.rule)}"
        for rule in create_app().url_map.iter_rules()
        for method in rule.methods - {"HEAD", "OPTIONS"}
        if not rule.endpoint.startswith(("account.", "admin.", "static"))
    }
    assert documented == routes - {
        "GET /auth/refresh",
        *(f"{each} /auth/refresh/resend" for each in ("PUT", "PATCH", "DELETE")),
        *(f"{each} /auth/verify" for each in ("PUT", "PATCH", "DELETE")),
    }


def test_every_reason_for_ending_is_documented():
    assert [reason for reason in EndReason if f"`{reason}`" not in read("docs/sessions.md")] == []


def test_every_test_that_the_asvs_review_cites_exists():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    cited = set(re.findall(r"`(test_\w+)`", (ROOT / "docs/asvs.md").read_text()))
    assert len(cited) > 40 and {name for name in cited if f"def {name}(" not in tests} == set()


def test_every_path_that_the_architecture_page_names_exists():
    named = re.findall(r"`(\w[\w/-]*(?:/|\.[a-z]+))`", (ROOT / "docs/architecture.md").read_text())
    roots = (ROOT, ROOT / "authapp", ROOT / "tests")
    assert (
        len(named) > 40
        and [name for name in named if not any((root / name).exists() for root in roots)] == []
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], (
                anchor
            )
