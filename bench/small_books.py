"""Every figure of random small books against exact enumeration: ``python -m bench.small_books [--books 1000]``.

The books have shorts, several positions on a name, round and irregular exposures, and resets. A *gap* is a figure less
its true value, in reported standard errors. If the errors are honest, the gaps look standard normal, or smaller.
"""

import argparse
import collections
import functools
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import stats

import ctmc_fast as cf

from .enumeration import Enumeration
from .tables import markdown

SAMPLINGS = {
    "plain": {"scenarios": 50_000},
    "importance": {"scenarios": 20_000, "importance_sampling": True},
    "in batches": {"scenarios": 50_000, "precision": 0.01, "engine": "simulate", "importance_sampling": False},
    "to a precision": {"scenarios": 50_000, "precision": 0.01, "engine": "simulate"},
    "integrated": {"engine": "integrate"},
}
LIMITS = (2, 3, 4.5)  # Of the gaps that are counted.
_MOST_OBLIGORS = {1: 10, 2: 6, 4: 5}  # By the number of periods.
_LGD = 0.45
_REPLICAS = 100_000  # Of a trade. A tenth of the usual number saves time, and makes the errors no easier to get right.
_ROUNDING = 1e-5  # Of what a figure could be at most. Chances are worked out in single precision.


class Case(NamedTuple):
    """The last position is the trade."""

    exposures: np.ndarray
    obligors: np.ndarray
    pds: np.ndarray  # By obligor.
    correlation: float
    periods: int
    level: float

    def portfolio(self, positions):
        obligors = self.obligors[positions]
        return cf.Portfolio(self.exposures[positions], pd=self.pds[obligors], lgd=_LGD, obligor=obligors)

    def enumeration(self, positions):
        amounts, obligors = _LGD * self.exposures[positions], self.obligors[positions]
        return Enumeration(amounts, self.pds, self.correlation, obligors=obligors, periods=self.periods)


def random_case(random):
    periods = random.choice([1, 1, 2, 4])
    names = random.integers(2, _MOST_OBLIGORS[periods] + 1)
    more = random.integers(0, names, random.integers(0, 4))
    traded = random.choice([names, random.integers(names)])
    obligors = np.concatenate([np.arange(names), more, [traded]])
    if random.random() < 0.5:
        exposures = 10.0 * random.integers(1, 8, len(obligors))
    else:
        exposures = random.lognormal(4, random.choice([0.2, 1.0]), len(obligors))
    exposures[1:] *= np.where(random.random(len(obligors) - 1) < random.choice([0, 0.3]), -1, 1)
    pds = np.exp(random.uniform(np.log(0.002), np.log(random.choice([0.03, 0.5])), names + 1))
    return Case(exposures, obligors, pds, random.uniform(0.05, 0.4), periods, random.choice([0.975, 0.99, 0.999]))


def _gaps(values, errors, truth, scale):
    misses = np.atleast_1d(values - truth)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(misses) <= _ROUNDING * scale, 0.0, misses / errors)


@mock.patch("ctmc_fast.risk.incremental._MOST_REPLICAS", _REPLICAS)
def gaps_of(number, sampling):
    """For each kind of figure of the book with this `number`. One with too few scenarios says so, and is left out."""
    random = np.random.default_rng(number)
    case = random_case(random)
    held, level = slice(-1), case.level
    before, after = case.enumeration(held), case.enumeration(slice(None))
    book = case.portfolio(held)
    trade = case.portfolio(slice(-1, None))
    loss = before.figure("var", random.uniform(0.9, 0.995))
    scale = np.abs(before.losses).max()

    def of_figure(figure, truth, scale=scale):
        return _gaps(figure.value, figure.standard_error, truth, scale)

    def of_parts(measure):
        parts, truth = run.contributions(level, measure=measure), before.contributions(measure, level)
        return _gaps(parts.value, parts.standard_error, truth, scale)

    def of_change(measure):
        truth = after.figure(measure, level) - before.figure(measure, level)
        return of_figure(run.incremental(trade, level, measure=measure), truth)

    figures = {
        "VaR": lambda: of_figure(run.value_at_risk(level), before.figure("var", level)),
        "ES": lambda: of_figure(run.expected_shortfall(level), before.figure("es", level)),
        "Contributions to VaR": lambda: of_parts("var"),
        "Contributions to ES": lambda: of_parts("es"),
        "Change in VaR": lambda: of_change("var"),
        "Change in ES": lambda: of_change("es"),
        "Tail probability": lambda: of_figure(run.tail_probability(loss), before.tail_probability(loss), 1e-6),
    }
    terms = SAMPLINGS[sampling] | {"correlation": case.correlation, "liquidity_horizon": 1 / case.periods}
    with warnings.catch_warnings(action="ignore", category=cf.ResultWarning):
        run = cf.simulate_losses(book, **terms, levels=level, rng=random, workers=1)
    found = {}
    for name, work_out in figures.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            gaps = work_out()
        if not any(getattr(one.message.args[0], "code", None) == "few_in_tail" for one in caught):
            found[name] = gaps
    return found


def gaps_by_figure(numbers, samplings=tuple(SAMPLINGS), apply=map):
    """For each kind of figure, a list of the gaps of each run."""
    found = collections.defaultdict(list)
    for sampling in samplings:
        for run in apply(functools.partial(gaps_of, sampling=sampling), numbers):
            for name, gaps in run.items():
                found[name].append(gaps)
    return found


def _report(books):
    rows = [["A standard normal", "", "1.00", *(f"{2 * stats.norm.sf(limit):.2%}" for limit in LIMITS), ""]]
    with ProcessPoolExecutor() as pool:
        found = gaps_by_figure(range(books), apply=pool.map)
    for name, runs in found.items():
        sizes = np.abs(np.concatenate(runs))
        beyond = (f"{np.mean(sizes > limit):.2%}" for limit in LIMITS)
        rows.append([name, f"{len(sizes):,}", f"{np.sqrt(np.mean(sizes**2)):.2f}", *beyond, f"{sizes.max():.1f}"])
    return markdown(["Figure", "Gaps", "Root mean square", *(f"Beyond {limit}" for limit in LIMITS), "Largest"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=1000)
    print(_report(parser.parse_args().books))
