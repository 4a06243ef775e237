"""The time to a standard error of 0.25%, in units of a plain loop: ``python -m bench.large_book``.

A unit is the time that `baselines.bank_migrations` takes for one quarterly scenario of the bank book: that of the same
size for the bank book itself, and that of 10,000 names for the others. Units and runs are timed in turn, so that a
machine whose speed drifts slows both.
"""

import functools
import multiprocessing
import resource
import sys
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import ctmc_fast as cf

from . import baselines
from .suite import bank_book, cases
from .tables import duration, markdown

_USUAL_NAMES, _MOST_NAMES = 10_000, 1_000_000
TARGETS = {  # Units: at most, and the aim.
    ("bank", _USUAL_NAMES): (700, 300),
    ("bank", 100_000): (120, 50),
    ("bank", _MOST_NAMES): (40, 20),
    ("readme", _USUAL_NAMES): (1000, 200),
    ("desk", _USUAL_NAMES): (2500, 800),
    ("hedged", _USUAL_NAMES): (8000, 3000),
    ("five giants", _USUAL_NAMES): (4000, 1500),
}
_PRECISION = 0.0025
_SEEDS = 6
_NAME_SCENARIOS = 2_000_000  # For one timing of a baseline.
_QUARTERLY = {"mode": "migration", "liquidity_horizon": 0.25}


def _seconds(work, repeat=1):
    return min(timeit.repeat(work, number=1, repeat=repeat))


def _timer(baseline, n):
    """A function that gives the baseline's seconds for one scenario."""
    loop = baseline(bank_book.positions(n), bank_book.generator(), bank_book.STATES, bank_book.YIELDS)
    scenarios, random = _NAME_SCENARIOS // n, np.random.default_rng(0)
    loop(1, random)
    return lambda: _seconds(lambda: loop(scenarios, random), repeat=2) / scenarios


def _check_baseline(baseline):
    """It must simulate the same losses."""
    loop = baseline(bank_book.positions(_USUAL_NAMES), bank_book.generator(), bank_book.STATES, bank_book.YIELDS)
    theirs = loop(2000, np.random.default_rng(0))
    ours = cf.simulate_losses(**cases.bank_model(), **_QUARTERLY, rng=0).expected_loss()
    assert abs(theirs.mean() - ours.value) < 5 * theirs.std() / np.sqrt(len(theirs))


def _charges(model, seed, workers):
    charges = cf.risk_charges(**model, rng=seed, workers=workers)
    assert not any(note.code == "precision_missed" for note in charges.notes)
    return charges


def _row(book, n):
    model = cases.bank_model(n) if book == "bank" else cases.model_of(book)
    unit = _timer(baselines.bank_migrations, n)
    timings = [
        [unit(), *(_seconds(functools.partial(_charges, model, seed, workers), repeat=2) for workers in (1, 2))]
        for seed in range(_SEEDS)
    ]
    a_unit, one, two = np.mean(timings, axis=0)
    name = f"{book}, {len(model['portfolio']):,} positions"
    targets = [f"{units:,}" for units in TARGETS[book, n]]
    return [name, duration(a_unit), duration(one), f"{one / a_unit:,.0f}", *targets, f"{one / two:.2f}×"]


def _plain_scenarios(losses):
    """How many independent ones IRC and IRC-ES would need, by the usual formulas on the loss distribution."""
    var, tail = losses.value_at_risk(0.999).value, 0.001
    slope = (losses.value_at_risk(0.9992).value - losses.value_at_risk(0.9988).value) / 0.0004
    excess = np.maximum(losses.losses - losses.value_at_risk(0.975).value, 0.0) / 0.025
    of_es = np.average(excess**2, weights=losses.weights) - np.average(excess, weights=losses.weights) ** 2
    return (
        max(tail * (1 - tail) * (slope / var) ** 2, of_es / losses.expected_shortfall(0.975).value ** 2) / _PRECISION**2
    )


def _against_plain_sampling():
    """The baselines' times are scaled from some hundreds of scenarios, and leave out IDR."""
    model = cases.bank_model()
    needed = _plain_scenarios(_charges(model, 0, 1).migration_losses)
    rows = []
    for name, baseline in {"NumPy": baselines.numpy_migrations, "A Numba loop": baselines.bank_migrations}.items():
        _check_baseline(baseline)
        a_scenario = _timer(baseline, _USUAL_NAMES)
        timings = [[needed * a_scenario(), _seconds(functools.partial(_charges, model, k, 1))] for k in range(_SEEDS)]
        theirs, ours = np.mean(timings, axis=0)
        rows.append([name, f"{needed:,.0f}", duration(theirs), duration(ours), f"{theirs / ours:,.0f}×"])
    return markdown(["Plain sampling in", "Scenarios", "Their time", "Our time", "Speed"], rows)


def _contributions(n):
    """The peak of the whole process in bytes, the seconds, and the median relative error."""
    warnings.simplefilter("ignore", cf.ResultWarning)
    losses = cf.risk_charges(**cases.bank_model(n), rng=0, workers=1).migration_losses
    began = timeit.default_timer()
    parts = losses.contributions()
    seconds = timeit.default_timer() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return peak, seconds, np.median(parts.standard_error / np.abs(parts.value))


def _contributions_table():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        pool.submit(_contributions, 100_000).result()  # This fills the cache.
        peak, seconds, error = pool.submit(_contributions, _MOST_NAMES).result()
    unit = _timer(baselines.bank_migrations, _MOST_NAMES)
    units = seconds / np.mean([unit() for _ in range(_SEEDS)])
    row = [f"{_MOST_NAMES:,}", duration(seconds), f"{units:.0f}", "150", f"{error:.1%}", f"{peak / 1e6:,.0f} MB"]
    return markdown(["Contributions of", "Time", "Units", "At most", "Median error", "Peak"], [row])


if __name__ == "__main__":
    warnings.simplefilter("ignore", cf.ResultWarning)
    print(_contributions_table(), _against_plain_sampling(), sep="\n\n", end="\n\n", flush=True)
    titles = ["Book", "A unit", "Time", "Units", "At most", "Aim", "Two threads"]
    print(markdown(titles, [_row(*case) for case in TARGETS]))
