"""Every example in the README and the manual runs, and prints what it shows. The manual lists every public name."""

import inspect
import operator
import re

import numpy as np
import pytest
from matplotlib import pyplot

import ctmc_fast as cf
from tests import pages
from tests.pages import ROOT
from tests.stored import one_of_each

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


def test_the_api_page_lists_every_public_name():
    page, public = (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), [getattr(cf, name) for name in cf.__all__]
    members = {
        name
        for kind in public
        if isinstance(kind, type) and not issubclass(kind, Exception | str)
        for name in dir(kind)
    }
    names = {
        *cf.__all__,
        *cf.plot.__all__,
        *cf.kernels.__all__,
        *cf.autodiff.__all__,
        *(name for name in members if not name.startswith("_")),
    }
    assert not [name for name in sorted(names) if not re.search(rf"[`.]{name}\b", page)]


def test_the_api_page_shows_only_members_and_calls_that_exist():
    """A method must be that of some public class, since a row may stand for several."""
    page, examples = (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), one_of_each().values()
    public = [item for name in cf.__all__ if isinstance(item := getattr(cf, name), type)]
    owners = [
        *public,
        *examples,
        cf.Staging(),
        cf.LgdCurve("x", [0, 1], [0, 1]),
        cf.BySegment("kind", {"a": np.eye(2)}),
    ]
    tables = "\n".join(line for line in page.splitlines() if line.startswith(("|", "`fit_")))
    wrong = []
    for name, arguments in re.findall(r"`(\.?[A-Za-z_][\w.]*|\.\w+)(?:\(([^`]*)\))?`", tables):
        if name.startswith("."):
            found = [getattr(owner, name[1:]) for owner in owners if hasattr(owner, name[1:])]
        elif arguments and name != "exp":
            found = [operator.attrgetter(name)(cf)]
        else:
            continue
        if not any(not arguments or shows_its_arguments(arguments, item) for item in found):
            wrong.append(f"{name}({arguments})")
    assert wrong == []


def shows_its_arguments(listed, item):
    """In order before any `*`, and all of them unless the list ends in an ellipsis or shows a keyword in use."""
    parameters = inspect.signature(getattr(item, "py_func", item)).parameters.values()
    by_place = [one.name for one in parameters if one.kind == one.POSITIONAL_OR_KEYWORD and one.name != "self"]
    by_keyword = {one.name for one in parameters if one.kind in (one.KEYWORD_ONLY, one.VAR_KEYWORD)} - {"ax"}
    if "=" in listed:
        return listed.strip("=") in {*by_place, *by_keyword}
    before, _, after = listed.partition("*")
    keywords = set(re.findall(r"\w+", after))
    return re.findall(r"\w+", before) == by_place and (
        keywords <= by_keyword if "…" in listed else keywords == by_keyword
    )
