"""The source uses no private name of another library.

ruff's rule SLF001 sees attributes. These tests see imports, strings and subclasses, and `make lint` runs them.
"""

import ast
import importlib
import inspect
import re
import smtplib
import textwrap

from tests.support.servers import ROOT

TREES = {path: ast.parse(path.read_bytes()) for path in sorted((ROOT / "authapp").rglob("*.py"))}
is_private = re.compile(r"_(?!_)\w").match


def named_in_strings(tree):
    """As in `getattr(thing, "_name")` or `vars(thing)["_name"]`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and re.search(
            r"(attr|attrgetter|import_module)$", ast.unparse(node.func)
        ):
            candidates = node.args
        else:
            candidates = [node.slice] if isinstance(node, ast.Subscript) else []
        for each in candidates:
            if isinstance(each, ast.Constant) and any(map(is_private, str(each.value).split("."))):
                yield each.value


def shared_with_a_base(definition, cls):
    """The private names in a class's code that also stand in the code of a base class from elsewhere."""
    used = {getattr(node, key, None) for node in ast.walk(definition) for key in ("attr", "name", "id")}
    theirs = set()
    for base in cls.__mro__[1:]:
        if not base.__module__.startswith("authapp"):
            theirs |= set(vars(base))
            for function in filter(inspect.isfunction, vars(base).values()):
                theirs |= set(function.__code__.co_names)
    return sorted(filter(is_private, used & theirs))


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for name in filter(None, (getattr(node, "module", None), *(each.name for each in node.names))):
                yield from filter(is_private, name.split("."))


def test_no_private_name_is_imported_or_reached_through_a_string():
    found = {path: [*imported(tree), *named_in_strings(tree)] for path, tree in TREES.items()}
    assert {path: names for path, names in found.items() if names} == {}


def test_no_subclass_uses_or_overrides_a_private_name_of_its_base():
    found = []
    for path, tree in TREES.items():
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and node.bases:
                cls = getattr(importlib.import_module(module), node.name)
                found += [(node.name, name) for name in shared_with_a_base(node, cls)]
    assert found == []


def test_each_way_would_be_seen():
    class Mine(smtplib.SMTP):
        def _get_socket(self, *arguments):
            from email._policybase import compat32

            return getattr(self._host, "_inner", compat32), self._mine

    tree = ast.parse(textwrap.dedent(inspect.getsource(Mine)))
    assert shared_with_a_base(tree, Mine) == ["_get_socket", "_host"]
    assert [*imported(tree), *named_in_strings(tree)] == ["_policybase", "_inner"]
