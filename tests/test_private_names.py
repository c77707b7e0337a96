"""The source uses no private name of another library.

ruff's rule SLF001 sees attributes. These tests see imports, strings and subclasses, and `make lint` runs them.
"""

import ast
import importlib
import inspect
import re
import smtplib
import textwrap
import types

from tests.support.servers import ROOT

TREES = {path: ast.parse(path.read_bytes()) for path in sorted((ROOT / "authapp").rglob("*.py"))}
is_private = re.compile(r"_(?!_)\w").match


def named_in_strings(tree):
    """As in `getattr(thing, "_name")`. `_thread` is a documented module of the standard library."""
    texts = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return [
        text
        for text in map(str, texts)
        if re.fullmatch(r"([a-z]\w*\.)*_[a-z]\w*", text) and text != "_thread"
    ]


def shared_with_a_base(definition, namespace):
    """The private names in a class's code that also stand in the code of a base class from elsewhere."""
    used = {getattr(node, key, None) for node in ast.walk(definition) for key in ("attr", "name", "id")}
    theirs = set()
    bases = types.resolve_bases([eval(ast.unparse(each), namespace) for each in definition.bases])
    for base in (each for direct in bases for each in direct.__mro__):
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
        for node in ast.walk(tree):
            # The one class that exists on Windows alone is a C structure, with no methods.
            if isinstance(node, ast.ClassDef) and node.bases and node.name != "_SecurityAttributes":
                namespace = vars(importlib.import_module(module))
                found += [(node.name, name) for name in shared_with_a_base(node, namespace)]
    assert found == []


def test_the_rule_is_waived_nowhere():
    assert [path for path in TREES if "SLF" in path.read_text()] == []


def test_each_way_would_be_seen():
    class Mine(smtplib.SMTP):
        def _get_socket(self, *arguments):
            from email._policybase import compat32

            return getattr(self._host, "_inner", compat32), self._mine

    tree = ast.parse(textwrap.dedent(inspect.getsource(Mine)))
    assert shared_with_a_base(tree.body[0], globals()) == ["_get_socket", "_host"]
    assert [*imported(tree), *named_in_strings(tree)] == ["_policybase", "_inner"]
