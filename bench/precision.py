"""Whether the reported errors are honest: ``python -m bench.precision [--parts | --exact]``.

On each book, the charges' spread over seeds is set against their reported errors, and their mean against a long run of
independent scenarios, with no stopping rule. With ``--parts``, it counts how often the 95% intervals of the ten largest
contributions to ES cover those of such a long run, allowing for its own error. With ``--exact``, it counts how often
those of contributions and of trades hold their exact values, on large books for which those are known.
"""

import argparse
import warnings

import numpy as np
from scipy import stats

import ctmc_fast as cf

from .enumeration import Lattice
from .suite import cases
from .tables import markdown

CHARGES = {"irc": "IRC", "irc_es": "IRC-ES", "idr": "IDR"}
_PRECISION = 0.0025
_LARGEST = 10
_CORRELATION = 0.2
# Classes of obligors: what each loses, how many there are, and their PD.
_POOL = [(1, 500, 0.03), (2, 300, 0.01), (3, 250, 0.02), (7, 100, 0.002), (13, 50, 0.005)]
_GIANTS = [(400, 1, 0.002), (250, 1, 0.01), (150, 1, 0.0005), (120, 2, 0.02)]
EXACT_BOOKS = {  # With the number of periods.
    "a pool": (_POOL, 1),
    "hedged": ([*_POOL, (-5, 200, 0.015)], 1),
    "five giants": (_POOL + _GIANTS, 1),
    "five giants, reset quarterly": (_POOL + _GIANTS, 4),
}
_Z = 1.96
_FIGURES = (("es", 0.975), ("var", 0.999))


def _charges(model, **terms):
    with warnings.catch_warnings(action="ignore", category=cf.ResultWarning):
        return cf.risk_charges(**model, **terms)


def figures(model, **terms):
    """``(charges, 2)``: the value and standard error of each that the book has. IDR is last."""
    charges = _charges(model, **terms)
    return np.array(
        [(one.value, one.standard_error) for name in CHARGES if (one := getattr(charges, name)) is not None]
    )


def over_seeds(model, *, precision, engine, seeds, long_run):
    """For each charge: its spread over its reported error, its relative bias, and that bias's standard error."""
    values, errors = np.array([figures(model, precision=precision, engine=engine, rng=seed) for seed in range(seeds)]).T
    truth, truth_error = figures(model, scenarios=long_run, rng=seeds).T
    spread = values.std(axis=1, ddof=1)
    noise = np.hypot(spread / np.sqrt(seeds), truth_error)
    with np.errstate(invalid="ignore"):  # An exact charge has neither spread nor error.
        ratio = spread / np.sqrt(np.mean(errors**2, axis=1))
    return ratio, values.mean(axis=1) / truth - 1, noise / truth


def honesty(books, seeds, long_run, engine):
    rows = []
    for book in books:
        found = over_seeds(cases.model_of(book), precision=_PRECISION, engine=engine, seeds=seeds, long_run=long_run)
        for title, ratio, bias, noise in zip(list(CHARGES.values())[-len(found[0]) :], *found, strict=True):
            rows.append([book, title, "exact" if np.isnan(ratio) else f"{ratio:.2f}", f"{bias:+.2%} ± {noise:.2%}"])
    return markdown(["Book", "Charge", "Spread over reported error", "Bias"], rows)


def _es_by_obligor(model, **terms):
    """``(2, obligors)``: each one's contribution, and its standard error. It counts migration if the book can."""
    quarterly = {"mode": "migration", "liquidity_horizon": 0.25} if "yields" in model else {}
    with warnings.catch_warnings(action="ignore", category=cf.ResultWarning):
        found = cf.simulate_losses(**quarterly | model, levels=0.975, **terms).contributions(by="obligor")
    return found.value, found.standard_error


def largest_parts(books, seeds, long_run, engine):
    """The long run's error is the same for every seed, so where it is the larger, the spread says more."""
    rows = []
    for book in books:
        model = cases.model_of(book)
        runs = np.array([_es_by_obligor(model, precision=_PRECISION, engine=engine, rng=seed) for seed in range(seeds)])
        largest = np.argsort(-np.abs(runs[:, 0].mean(axis=0)))[:_LARGEST]
        values, errors = runs[..., largest].swapaxes(0, 1)
        simulated = _es_by_obligor(model, engine="simulate", importance_sampling=True, scenarios=long_run, rng=seeds)
        truth, truth_error = np.array(simulated)[:, largest]
        covered = np.abs(values - truth) <= _Z * np.hypot(errors, truth_error)
        spread = np.sqrt(np.mean(values.var(axis=0, ddof=1) / np.mean(errors**2, axis=0)))
        sizes = (f"{np.median(error / np.abs(truth)):.2%}" for error in (errors, truth_error))
        rows.append([book, f"{covered.mean():.0%}", f"{spread:.2f}", *sizes])
    return markdown(["Book", "Covered", "Spread over reported error", "Median error", "That of the long run"], rows)


def coverage_of_contributions(name, *, precision, engine, seeds):
    """``(seeds, measures, classes)``: for one obligor of each class, and its parts of ES 97.5% and of VaR 99.9%."""
    classes, periods = EXACT_BOOKS[name]
    amounts, counts, pds = map(np.array, zip(*classes, strict=True))
    exact = Lattice(amounts, counts, pds, _CORRELATION, size=8192, lowest=-1024, periods=periods)
    truths = {(measure, level): exact.contributions(measure, level) for measure, level in _FIGURES}
    book, firsts = cf.Portfolio(np.repeat(amounts, counts), pd=np.repeat(pds, counts)), np.cumsum(counts) - counts
    terms = {"correlation": _CORRELATION, "liquidity_horizon": 1 / periods, "precision": precision, "engine": engine}
    covered = np.empty((seeds, len(truths), len(classes)), dtype=bool)
    for seed in range(seeds):
        with warnings.catch_warnings(action="ignore", category=cf.PrecisionWarning):
            losses = cf.simulate_losses(book, **terms, rng=seed)
            for k, ((measure, level), truth) in enumerate(truths.items()):
                found = losses.contributions(level, measure=measure)
                covered[seed, k] = np.abs(found.value[firsts] - truth) <= _Z * found.standard_error[firsts]
    return covered


def _pool_chances(count, loading, pd):
    """Those of each number of defaults among names that are all alike."""
    factor, step = np.linspace(-8, 8, 1601, retstep=True)
    given = stats.norm.cdf((stats.norm.ppf(pd) - loading * factor) / np.sqrt(1 - loading**2))
    return (stats.norm.pdf(factor) * step) @ stats.binom.pmf(np.arange(count + 1), count, given[:, None])


def _exact(chances, measure, level):
    var = np.argmax(np.cumsum(chances) >= level)
    return var if measure == "var" else var + chances @ np.maximum(np.arange(len(chances)) - var, 0) / (1 - level)


def trade_cases():
    """A book, and for each case the trades, the measure, its level and its exact change."""
    book = cf.Portfolio(np.ones(5000), pd=0.01, loadings=[[0.4, 0.0]])
    before, of_trades = _pool_chances(5000, 0.4, 0.01), np.zeros(2001)
    of_trades[::40] = _pool_chances(50, 0.6, 0.01)
    trades = {
        "outside": (cf.Portfolio(np.full(50, 40.0), pd=0.01, loadings=[[0.0, 0.6]]), np.convolve(before, of_trades)),
        "inside": (cf.Portfolio(np.ones(1000), pd=0.01, loadings=[[0.4, 0.0]]), _pool_chances(6000, 0.4, 0.01)),
    }
    return book, {
        f"{measure} {place}": (one, measure, level, _exact(after, measure, level) - _exact(before, measure, level))
        for place, (one, after) in trades.items()
        for measure, level in _FIGURES
    }


def exact_parts(seeds, engine):
    rows = []
    for book in EXACT_BOOKS:
        covered = coverage_of_contributions(book, precision=_PRECISION, engine=engine, seeds=seeds).mean(axis=0)
        rows.append([book, *(f"{row.mean():.0%}, from {row.min():.0%}" for row in covered)])
    of_parts = markdown(["Book", "Contributions to ES", "To VaR"], rows)

    book, trades = trade_cases()
    runs = [cf.simulate_losses(book, precision=_PRECISION, engine=engine, rng=seed) for seed in range(seeds)]
    rows = []
    for name, (one, measure, level, exact) in trades.items():
        changes = [run.incremental(one, level, measure=measure) for run in runs]
        values, errors = np.array([(change.value, change.standard_error) for change in changes]).T
        covered = np.mean(np.abs(values - exact) <= _Z * errors)
        mean = f"{values.mean():.2f} ± {values.std(ddof=1) / np.sqrt(seeds):.2f}"
        rows.append([name, f"{exact:.2f}", mean, f"{covered:.0%}"])
    return of_parts + "\n\n" + markdown(["Trades", "Exact change", "Mean", "Covered"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", nargs="+", choices=cases.BOOKS, default=cases.BOOKS)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--long-run", type=int, default=1_000_000, help="its scenarios")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--parts", action="store_true")
    kind.add_argument("--exact", action="store_true")
    parser.add_argument("--engine", choices=["auto", "integrate", "simulate"], default="integrate")
    given = parser.parse_args()
    if given.exact:
        print(exact_parts(given.seeds, given.engine))
    else:
        print((largest_parts if given.parts else honesty)(given.books, given.seeds, given.long_run, given.engine))
