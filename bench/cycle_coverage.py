"""How often the cycle's intervals, and pooled ones, hold the truth: ``python -m bench.cycle_coverage [SAMPLES]``."""

import functools
import sys
import warnings

import numpy as np

import ctmc_fast as cf

from .suite import cases
from .tables import markdown

_CORRELATION, _MIGRATION_CORRELATION = 0.12, 0.04
_GROWTH, _ITS_DEVIATION, _ITS_SHARE = 2.0, 2.0, 0.8  # The last is its correlation with z.
_SIZES = np.array([100, 700, 1200, 1100, 650, 1000, 450, 0])


@functools.cache
def _true_cycle():
    return cf.CreditCycle(cases.paper_chain("unstable"), _CORRELATION, migration_correlation=_MIGRATION_CORRELATION)


def driven_years(seed, years=20):
    """Yearly matrices from a cycle with two correlations, and the growth that drove it."""
    random = np.random.default_rng(seed)
    driver, rest = random.standard_normal((2, years))
    matrices = _true_cycle().matrix(_ITS_SHARE * driver + np.sqrt(1 - _ITS_SHARE**2) * rest)
    data = cf.Transitions(random.multinomial(_SIZES, matrices), states=cases.STATES)
    return data, {"growth": _GROWTH + _ITS_DEVIATION * driver}


def covered_with_drivers(seed):
    """The effect of growth, the correlation, and the PD of B."""
    data, drivers = driven_years(seed)
    with warnings.catch_warnings(action="ignore", category=cf.FitWarning):
        fit = cf.fit_cycle(data, drivers=drivers)
    effect, spread, pds = fit.driver_table().iloc[0], fit.correlation_interval(), fit.default_interval()
    b = cases.STATES.index("B")
    truth = np.array([_ITS_SHARE / _ITS_DEVIATION, _CORRELATION, _true_cycle().long_run[b, -1]])
    return ([effect.low, spread.low, pds.low[b]] <= truth) & (truth <= [effect.high, spread.high, pds.high[b]])


def covered(seed):
    """By the cycle's intervals for the correlation and each PD, and then by EM's for each PD."""
    data = cases.default_years(seed)
    fit = cf.fit_cycle(data)
    truth = np.append(cases.SP_CORRELATION, cases.SP_PDS)
    spread, pds = fit.correlation_interval(), fit.default_interval()
    with warnings.catch_warnings(action="ignore", category=cf.ResultWarning):  # It says that they are too narrow.
        pooled = cf.fit_em(data).default_interval(1.0)
    low = np.concatenate([[spread.low], pds.low[:-1], pooled.low[:-1]])
    high = np.concatenate([[spread.high], pds.high[:-1], pooled.high[:-1]])
    truth = np.append(truth, cases.SP_PDS)
    return (low <= truth) & (truth <= high)


if __name__ == "__main__":
    seeds = range(int(*sys.argv[1:] or [500]))
    shares = [f"{share:.1%}" for share in np.mean([covered(seed) for seed in seeds], axis=0)]
    grades = len(cases.SP_PDS)
    rows = [["`fit_cycle`", *shares[: 1 + grades]], ["`fit_em`, pooled", "", *shares[1 + grades :]]]
    print(markdown(["95% interval", "Correlation", *cases.SP_GRADES], rows))
    shares = [f"{share:.1%}" for share in np.mean([covered_with_drivers(seed) for seed in seeds], axis=0)]
    print(markdown(["With a driver and two correlations", "Its effect", "Correlation", "B"], [["Covered", *shares]]))
