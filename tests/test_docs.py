"""Every example in the README, the docs and the docstrings runs, and prints what it shows.

Python examples are doctests. In a console block, each command's output must match what follows it, where ``...``
stands for anything; a command shown with no output only has to succeed. Shell blocks are set-up, which CI runs.
"""

import doctest
import importlib
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import pytest

import ctmc_fast as cf
from ctmc_fast.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "docs"}
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        assert language in ("pycon", "console", "sh", "text"), f"A {language} block would go untested."
        if language == "pycon":
            example, report = doctest.DocTestParser().get_doctest(block, names, page.name, None, 0), []
            result = doctest.DocTestRunner(optionflags=FLAGS).run(example, out=report.append, clear_globs=False)
            assert result.attempted and not result.failed, "".join(report)
            names = example.globs
        for entry in block.replace("\\\n", "").split("$ ctmc-fast ")[1:] if language == "console" else ():
            command, shown = entry.split("\n", 1)
            status, (out, err) = main(shlex.split(command)), capsys.readouterr()
            assert status == 2 * shown.startswith("ctmc-fast: error"), err
            assert not shown or doctest.OutputChecker().check_output(shown, err if status else out, FLAGS), out or err
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(cf.__path__, "ctmc_fast.")]
    results = [doctest.testmod(importlib.import_module(name), optionflags=FLAGS) for name in names]
    assert sum(result.attempted for result in results) and not any(result.failed for result in results)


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
        *(name for name in members if not name.startswith("_")),
    }
    assert not [name for name in sorted(names) if not re.search(rf"[`.]{name}\b", page)]
