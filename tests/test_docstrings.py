"""Every public docstring says what goes in and what comes out, and has an example that runs."""

import doctest
import functools
import importlib
import inspect
import re
import shutil

import pytest

import ctmc_fast as cf
from tests.pages import FLAGS, ROOT, need_frameworks
from tests.promises import BUILT_BY_USERS

MODULES_WITH_EXAMPLES = sorted(
    ".".join(("ctmc_fast", *path.relative_to(ROOT).with_suffix("").parts)).replace("ctmc_fast.ctmc_fast", "ctmc_fast")
    for top in ("ctmc_fast", "kernels")
    for path in (ROOT / top).rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(item, "py_func", item)
    for module in (cf, cf.plot, cf.kernels, cf.autodiff)
    for name in module.__all__
    if not inspect.ismodule(item := getattr(module, name))
}


def section(item, title):
    found = re.search(
        rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", inspect.getdoc(item) or "", re.MULTILINE | re.DOTALL
    )
    return found[1] if found else ""


def described(item, title):
    """The names that head an entry of that section, and are followed by some words."""
    heads = re.findall(r"^(\S[^:\n]*)(?::.*)?\n +\S", section(item, title), re.MULTILINE)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def faults_of_call(item):
    signature = inspect.signature(item)
    arguments = set(signature.parameters) - {"self"}
    faults = [f"Parameters and the signature differ in {name}" for name in arguments ^ described(item, "Parameters")]
    if not inspect.isclass(item) and signature.return_annotation not in (None, "None") and not section(item, "Returns"):
        faults.append("no Returns")
    return faults


def faults_of_members(kind):
    """A method's example may stand in its class's docstring, or in that of a base class."""
    faults = []
    examples = "".join(section(base, "Examples") for base in kind.__mro__)
    attributes = {name for base in kind.__mro__ for name in described(base, "Attributes")}
    for name in getattr(kind, "__dataclass_fields__", ()):
        if not name.startswith("_") and name not in attributes | described(kind, "Parameters"):
            faults.append(f"{name}: not among the Attributes")
    for name in (name for name in dir(kind) if not name.startswith("_")):
        member = inspect.getattr_static(kind, name)
        if isinstance(member, property | functools.cached_property) and not member.__doc__:
            faults.append(f"{name}: no docstring")
        elif inspect.isfunction(member):
            faults += [f"{name}: {fault}" for fault in faults_of_call(member)]
            if f".{name}(" not in examples + section(member, "Examples"):
                faults.append(f"{name}: no example")
    return faults


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_described(name):
    item = PUBLIC[name]
    assert item.__doc__
    if inspect.isclass(item) and issubclass(item, Exception):
        return
    faults = [] if ">>> " in section(item, "Examples") else ["no Examples"]
    if not inspect.isclass(item) or item in BUILT_BY_USERS:
        faults += faults_of_call(item)
    if inspect.isclass(item):
        faults += faults_of_members(item)
    assert faults == []


def test_a_thin_docstring_is_noticed():
    def scaled(x, *, by=2) -> float:
        """Scale a number.

        Parameters
        ----------
        x
            The number.
        """

    assert faults_of_call(scaled) == ["Parameters and the signature differ in by", "no Returns"]


@pytest.mark.parametrize("name", MODULES_WITH_EXAMPLES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    """Each starts with no names, as it would for a user who pastes it."""
    from matplotlib import pyplot

    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name.removesuffix(".__init__"))
    need_frameworks(inspect.getsource(module))
    result = doctest.testmod(module, globs={"__name__": "example"}, optionflags=FLAGS)
    pyplot.close("all")
    assert result.attempted == inspect.getsource(module).count(">>> ") and not result.failed
