"""Whether a stated precision is honest, and what it costs: ``python -m bench.precision [--against PYTHON]``.

On each variant of the bank book, the charges' spread over seeds is set against their reported errors, and their mean
against a long run with no strata and no stopping rule. With the interpreter of another release, it instead compares
the time to that precision. With ``--desk``, it checks contributions and an incremental figure.
"""

import argparse
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np

import ctmc_fast as cf

from .suite import bank_book, cases
from .tables import duration, markdown

CHARGES = {"irc": "IRC", "irc_es": "IRC-ES", "idr": "IDR"}
_PRECISION = 0.005
_TIMED_SCENARIOS = 30_000
_TIMED_SEEDS = 3
_BATCHES = 40


def figures(model, **terms):
    """``(charges, 2)``: each one's value and standard error."""
    with warnings.catch_warnings(action="ignore", category=cf.ResultWarning):
        charges = cf.risk_charges(**model, **terms)
    return np.array([(getattr(charges, name).value, getattr(charges, name).standard_error) for name in CHARGES])


def over_seeds(model, *, precision, seeds, long_run):
    """For each charge: its spread over its reported error, its relative bias, and that bias's standard error."""
    values, errors = np.array([figures(model, precision=precision, rng=seed) for seed in range(seeds)]).T
    truth, truth_error = figures(model, scenarios=long_run, rng=seeds).T
    spread = values.std(axis=1, ddof=1)
    noise = np.hypot(spread / np.sqrt(seeds), truth_error)
    return spread / np.sqrt(np.mean(errors**2, axis=1)), values.mean(axis=1) / truth - 1, noise / truth


def honesty(variants, seeds, long_run):
    rows = []
    for variant in variants:
        found = over_seeds(cases.bank_model(variant=variant), precision=_PRECISION, seeds=seeds, long_run=long_run)
        for title, ratio, bias, noise in zip(CHARGES.values(), *found, strict=True):
            rows.append([variant, title, f"{ratio:.2f}", f"{bias:+.2%} ± {noise:.2%}"])
    return markdown(["Book", "Charge", "Spread over reported error", "Bias"], rows)


def seconds_to_precision(variant):
    """From a fixed number of scenarios, which any release takes, scaled to the precision one simulation at a time."""
    model = cases.bank_model(variant=variant)
    figures(model, scenarios=1000, rng=0)
    seconds = []
    for mode, terms in {"migration": {"liquidity_horizon": 0.25}, "default": {}}.items():
        began = time.perf_counter()
        terms |= {"importance_sampling": True, "scenarios": _TIMED_SCENARIOS, "rng": 0, "workers": 1}
        run = cf.simulate_losses(**model, mode=mode, **terms)
        took = time.perf_counter() - began
        found = [run.value_at_risk(0.999), *([run.expected_shortfall(0.975)] if mode == "migration" else [])]
        seconds.append(took * max(one.standard_error / one.value / _PRECISION for one in found) ** 2)
    return sum(seconds)


def cost(variants, python):
    rows = []
    for variant in variants:
        root = Path(__file__).parents[1]
        code = (
            f"import ctmc_fast, sys; sys.path.append({str(root)!r}); "  # In this order, it finds its own release.
            f"import bench.precision; print(bench.precision.seconds_to_precision({variant!r}))"
        )
        done = subprocess.run([python, "-P", "-c", code], stdout=subprocess.PIPE, text=True, check=True)
        theirs = float(done.stdout)
        model = cases.bank_model(variant=variant)
        figures(model, precision=0.05, rng=0)
        began = time.perf_counter()
        for seed in range(_TIMED_SEEDS):
            figures(model, precision=_PRECISION, rng=seed, workers=1)
        ours = (time.perf_counter() - began) / _TIMED_SEEDS
        rows.append([variant, duration(theirs), duration(ours), f"{theirs / ours:.1f}×"])
    return markdown(["Book", "Their time", "Our time", "Speed"], rows)


def _paired_change(positions, k, scenarios):
    """What position k adds to ES, from two plain runs on the same random numbers, in batches for its error."""
    terms = {"mode": "migration", "liquidity_horizon": 0.25, "yields": bank_book.YIELDS}
    without = positions | {"exposure": np.where(np.arange(len(positions["lgd"])) == k, 0.0, positions["exposure"])}
    shortfalls = []
    for book in (positions, without):
        losses = cf.simulate_losses(
            cf.Portfolio(**book), cases.bank_chain(), **terms, scenarios=scenarios, rng=0
        ).losses
        batches = np.array_split(losses, _BATCHES)
        shortfalls.append([cf.Losses(batch, np.ones(len(batch)), ()).expected_shortfall().value for batch in batches])
    changes = np.subtract(*shortfalls)
    return cf.Figure(changes.mean(), changes.std(ddof=1) / np.sqrt(_BATCHES)), cf.Portfolio(**without)


def desk(seeds, long_run):
    """On the bank book at the default precision. The trade is a position in the commonest grade, of the median size."""
    model = cases.bank_model()
    parts = [cf.risk_charges(**model, rng=seed).migration_losses.contributions() for seed in range(seeds)]
    values, errors = np.array([(one.value, one.standard_error) for one in parts]).swapaxes(0, 1)
    sizes = np.abs(values.mean(axis=0))

    positions = bank_book.positions(len(sizes))
    k = int(np.argmin(np.where(positions["rating"] == "G10", np.abs(np.log(positions["exposure"])), np.inf)))
    paired, without = _paired_change(positions, k, long_run)
    trade = cf.Portfolio(**{name: column[k : k + 1] for name, column in positions.items()})
    incremental = cf.risk_charges(**model | {"portfolio": without}, rng=1).migration_losses.incremental(trade)
    rows = [
        ["The median position's reported error", f"{np.median(errors / sizes):.2%}"],
        ["Its spread over seeds", f"{np.median(values.std(axis=0, ddof=1) / sizes):.2%}"],
        ["Contributions of 0 ± 0", np.count_nonzero((values == 0) & (errors == 0))],
        ["One trade's incremental IRC-ES", repr(incremental)],
        [f"The same, from {long_run:,} paired scenarios", repr(paired)],
    ]
    return markdown(["Figure", "Found"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", nargs="+", choices=cases.BANK_VARIANTS, default=cases.BANK_VARIANTS)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--long-run", type=int, default=1_000_000, help="its scenarios")
    parser.add_argument("--against", metavar="PYTHON", help="an interpreter that has another release installed")
    parser.add_argument("--desk", action="store_true")
    given = parser.parse_args()
    if given.against:
        print(cost(given.books, given.against))
    elif given.desk:
        print(desk(given.seeds, given.long_run))
    else:
        print(honesty(given.books, given.seeds, given.long_run))
