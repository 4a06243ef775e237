"""The time to a precision, in units of a plain loop: ``python -m bench.integration [--only ROW ...]``.

A unit is the time that `baselines.bank_migrations` takes for one quarterly scenario of the bank book: that of the same
size for the bank book itself, and that of 10,000 names for the others. Units and runs are timed in turn, so that a
machine whose speed drifts slows both. Runs are warm, on one thread, and include all their set-up. One that takes over a
second is also timed on two threads.
"""

import argparse
import functools
import multiprocessing
import resource
import sys
import timeit
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

import ctmc_fast as cf

from . import baselines
from .suite import bank_book, cases
from .tables import duration, markdown

_USUAL_NAMES, _MOST_NAMES = 10_000, 1_000_000
_PRECISION = 0.0025
_SEEDS, _SEEDS_IF_LONG = 6, 3
_LONG = 1.0  # Seconds.
_DEALS = 100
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


def _charges(model, seed, workers, precision=_PRECISION):
    """Like each kind of work, it gives the runs behind its figures."""
    charges = cf.risk_charges(**model, precision=precision, rng=seed, workers=workers)
    return [run for run in (charges.migration_losses, charges.default_losses) if run is not None]


def _quarterly_losses(model, seed, workers):
    return cf.simulate_losses(**model, **_QUARTERLY, precision=_PRECISION, levels=0.975, rng=seed, workers=workers)


def _contributions(model, seed, workers):
    losses = _quarterly_losses(model, seed, workers)
    losses.contributions(precision=0.005)
    return [losses]


def _deals(model, seed, workers):
    losses = _quarterly_losses(model, seed, workers)
    losses.incremental(cf.Portfolio(**bank_book.positions(_DEALS, seed=1)), by="position", precision=0.01)
    return [losses]


class TimedRow(NamedTuple):
    title: str
    most: int  # Units.
    aim: int
    book: str = "bank"
    names: int = _USUAL_NAMES
    work: Callable = _charges


ROWS = {
    "bank": TimedRow("The bank book, with 10,000 names", 300, 100),
    "fine": TimedRow("The same, to 0.05%", 2000, 600, work=functools.partial(_charges, precision=0.0005)),
    "hedged": TimedRow("With every other name short", 400, 120, "hedged"),
    "giants": TimedRow("With five names that hold a third", 400, 120, "five giants"),
    "readme": TimedRow("The README's 23 bonds", 200, 50, "readme"),
    "desk": TimedRow("The desk's book, for IDR alone", 1000, 300, "desk"),
    "t": TimedRow("With a t copula", 940, 300, "t copula"),
    "directions": TimedRow("With each name loading in its own direction", 1050, 400, "all directions"),
    "horizons": TimedRow("With mixed liquidity horizons", 2100, 700, "mixed horizons"),
    "large": TimedRow("With 100,000 names", 35, 12, names=100_000),
    "million": TimedRow("With 1,000,000 names", 25, 10, names=_MOST_NAMES),
    "contributions": TimedRow("The bank book's ES and its contributions, to 0.5%", 6000, 1500, work=_contributions),
    "deals": TimedRow("The bank book's ES and 100 deals, each to 1%", 3000, 600, work=_deals),
}


def _measure(row, seeds):
    model = cases.bank_model(row.names) if row.book == "bank" else cases.model_of(row.book)
    unit, engines = _timer(baselines.bank_migrations, row.names), set()

    def seconds(seed, workers):
        return _seconds(lambda: engines.update(run.engine for run in row.work(model, seed, workers)))

    with warnings.catch_warnings(record=True, action="always") as caught:
        seconds(0, workers=1)
        timings = [[unit(), seconds(0, workers=1)]]
        is_long = timings[0][1] > _LONG
        seeds = seeds or (_SEEDS_IF_LONG if is_long else _SEEDS)
        timings += [[unit(), seconds(seed, workers=1)] for seed in range(1, seeds)]
        a_unit, one = np.mean(timings, axis=0)
        gain = f"{one / np.mean([seconds(seed, workers=2) for seed in range(seeds)]):.2f}×" if is_long else ""
    is_missed = any(getattr(found.message.args[0], "code", None) == "precision_missed" for found in caught)
    how = " and ".join(sorted(engines)) + ", MISSING THE PRECISION" * is_missed
    return [
        row.title,
        duration(a_unit),
        duration(one),
        f"{one / a_unit:,.0f}",
        f"{row.most:,}",
        f"{row.aim:,}",
        gain,
        how,
    ]


def _plain_scenarios(losses):
    """How many independent ones IRC and IRC-ES would need, by the usual formulas on the loss distribution."""
    var, tail = losses.value_at_risk(0.999).value, 0.001
    slope = (losses.value_at_risk(0.9992).value - losses.value_at_risk(0.9988).value) / 0.0004
    excess = np.maximum(losses.losses - losses.value_at_risk(0.975).value, 0.0) / 0.025
    of_es = np.average(excess**2, weights=losses.weights) - np.average(excess, weights=losses.weights) ** 2
    return (
        max(tail * (1 - tail) * (slope / var) ** 2, of_es / losses.expected_shortfall(0.975).value ** 2) / _PRECISION**2
    )


def _against_plain_sampling(seeds):
    """The baselines' times are scaled from some hundreds of scenarios, and leave out IDR."""
    model = cases.bank_model()
    needed = _plain_scenarios(_charges(model, 0, 1)[0])
    rows = []
    for name, baseline in {"NumPy": baselines.numpy_migrations, "A Numba loop": baselines.bank_migrations}.items():
        _check_baseline(baseline)
        a_scenario = _timer(baseline, _USUAL_NAMES)
        timings = [[needed * a_scenario(), _seconds(functools.partial(_charges, model, k, 1))] for k in range(seeds)]
        theirs, ours = np.mean(timings, axis=0)
        rows.append([name, f"{needed:,.0f}", duration(theirs), duration(ours), f"{theirs / ours:,.0f}×"])
    return markdown(["Plain sampling in", "Scenarios", "Their time", "Our time", "Speed"], rows)


def _peak_with_contributions(n):
    """The peak of the whole process in bytes, the seconds, and the median relative error."""
    warnings.simplefilter("ignore", cf.ResultWarning)
    losses = cf.risk_charges(**cases.bank_model(n), rng=0, workers=1).migration_losses
    began = timeit.default_timer()
    parts = losses.contributions()
    seconds = timeit.default_timer() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return peak, seconds, np.median(parts.standard_error / np.abs(parts.value))


def _memory(n=_MOST_NAMES):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        pool.submit(_peak_with_contributions, min(n, _USUAL_NAMES)).result()  # This fills the cache.
        peak, seconds, error = pool.submit(_peak_with_contributions, n).result()
    row = [f"{n:,}", duration(seconds), f"{error:.1%}", f"{peak / 1e6:,.0f} MB", "1,000 MB"]
    return markdown(["Contributions of", "Time", "Median error", "Peak", "At most"], [row])


if __name__ == "__main__":
    everything = [*ROWS, "plain", "memory"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=everything, default=everything)
    parser.add_argument("--seeds", type=int, help=f"by default {_SEEDS}, or {_SEEDS_IF_LONG} for a long run")
    given = parser.parse_args()
    warnings.simplefilter("ignore", cf.ResultWarning)
    if "memory" in given.only:  # It goes first, since a child's peak counts the memory of its parent.
        print(_memory(), flush=True)
    if "plain" in given.only:
        print(_against_plain_sampling(given.seeds or _SEEDS), flush=True)
    if rows := [row for name, row in ROWS.items() if name in given.only]:
        titles = ["Work", "A unit", "Time", "Units", "At most", "Aim", "Two threads", "Engine"]
        print(markdown(titles, [_measure(row, given.seeds) for row in rows]))
