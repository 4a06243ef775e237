"""Rules about the source that no linter holds."""

import ast
import inspect
import re
import typing

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.base.codec import subclasses
from ctmc_fast.base.storable import Storable
from tests.support import ROOT, quietly
from tests.typed import user_script

SOURCES = [path for top in ("ctmc_fast", "kernels") for path in (ROOT / top).rglob("*.py")]
DOCUMENTED = {"_replace", "_fields", "_getframe", "_asdict"}  # By Python itself.


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in DOCUMENTED


# The state of a stored class is the library's to read, though it is not promised to users.
STATE = {name for kind in subclasses(Storable).values() for name in typing.get_type_hints(kind)}
STATE |= {"_checked", "_distribution"}  # The second is worked out from the state of `Losses`.


def foreign_names(source):
    """The underscored names that a module imports, or reads from an object without defining them."""
    nodes = list(ast.walk(ast.parse(source)))
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    defined |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    read = {node.attr for node in attributes if ast.unparse(node.value) not in ("self", "cls", "super()")}
    imported = {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
    return sorted(filter(is_private, (read - defined - STATE) | imported))


def test_no_module_reads_anothers_underscored_attributes_but_for_stored_state():
    assert foreign_names("from .a import _b\nfit.chain._generator\nself._own") == ["_b", "_generator"]
    found = {path: foreign_names(path.read_text(encoding="utf-8")) for path in SOURCES}
    assert {path.name for path, names in found.items() if names} == {"internals.py"}  # Those are Numba's.


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in {path.resolve() for path in SOURCES}]
    names = [node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    assert len(names) > 100 and {name for name in names if names.count(name) > 1} == set()


def public_functions():
    for module in (cf, cf.plot):
        for item in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(item):
                yield item
            elif inspect.isclass(item):
                methods = inspect.getmembers(item, inspect.isfunction)
                yield from (method for name, method in methods if name == "__init__" or not name.startswith("_"))


def test_every_public_argument_has_a_real_type():
    vague = [
        f"{function.__qualname__}({name})"
        for function in public_functions()
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
        and function.__module__.startswith("ctmc_fast")
        and (
            parameter.annotation is parameter.empty
            or re.search(r"(^|\| |Optional\[)(typing\.)?Any\b", str(parameter.annotation))
        )
    ]
    assert vague == []


def test_help_shows_types_by_their_names():
    """A module without `from __future__ import annotations` spells out each union, in thousands of characters."""
    lengths = {
        f"{function.__qualname__}({name})": len(str(parameter))
        for function in public_functions()
        for name, parameter in inspect.signature(function).parameters.items()
    }
    assert {name: length for name, length in lengths.items() if length > 140} == {}


def test_the_typed_script_runs():
    with quietly():
        assert user_script.capital(cases.EXAMPLES) in (50, 100, 150) and 0.5 < user_script.upper_pd() < 1


LAYERS = [
    {"cli", "__main__"},
    {"io", "plot", "autodiff"},
    {"risk", "provisions", "validation"},
    {"portfolio", "estimators"},
    {"loans"},
    {"models"},
    {"data"},
    {"base"},
]


def imports_of(path):
    """The parts of this module's name, and those of each module that it imports relatively."""
    own = path.relative_to(ROOT / "ctmc_fast").with_suffix("").parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = own[: -node.level]
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                yield own, (*base, *name.split("."))


def test_imports_point_one_way():
    def depth(parts):
        return next((k for k, layer in enumerate(LAYERS) if parts[0] in layer), len(LAYERS))

    pairs = [pair for path in SOURCES if path.is_relative_to(ROOT / "ctmc_fast") for pair in imports_of(path)]
    across = [
        (own, other) for own, other in pairs if own[0] not in (other[0], "__init__") and depth(other) < len(LAYERS)
    ]
    assert {(own[0], other[0]) for own, other in across if depth(other) <= depth(own)} == {("__main__", "cli")}

    def is_in_parent(own, other):
        is_module = ROOT.joinpath("ctmc_fast", *other).with_suffix(".py").exists()
        return is_module and 1 < len(other) < len(own) and other[:-1] == own[: len(other) - 1]

    assert [pair for pair in pairs if is_in_parent(*pair)] == []
