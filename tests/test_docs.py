"""Every example in the README and the manual runs, and prints what it shows. The manual lists every public name."""

import inspect
import re

import pytest
from matplotlib import pyplot

import ctmc_fast as cf
from tests import pages, promises
from tests.pages import ROOT

API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
SLOW_PAGES = ["backend.md", "own-models.md", "provisions.md", "risk.md", "trading-book.md"]
PAGES = [pytest.param(page, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES)) for page in pages.PAGES]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_pages(page, tmp_path):
    pages.need_frameworks(page.read_text(encoding="utf-8"))
    pages.run_examples(page, tmp_path)
    pyplot.close("all")
    assert [name for name in pages.pictures_to_draw(page) if not (tmp_path / name).exists()] == []
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_one_page_draws_each_picture():
    drawn = [name for page in pages.PAGES for name in pages.pictures_to_draw(page)]
    assert sorted([*drawn, pages.STUDY_PICTURE]) == sorted(path.name for path in pages.PICTURES.iterdir())


def test_the_reference_shows_every_public_docstring():
    text = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "reference").iterdir())
    public = [
        f"{module.__name__}.{name}"
        for module in (cf, cf.plot, cf.kernels, cf.autodiff)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    ]
    public.append("ctmc_fast.models.momentum.MomentumChain")  # Users get it from a fit, and never name it.
    assert sorted(re.findall(r"^::: (\S+)", text, re.MULTILINE)) == sorted(public)


def _members(example):
    return {name for name in dir(example) if not name.startswith("_")} - {"save", "notes", "to_frame"}


def test_the_api_page_lists_just_the_public_functions():
    functions = API[API.index("## Functions") : API.index("## Classes")]
    public = [name for name in cf.__all__ if inspect.isfunction(getattr(cf, name))]
    public += [f"{part}.{name}" for part in ("plot", "kernels", "autodiff") for name in getattr(cf, part).__all__]
    assert sorted(re.findall(r"`([\w.]+)`", functions)) == sorted(public)


def test_the_api_page_lists_just_the_members_of_each_class():
    listed = {}
    for title, cell in re.findall(r"^\| (.*`.*) \| (.*) \|$", API[API.index("## Classes") :], re.MULTILINE):
        name = "MomentumChain" if "chains" in title else title.strip("`")
        listed[name] = set(re.findall(r"`([\w.]+)`", cell))
    for name, example in (promises.examples() | {"Chain": cf.Chain}).items():
        if name in cf.__all__ or name == "MomentumChain":
            spelt_out = {one for entry in listed[name] for one in listed.get(entry, [entry])}
            assert spelt_out == {f".{member}" for member in _members(example)}, name
    classes = [name for name in cf.__all__ if inspect.isclass(getattr(cf, name))]
    assert [name for name in classes if f"`{name}`" not in API] == []


def test_help_describes_every_member():
    """The API page only names them."""
    missing = []
    for name, example in promises.examples().items():
        kind = type(example)
        text = "\n".join(base.__doc__ or "" for base in kind.__mro__)
        for member in _members(example):
            own = inspect.getattr_static(kind, member, None)
            has_docstring = (callable(own) or hasattr(own, "__get__")) and inspect.getdoc(getattr(kind, member))
            if not has_docstring and not re.search(rf"^ *(\w+, )*{member}(, \w+)*( :|$)", text, re.MULTILINE):
                missing.append(f"{name}.{member}")
    assert sorted(missing) == []
