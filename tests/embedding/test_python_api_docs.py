import re

import authapp
from tests.support.servers import ROOT


def test_the_page_has_a_row_for_each_exported_name_and_no_other():
    documented = re.findall(r"^\| `(\w+)[`(]", (ROOT / "docs/python-api.md").read_text(), re.MULTILINE)

    assert sorted(documented) == sorted(authapp.__all__)
