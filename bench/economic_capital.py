"""The speed of valuing bonds, of steps, and of scenarios in and out: ``python -m bench.economic_capital``."""

import functools
import math
import warnings

import numba
import numpy as np
from scipy import linalg, special
from threadpoolctl import threadpool_limits

import ctmc_fast as cf
from ctmc_fast.kernels.portfolio.bonds import ZeroCurves
from ctmc_fast.risk.model.cash_flows import CashFlows

from .limits import best
from .suite import bank_book, cases
from .tables import duration, markdown

_YEARS = 5
_CHUNK = 1 << 18  # Numbers at a time, so that the arrays stay in cache.
_MOST_ERRORS = 5  # Between two sides' mean losses.


def _yearly_cuts():
    """By grade, from the best end down."""
    totals = np.cumsum(linalg.expm(bank_book.generator()), axis=1)
    return special.ndtri(np.column_stack([np.zeros(len(totals)), totals[:, :-1].clip(0, 1), np.ones(len(totals))]))


def _grades(book):
    return np.array([bank_book.STATES.index(rating) for rating in book["rating"].tolist()])


def _check_means(theirs, ours):
    error = math.hypot(theirs.std() / math.sqrt(len(theirs)), ours.std() / math.sqrt(len(ours)))
    assert abs(theirs.mean() - ours.mean()) < _MOST_ERRORS * error, (theirs.mean(), ours.mean())


@numba.njit
def _stepping_loop(first_grade, cuts, at_stake, factor_of, loadings, own, factors, scenarios, random):
    losses, default = np.zeros(scenarios), len(cuts) - 1
    for s in range(scenarios):
        grade = first_grade.copy()
        for _ in range(_YEARS):
            drawn = random.standard_normal(factors)
            for i in range(len(grade)):
                start = end = grade[i]
                if start == default:
                    continue
                z = own[i] * random.standard_normal()
                for k in range(factor_of.shape[1]):
                    z += loadings[i, k] * drawn[factor_of[i, k]]
                while z < cuts[start, end]:
                    end -= 1
                while z >= cuts[start, end + 1]:
                    end += 1
                grade[i] = end
                if end == default:
                    losses[s] += at_stake[i]
    return losses


def stepping(their_scenarios=500, our_scenarios=10_000):
    book = bank_book.positions(10_000)
    table = book["loadings"]
    factor_of = np.nonzero(table)[1].reshape(len(table), -1).copy()
    loadings = np.take_along_axis(table, factor_of, axis=1)
    own = np.sqrt(1 - np.square(loadings).sum(axis=1))
    tables = _grades(book), _yearly_cuts(), book["exposure"] * book["lgd"], factor_of, loadings, own, table.shape[1]
    theirs = functools.partial(_stepping_loop, *tables, their_scenarios, np.random.default_rng(0))
    terms = {"horizon": _YEARS, "step": 1, "scenarios": our_scenarios, "rng": 0, "workers": 1}
    ours = functools.partial(cf.simulate_losses, cf.Portfolio(**book), cases.bank_chain(), **terms)
    _check_means(theirs(), ours().losses)
    return best(theirs) * our_scenarios / their_scenarios, best(ours)


def _numpy_values(bonds, rates):
    """After a year. The flows of a chunk of bonds are laid end to end, so that none is padded."""
    left = np.maximum(bonds.maturity - 1, 0)
    counts = 1 + np.floor(2 * left).astype(int)
    values, step = np.empty((len(left), len(rates))), _CHUNK // (len(rates) * round(counts.mean()))
    for start in range(0, len(left), step):
        part = slice(start, start + step)
        firsts = np.cumsum(counts[part]) - counts[part]
        before_last = np.arange(counts[part].sum()) - np.repeat(firsts, counts[part])
        times = np.repeat(left[part], counts[part]) - before_last / 2
        amounts = np.repeat(bonds.rate[part] / 2, counts[part]) + (before_last == 0)
        growth = np.log1p([np.interp(times, bank_book.TENORS, curve) for curve in rates])
        values[part] = np.add.reduceat(amounts * np.exp(-times * growth), firsts, axis=1).T
    return values


def valuing(count=100_000):
    bonds, rates = cf.Portfolio(**bank_book.bonds(count)), bank_book.curves().to_numpy()
    flat_beyond = np.pad(rates.T, ((1, 1), (0, 0)), mode="edge")
    curves = ZeroCurves(np.r_[-1.0, bank_book.TENORS, 200.0], np.pad(flat_beyond, ((0, 0), (0, 3))))

    def ours():
        flows = CashFlows(bonds, np.arange(count), np.zeros(count, int), curves, workers=1)
        return flows.values(np.ones(count), len(rates))

    theirs = functools.partial(_numpy_values, bonds, rates)
    np.testing.assert_allclose(ours(), theirs(), rtol=1e-10)
    return best(theirs), best(ours)


def giving(scenarios=100_000):
    model = cf.Portfolio(**bank_book.positions(10_000)), cases.bank_chain()
    factors = np.random.default_rng(0).standard_normal((model[0].loadings.shape[1], scenarios))
    drawn = functools.partial(cf.simulate_losses, *model, scenarios=scenarios, rng=0, workers=1)
    given = functools.partial(drawn, given=dict(enumerate(factors)))
    _check_means(drawn().losses, given().losses)
    return best(drawn), best(given)


def _numpy_scenario_losses(book, scenarios, random):
    """In chunks, with indices in single precision, and looking up the end only of those that move."""
    grade, cuts = _grades(book), _yearly_cuts().astype(np.float32)
    curve = np.array(list(bank_book.YIELDS.values()))
    by_spread = -np.expm1((curve[grade, None] - curve) * book["duration"][:, None])
    by_end = book["exposure"][:, None] * np.column_stack([by_spread, book["lgd"]])
    loadings = book["loadings"].T.astype(np.float32)
    own = np.sqrt(1 - np.square(loadings).sum(axis=0))
    low, high = cuts[grade, grade], cuts[grade, grade + 1]
    losses, step = np.zeros((scenarios, len(grade))), _CHUNK // len(grade)
    for start in range(0, scenarios, step):
        part = losses[start : start + step]
        index = random.standard_normal(part.shape, np.float32) * own
        index += random.standard_normal((len(part), len(loadings)), np.float32) @ loadings
        scenario, name = np.nonzero((index < low) | (index >= high))
        part[scenario, name] = by_end[name, np.sum(cuts[grade[name], 1:-1] <= index[scenario, name, None], axis=1)]
    return losses


def listing_losses(scenarios=20_000):
    """Our time includes the run itself."""
    book = bank_book.positions(500)
    model = cf.Portfolio(**book), cases.bank_chain()
    terms = {"mode": "migration", "yields": bank_book.YIELDS, "scenarios": scenarios, "rng": 0, "workers": 1}
    theirs = functools.partial(_numpy_scenario_losses, book, scenarios, np.random.default_rng(0))

    def ours():
        return cf.simulate_losses(*model, **terms).scenario_losses()

    _check_means(theirs().sum(axis=1), ours().sum(axis=1))
    return best(theirs), best(ours)


_ROWS = (
    ("Five yearly steps of the bank book, in 10,000 scenarios", "A plain Numba loop", stepping, 4),
    ("Valuing 100,000 bonds in 21 grades", "Vectorised NumPy", valuing, 5),
    ("100,000 scenarios of the bank book, with all its factors given", "The same run with drawn ones", giving, 0.8),
    ("The losses of 20,000 scenarios by 500 names", "NumPy", listing_losses, 3),
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", cf.ResultWarning)
    rows = []
    with threadpool_limits(1):
        for work, against, measure, least in _ROWS:
            their_time, our_time = measure()
            ratio = f"{their_time / our_time:.2g}×"
            rows.append([work, against, duration(their_time), duration(our_time), ratio, f"{least}×"])
    print(markdown(["Work", "Against", "Their time", "Our time", "Faster by", "Aim, at least"], rows))
