"""Helpers that several test files share."""

import contextlib
import json
import os
import re
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ctmc_fast as cf
from bench.suite.cases import close_rows
from ctmc_fast.base.codes import WARNING_OF

ROOT = Path(__file__).parents[1]
DATA = Path(__file__).parent / "data"
SIGMAS = 4.5  # The tolerance of every statistical test, in standard errors: a chance of 7 in a million for each figure.
COVERAGE_SAMPLES = 200  # About the fewest with which `assert_covers` can tell 80% from 95%.
NO_WRITING = "import sys, tests.read_only; sys.addaudithook(tests.read_only.refuse_writes)"
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals or a pseudo-terminal")


def python(code, *, folder=ROOT, **environment):
    """The words that a new interpreter prints."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def random_generator(h, rng, density=0.6, absorbing=True):
    """A chain in which each state reaches the next, so that the last is always reachable."""
    random = np.random.default_rng(rng)
    rates = random.exponential(1 / h, (h, h)) * (random.random((h, h)) < density) + 0.05 * np.eye(h, k=1)
    rates[-1] *= not absorbing
    return close_rows(rates)


def assert_near(estimate, truth, standard_error):
    miss = np.abs(np.subtract(estimate, truth))
    assert np.all(miss <= SIGMAS * np.asarray(standard_error) + 1e-9 * np.abs(truth)), (estimate, truth, standard_error)


def assert_mean(samples, truth):
    """Independent samples along the first axis."""
    assert_near(np.mean(samples, axis=0), truth, np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples)))


def assert_covers(held):
    """Whether 95% intervals held a known truth, or tests at 5% accepted one, in independent samples on the first axis.

    Each column must reach the binomial's limit, and there must be so many samples that 80% would fall short of it.
    """
    samples = len(held)
    limit = stats.binom.ppf(stats.norm.sf(SIGMAS), samples, 0.95)
    assert stats.binom.sf(limit - 1, samples, 0.8) < 0.02, f"{samples} samples cannot tell 80% from 95%"
    assert np.all(np.sum(held, axis=0) >= limit), (np.mean(held, axis=0), limit / samples)


def assert_figure(figure, truth, truth_error=0.0):
    assert_near(figure.value, truth, np.hypot(figure.standard_error, truth_error))


def quietly():
    return warnings.catch_warnings(action="ignore", category=cf.ResultWarning)


def remarks(result):
    """Its notes, apart from the one in which a reader says what it read."""
    return [note for note in result.notes if note.code != "what_was_read"]


def codes(result):
    """The codes of its notes, as a set."""
    return {note.code for note in result.notes}


def is_named(text, name):
    """Whether a message holds a name as a whole word, or a number however it is spelt: 1000 is in "1,000.0 rows"."""
    if not isinstance(name, str):
        return name in [float(number.replace(",", "")) for number in NUMBER.findall(text)]
    before = r"(?<!\w)" if re.match(r"\w", name[0]) else ""
    after = r"(?!\w|(?<=\d)[.,]\d)" if re.match(r"\w", name[-1]) else ""
    return re.search(before + re.escape(name) + after, text) is not None


def assert_names(message, *named):
    """A message must name each of these arguments, columns, places, labels or values. Give no phrase."""
    missing = [name for name in named if not is_named(str(message), name)]
    assert not missing, f"{missing} not named in: {message}"


def noted(result, code, *named):
    """The first of its notes that has this code and names all of these. There must be one."""
    found = [note for note in result.notes if note.code == code and all(is_named(note, name) for name in named)]
    assert found, f"No note {code} names {named} among: {[(note.code, note) for note in result.notes]}"
    return found[0]


@contextlib.contextmanager
def warns(*expected, naming=(), category=None):
    """The block must give a warning with each of these codes, and no `ResultWarning` with another.

    Between them, the warnings must name all of `naming`. Each must have its code's class, unless `category` says
    otherwise. The list that this yields has their notes, in order, once the block has ended.
    """
    notes = []
    with warnings.catch_warnings(record=True, action="always", category=cf.ResultWarning) as caught:
        yield notes
    ours = [one.message for one in caught if issubclass(one.category, cf.ResultWarning)]
    notes += [warning.args[0] for warning in ours]
    assert {note.code for note in notes} == set(expected), f"Not {expected}: {[(note.code, note) for note in notes]}"
    for warning, note in zip(ours, notes, strict=True):
        assert type(warning) is (category or getattr(cf, WARNING_OF[note.code] or "ResultWarning")), repr(warning)
    assert_names("\n".join(notes), *([naming] if isinstance(naming, str) else naming))


@contextlib.contextmanager
def refuses(*named, error=cf.InputError):
    """The block must raise an `InputError` that names each of these, as for `assert_names`."""
    assert named, "Name something, or an error with any other cause would pass."
    with pytest.raises(error) as raised:
        yield raised
    assert_names(raised.value, *named)
