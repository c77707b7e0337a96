"""The code in a guide under docs/guides, so that a test can run what a reader would copy.

A block is a file when the sentence before it ends in "as `its/name`:", and a `diff` block changes the file that
is named as "in `its/name`:". Any other `sh` block holds commands.
"""

import re

from tests.support.servers import ROOT

_BLOCK = re.compile(
    r"(?:\b(?:as|in)\s+`(?P<file>[^`\s]+)`:\n\n)?^```(?P<language>\w*)\n(?P<code>.*?)^```$",
    re.DOTALL | re.MULTILINE,
)


class Guide:
    def __init__(self, name):
        """`name` is such as "single-page-app.md"."""
        blocks = list(_BLOCK.finditer((ROOT / "docs/guides" / name).read_text()))
        # Where a guide gives a file twice, this holds the later version.
        named = [block for block in blocks if block["file"]]
        self.files = {block["file"]: block["code"] for block in named if block["language"] != "diff"}
        self.diffs = [(block["file"], block["code"]) for block in named if block["language"] == "diff"]
        self.sql = [block["code"] for block in blocks if block["language"] == "sql"]
        scripts = [block["code"] for block in blocks if block["language"] == "sh" and not block["file"]]
        lines = "".join(scripts).replace("\\\n", "").splitlines()
        self.commands = [line for line in lines if line.strip() and not line.startswith("#")]

    def command(self, text):
        """The one command that contains `text`."""
        found = [command for command in self.commands if text in command]
        assert len(found) == 1, f"{len(found)} of the guide's commands contain {text!r}"
        return found[0]

    def write_files(self, folder, replacing=None):
        """`replacing` swaps what a test cannot keep, such as {"8000": free_port()}."""
        for name, code in self.files.items():
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(replaced(code, replacing))

    def change_files(self, folder):
        """Make each diff's changes. A line `@@` stands between two of them."""
        for name, diff in self.diffs:
            text = (folder / name).read_text()
            for change in diff.split("@@\n"):
                lines = change.splitlines(keepends=True)
                old, new = ("".join(line[1:] for line in lines if line[0] != other) for other in "+-")
                assert text.count(old) == 1, f"{name} does not hold this once:\n{old}"
                text = text.replace(old, new)
            (folder / name).write_text(text)


def replaced(text, replacing):
    """In one pass, so that a new port number is not itself taken for an old one."""
    if not replacing:
        return text
    pattern = "|".join(map(re.escape, sorted(replacing, key=len, reverse=True)))
    return re.sub(pattern, lambda match: str(replacing[match[0]]), text)
