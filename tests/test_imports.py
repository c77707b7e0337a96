"""What the import rule in pyproject.toml cannot say."""

import ast
import graphlib
import re
import tomllib
from importlib.util import resolve_name

import pytest

from tests.support.servers import ROOT


def refuse_circles(package):
    """Raises CycleError, naming a circle. An import counts anywhere, also in a function or under TYPE_CHECKING."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in paths}
    sorter = graphlib.TopologicalSorter()
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                sorter.add(name.removesuffix(".__init__"), *(alias.name for alias in node.names))
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                names = (f"{source}.{alias.name}" for alias in node.names)
                sorter.add(
                    name.removesuffix(".__init__"), *(each if each in modules else source for each in names)
                )
    sorter.prepare()


def test_no_modules_import_each_other_in_a_circle():
    refuse_circles(ROOT / "authapp")


@pytest.mark.parametrize(
    "way_back",
    [
        "import package.first",
        "from . import first",
        "from package import NAME",
        "if TYPE_CHECKING:\n    from package.first import NAME",
        "def later():\n    from package import first",
    ],
)
def test_every_kind_of_import_can_close_a_circle(tmp_path, way_back):
    (package := tmp_path / "package").mkdir()
    (package / "__init__.py").write_text("from package.first import NAME")
    (package / "first.py").write_text("from package import second")
    (package / "second.py").write_text("")
    refuse_circles(package)
    (package / "second.py").write_text(way_back)
    with pytest.raises(graphlib.CycleError):
        refuse_circles(package)


@pytest.mark.parametrize("folder", ["binding", "page_session"])
def test_each_file_of_a_folder_that_spans_layers_is_in_one(folder):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    layers = " ".join(project["tool"]["importlinter"]["contracts"][0]["layers"])
    files = {path.stem for path in (ROOT / "authapp" / folder).glob("*.py")} - {"__init__"}
    assert set(re.findall(rf"authapp\.{folder}\.(\w+)", layers)) == files
