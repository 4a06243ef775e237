"""Run the examples on a page of the manual.

Python examples are doctests. In a console block, each command's output must match what follows it, where ``...``
stands for anything; a command shown with no output only has to succeed. Shell blocks are set-up, which CI runs.
A TOML block must be a valid layout.
"""

import contextlib
import doctest
import io
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

import ctmc_fast as cf
from ctmc_fast.cli import main
from tests.support import refuses

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PICTURES = ROOT / "docs" / "pictures"
STUDY_PICTURE = "study-pd-error.png"  # The one that no example draws.
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def _run_python(block, names, page):
    example, report = doctest.DocTestParser().get_doctest(block, names, page.name, None, 0), []
    result = doctest.DocTestRunner(optionflags=FLAGS).run(example, out=report.append, clear_globs=False)
    assert result.attempted and not result.failed, "".join(report)
    return example.globs


def _run_commands(block):
    for entry in block.replace("\\\n", "").split("$ ctmc-fast ")[1:]:
        command, shown = entry.split("\n", 1)
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
            status = main(shlex.split(command))
        printed = (err if status else out).getvalue()
        assert status == 2 * shown.startswith("ctmc-fast: error"), printed
        assert not shown or doctest.OutputChecker().check_output(shown, printed, FLAGS), printed


def _check_layout(block):
    """A reader checks its layout before it opens the file, so only the missing file may be refused."""
    for kind, table in tomllib.loads(block).items():
        with refuses("absent.csv"):
            getattr(cf, f"read_{kind}")("absent.csv", layout=table)


def run_examples(page, folder):
    """In an empty folder, which is left with whatever they write."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    names = {"__name__": "docs"}
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    with contextlib.chdir(folder):
        for language, block in blocks:
            assert language in ("pycon", "console", "sh", "text", "toml"), f"A {language} block would go untested."
            if language == "pycon":
                names = _run_python(block, names, page)
            elif language == "console":
                _run_commands(block)
            elif language == "toml":
                _check_layout(block)


def pictures_shown(page):
    return re.findall(r"pictures/([\w-]+\.png)\)", page.read_text(encoding="utf-8"))


def pictures_to_draw(page):
    """Those that its own examples must write. The README borrows its picture from another page."""
    return [name for name in pictures_shown(page) if name != STUDY_PICTURE and page.name != "README.md"]


def need_frameworks(text):
    """Skip a test of examples that import JAX or PyTorch, if that is not installed."""
    for framework in re.findall(r">>> import (jax|torch)$", text, re.MULTILINE):
        pytest.importorskip(framework)


def definitions(page):
    """The names that a page's examples define, up to the first that reads a file."""
    names = {}
    for example in doctest.DocTestParser().get_examples(page.read_text(encoding="utf-8")):
        if "examples/" in example.source:
            break
        exec(example.source, names)
    return names
