import re
import shlex
import shutil
import sys

import pytest

from tests.support.devices import RemoteDevice, outcome
from tests.support.servers import ROOT, Node, free_port


def test_the_readme_leads_to_every_page_of_the_docs():
    linked = set(re.findall(r"\]\((docs/[^)#]*\.md)", (ROOT / "README.md").read_text()))
    assert linked == {str(page.relative_to(ROOT)) for page in (ROOT / "docs").rglob("*.md")}


@pytest.mark.long
@pytest.mark.parametrize("start", ["authapp serve", "flask --app examples"])
def test_its_servers_start_without_make(start, tmp_path):
    ignore = shutil.ignore_patterns("instance", "__pycache__")
    shutil.copytree(ROOT / "examples/notes", tmp_path / "examples/notes", ignore=ignore)
    line, port = re.search(f"^{start}.*", (ROOT / "README.md").read_text(), re.MULTILINE)[0], free_port()
    command = [sys.executable, "-m", *shlex.split(line.replace("8000", str(port)), comments=True)]

    with Node(tmp_path, {"PORT": port, "AUTHAPP_BCRYPT_ROUNDS": 4}, command) as server:
        assert outcome(RemoteDevice(server.url).register()) == 201
