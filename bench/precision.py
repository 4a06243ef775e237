"""Whether the reported errors are honest: ``python -m bench.precision [--parts]``.

On each book, the charges' spread over seeds is set against their reported errors, and their mean against a long run of
independent scenarios, with no convolution, no strata and no stopping rule. With ``--parts``, it counts how often the
95% intervals of the ten largest contributions hold their mean over all seeds, and those of trades their exact change.
"""

import argparse
import warnings

import numpy as np
from scipy import stats

import ctmc_fast as cf

from .suite import cases
from .tables import markdown

CHARGES = {"irc": "IRC", "irc_es": "IRC-ES", "idr": "IDR"}
_PRECISION = 0.005
_LARGEST = 10
_Z = 1.96


def _charges(model, **terms):
    with warnings.catch_warnings(action="ignore", category=cf.ResultWarning):
        return cf.risk_charges(**model, **terms)


def figures(model, **terms):
    """``(charges, 2)``: the value and standard error of each that the book has. IDR is last."""
    charges = _charges(model, **terms)
    return np.array(
        [(one.value, one.standard_error) for name in CHARGES if (one := getattr(charges, name)) is not None]
    )


def over_seeds(model, *, precision, seeds, long_run):
    """For each charge: its spread over its reported error, its relative bias, and that bias's standard error."""
    values, errors = np.array([figures(model, precision=precision, rng=seed) for seed in range(seeds)]).T
    truth, truth_error = figures(model, scenarios=long_run, rng=seeds).T
    spread = values.std(axis=1, ddof=1)
    noise = np.hypot(spread / np.sqrt(seeds), truth_error)
    return spread / np.sqrt(np.mean(errors**2, axis=1)), values.mean(axis=1) / truth - 1, noise / truth


def honesty(books, seeds, long_run):
    rows = []
    for book in books:
        found = over_seeds(cases.model_of(book), precision=_PRECISION, seeds=seeds, long_run=long_run)
        for title, ratio, bias, noise in zip(list(CHARGES.values())[-len(found[0]) :], *found, strict=True):
            rows.append([book, title, f"{ratio:.2f}", f"{bias:+.2%} ± {noise:.2%}"])
    return markdown(["Book", "Charge", "Spread over reported error", "Bias"], rows)


def coverage_of_contributions(model, *, precision, seeds):
    """``(measures, parts)``, for ES 97.5% and VaR 99.9% of the migration losses if there are any."""
    found = []
    for seed in range(seeds):
        charges = _charges(model, precision=precision, rng=seed)
        losses = charges.migration_losses or charges.default_losses
        with warnings.catch_warnings(action="ignore", category=cf.PrecisionWarning):
            parts = losses.contributions(0.975), losses.contributions(0.999, measure="var")
        found.append([(one.value, one.standard_error) for one in parts])
    covered = []
    for values, errors in np.transpose(found, (1, 2, 0, 3)):
        largest = np.argsort(-np.abs(values.mean(axis=0)))[:_LARGEST]
        covered.append(np.mean(np.abs(values - values.mean(axis=0))[:, largest] <= _Z * errors[:, largest], axis=0))
    return np.array(covered)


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
        for measure, level in (("var", 0.999), ("es", 0.975))
    }


def parts(books, seeds):
    rows = []
    for book in books:
        covered = coverage_of_contributions(cases.model_of(book), precision=_PRECISION, seeds=seeds)
        rows.append([book, *(f"{row.mean():.0%}, from {row.min():.0%}" for row in covered)])
    of_parts = markdown(["Book", "Contributions to ES", "To VaR"], rows)

    book, trades = trade_cases()
    runs = [cf.simulate_losses(book, precision=_PRECISION, rng=seed) for seed in range(seeds)]
    rows = []
    for name, (one, measure, level, exact) in trades.items():
        changes = [run.incremental(one, level, measure=measure) for run in runs]
        values, errors = np.array([(change.value, change.standard_error) for change in changes]).T
        slack = 1.0 if measure == "var" else 0.0  # The exact VaRs are whole numbers.
        covered = np.mean(np.abs(values - exact) <= _Z * errors + slack)
        mean = f"{values.mean():.2f} ± {values.std(ddof=1) / np.sqrt(seeds):.2f}"
        rows.append([name, f"{exact:.2f}", mean, f"{covered:.0%}"])
    return of_parts + "\n\n" + markdown(["Trades", "Exact change", "Mean", "Covered"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", nargs="*", choices=cases.BOOKS, default=cases.BOOKS)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--long-run", type=int, default=1_000_000, help="its scenarios")
    parser.add_argument("--parts", action="store_true")
    given = parser.parse_args()
    print(parts(given.books, given.seeds) if given.parts else honesty(given.books, given.seeds, given.long_run))
