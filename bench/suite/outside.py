"""Cases whose answers come from outside this library."""

import warnings
from typing import NamedTuple

import numpy as np

import ctmc_fast as cf

from .cases import STATES

# Glasserman and Li, Management Science 51(11), 2005, table 1. Their chances are rounded, and have noise of their own.
GLASSERMAN_LI = {10_000: 0.0114, 14_000: 0.0065, 18_000: 0.0037, 22_000: 0.0021, 30_000: 0.0006, 40_000: 0.0001}

# By degrees of freedom: the PD, and by quadrature the chance that over a quarter of 250 names default.
_T_COPULA = {4: (0.026723539, 8.1249e-3), 12: (0.0094491385, 1.0701e-5), 20: (0.0067157618, 4.3818e-8)}
# The tails that their runs aim at. At those chances themselves, VaR would lie exactly between two whole numbers.
_T_TAILS = {4: 8.5e-3, 12: 1e-5, 20: 5e-8}
_T_NAMES, _T_CORRELATION = 250, 0.0625 / 8.5

# The CreditMetrics technical document, 1997: two issuers' rows in percent, and a BBB bond's value in each end state.
_ROWS = {
    "A": [0.09, 2.27, 91.05, 5.52, 0.74, 0.26, 0.01, 0.06],
    "BBB": [0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18],
}
_BOND_VALUES = [109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64, 51.13]


class OutsideFigure(NamedTuple):
    name: str
    theirs: float
    rounding: float  # Half of their last digit.
    ours: cf.Figure
    engine: str


def _losses(book, chain=None, **terms):
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        return cf.simulate_losses(book, chain, **{"precision": 0.0025, "rng": 0, "workers": 1} | terms)


def glasserman_li_book():
    """1,000 names, each of which loads on the market, on one of ten industries and on one of ten regions."""
    k = np.arange(1000)
    loadings = np.zeros((len(k), 21))
    loadings[:, 0] = 0.8
    loadings[k, 1 + k // 100] = loadings[k, 11 + k % 100 // 10] = 0.4
    pds = 0.01 * (1 + np.sin(16 * np.pi * (k + 1) / len(k)))
    return cf.Portfolio(np.linspace(1, 100, len(k)), pd=pds, loadings=loadings)


def glasserman_li(**terms):
    run = _losses(glasserman_li_book(), levels=[1 - chance for chance in GLASSERMAN_LI.values()], **terms)
    return [
        OutsideFigure(f"Chance of losing over {loss:,}", chance, 5e-5, run.tail_probability(loss), run.engine)
        for loss, chance in GLASSERMAN_LI.items()
    ]


def t_copula(**terms):
    figures = []
    for degrees, (pd, chance) in _T_COPULA.items():
        model = {"correlation": _T_CORRELATION, "copula": "t", "degrees_of_freedom": degrees}
        run = _losses(cf.Portfolio(np.ones(_T_NAMES), pd=pd), **model, levels=1 - _T_TAILS[degrees], **terms)
        name, rounding = f"Chance with {degrees} degrees of freedom", 5e-5 * 10 ** np.floor(np.log10(chance))
        figures.append(OutsideFigure(name, chance, rounding, run.tail_probability(_T_NAMES / 4), run.engine))
    return figures


def creditmetrics(**terms):
    rows = [_ROWS.get(state, stays) for state, stays in zip(STATES, 100 * np.eye(len(STATES)), strict=True)]
    matrix = cf.Transitions(np.array(rows) / 100, states=STATES)
    terms |= {"mode": "migration", "correlation": 0.3}
    bond = _losses(cf.Portfolio([100], rating="BBB", values=[_BOND_VALUES]), matrix, **terms)
    loss = bond.expected_loss()
    value = cf.Figure(_BOND_VALUES[STATES.index("BBB")] - loss.value, loss.standard_error)
    unless_moved = [[float(state == rating) for state in STATES] for rating in _ROWS]
    moves = _losses(cf.Portfolio([1, 1], rating=list(_ROWS), values=unless_moved), matrix, **terms)
    no_move = moves.mean_of(lambda count: 1.0 * (count < 0.5))
    return [
        OutsideFigure("A BBB bond's mean value", 107.09, 0.005, value, bond.engine),
        OutsideFigure("Its standard deviation", 2.99, 0.005, bond.standard_deviation(), bond.engine),
        OutsideFigure("Chance that two issuers keep their ratings", 0.7969, 5e-5, no_move, moves.engine),
    ]


CASES = {"Glasserman and Li": glasserman_li, "A t copula": t_copula, "CreditMetrics": creditmetrics}


class OutsideCases:
    params, param_names = [list(CASES)], ["case"]

    def setup(self, case):
        CASES[case](precision=0.1)

    def time_figures(self, case):
        CASES[case]()

    def track_largest_gap(self, case):
        """Beyond their rounding, as a share of their figure."""
        return max(max(abs(one.ours.value - one.theirs) - one.rounding, 0.0) / one.theirs for one in CASES[case]())
