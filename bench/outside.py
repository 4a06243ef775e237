"""Our figures beside outside ones, and our speed beside a specialist's sampler: ``python -m bench.outside``.

Both sides are aimed at one loss, and estimate the chance of exceeding it. Our time is that of a whole run to the usual
precision. Theirs is what the two-step sampler needs for the same standard error, with none of its set-up.
"""

import argparse
import time
import warnings

import numpy as np

import ctmc_fast as cf

from . import two_step
from .suite import bank_book, cases, outside
from .tables import duration, markdown

_PRECISION = 0.0025
_BANK_IDR = 1038.4
_AGREE = 4.5  # Standard errors.


def figures():
    rows = [
        [case, one.name, f"{one.theirs:.5g}", f"{one.ours.value:.5g} ± {one.ours.standard_error:.2g}", one.engine]
        for case, work_out in outside.CASES.items()
        for one in work_out()
    ]
    return markdown(["Case", "Figure", "Theirs", "Ours", "Engine"], rows)


def _bank_defaults():
    positions = bank_book.positions(10_000)
    grades = [bank_book.STATES.index(rating) for rating in positions["rating"]]
    pds = cases.bank_chain().default_probability(1)[grades]
    return cf.Portfolio(positions["exposure"], pd=pds, lgd=positions["lgd"], loadings=positions["loadings"])


def _timed(work, *arguments):
    began = time.perf_counter()
    return work(*arguments), time.perf_counter() - began


def _race(book, loss, chance, *, seeds, scenarios):
    """The sides take turns, so that a machine whose speed drifts slows both."""

    def ours(seed):
        run = cf.simulate_losses(book, precision=_PRECISION, levels=1 - chance, rng=seed, workers=1)
        return run.tail_probability(loss), run.engine

    theirs, random = two_step.sampler(book, loss), np.random.default_rng(0)
    _, engine = ours(0)
    theirs(1, random)
    runs = [(*_timed(ours, seed), *_timed(theirs, scenarios, random)) for seed in range(seeds)]
    found, our_seconds, estimates, their_seconds = zip(*runs, strict=True)
    value = np.mean([figure.value for figure, _ in found])
    variance = np.mean([figure.standard_error**2 for figure, _ in found])
    estimates = np.concatenate(estimates)
    assert abs(value - estimates.mean()) < _AGREE * np.sqrt(variance + estimates.var() / len(estimates))
    a_scenario, our_time = np.mean(their_seconds) / scenarios, np.mean(our_seconds)
    their_time = a_scenario * estimates.var() / variance
    of_theirs = [
        f"{value * (1 - value) / estimates.var():,.0f}×",
        duration(a_scenario / len(book)),
        duration(their_time),
    ]
    return [f"{np.sqrt(variance) / value:.2%}", *of_theirs, duration(our_time), engine, f"{their_time / our_time:.3g}×"]


def races(*, seeds, scenarios):
    book = outside.glasserman_li_book()
    entries = [("Glasserman and Li's", book, loss, outside.GLASSERMAN_LI[loss]) for loss in (10_000, 22_000, 40_000)]
    entries.append(("The bank book's defaults", _bank_defaults(), _BANK_IDR, 0.001))
    rows = [
        [name, f"{loss:,.0f}", *_race(book, loss, chance, seeds=seeds, scenarios=scenarios)]
        for name, book, loss, chance in entries
    ]
    titles = ["Book", "Loss", "Error", "Their cut in variance", "For a name and scenario", "Their time", "Our time"]
    return markdown([*titles, "Engine", "Faster by"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--scenarios", type=int, default=5000, help="of the two-step sampler, for each seed")
    given = parser.parse_args()
    warnings.simplefilter("ignore", cf.ResultWarning)
    print(figures(), flush=True)
    print(races(seeds=given.seeds, scenarios=given.scenarios))
