"""Every example in the README and the manual runs, and prints what it shows. The manual lists every public name."""

import inspect
import re

import pytest
from matplotlib import pyplot

import ctmc_fast as cf
from tests import pages
from tests.pages import ROOT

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
