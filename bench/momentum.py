"""Rating momentum: ``python -m bench.momentum speed``, ``… coverage [SAMPLES]`` or ``… held-out RECORDS END``.

The baseline is the same log-posterior with its likelihood in vectorised NumPy, under SciPy's L-BFGS with exact
gradients. Like `fit_momentum`, it finds two maxima: with momentum, and without it for the test. It is handed its prior
and its spells for nothing, while our time includes them. The table also shows its time for the first maximum alone.
"""

import functools
import sys
import timeit
import warnings

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special
from threadpoolctl import threadpool_limits

import ctmc_fast as cf
from ctmc_fast.estimators.momentum.likelihood import DatedLikelihood
from ctmc_fast.estimators.momentum.posterior import TILTS, Posterior
from ctmc_fast.kernels.estimation.momentum import Statistics
from tests.twins import momentum as twin

from .tables import duration, markdown

_TRUTH = np.array([0.2, 4.0, 10.0, 0.8])  # About what S&P's US issuers show.
_NO_MOMENTUM = np.array([1.0, 1.0, 1.0, 0.8])
_NOTCHES, _OBLIGORS, _YEARS, _WITHDRAWALS = 21, 6000, 18, 0.03
_AIMS = {"ratio": 10, "growth": 11}
_FOLDS, _ROUNDS = 5, 7
_KINDS = {
    "Dated changes": ({}, {"end": _YEARS}),
    "Yearly snapshots": ({"gaps": np.ones}, {"snapshots": True}),
}


def _sample(kind, truth, seed, *, grades=_NOTCHES, obligors=_OBLIGORS):
    generator = twin.doubled(twin.banded_rates(grades), truth[:3], truth[3])
    random = np.random.default_rng(seed)
    return twin.histories(generator, obligors, _YEARS, random, withdrawal=_WITHDRAWALS, **_KINDS[kind][0])


class _DatedInNumpy(DatedLikelihood):
    def __init__(self, spells, kinds):
        super().__init__(spells, kinds)
        self.cells = np.divmod(np.repeat(np.arange(kinds.size), np.diff(self.stays.starts)), len(kinds))

    def __call__(self, momentum):
        h = len(momentum.rates)
        (i, j), t = self.cells, self.stays.years
        calm_exit, excited_exit = momentum.by_copy.sum(axis=2)
        x = (excited_exit + momentum.relaxation - calm_exit)[i] * t
        lasted = momentum.ratios[momentum.kinds][i, j] * np.exp(-x)
        total = lasted + momentum.relaxation * t * special.exprel(-x)
        excited = lasted / total
        excited_years = t * (excited + (1 - excited) * (1 / x - 1 / np.expm1(x)))
        jumps = np.array([np.bincount(i * h + j, weights, h * h) for weights in (1 - excited, excited)])
        jumps = jumps.reshape(2, h, h)
        fades = np.diag(jumps[0].sum(axis=1))
        jumps = jumps * ~np.eye(h, dtype=bool) + [self.calm_jumps, fades]
        years = np.array([self.calm_years + np.bincount(i, t - excited_years, h), np.bincount(i, excited_years, h)])
        value = (
            np.log(total).sum() + self.seen_counts @ np.log(momentum.rates[self.seen]) - calm_exit @ years.sum(axis=0)
        )
        return value, Statistics(jumps, years)


class _YearlyInNumpy:
    """A forward and a backward pass over all obligors at once, a year at a time."""

    def __init__(self, spells, kinds):
        h = len(kinds)
        run = np.cumsum(~spells.follows) - 1
        longest_first = np.argsort(np.argsort(-np.bincount(run), kind="stable"))[run]
        year = np.arange(len(run)) - np.flatnonzero(~spells.follows)[run]
        cells = (spells.origin * h + spells.destination)[np.lexsort((longest_first, year))]
        self.cells = np.split(cells, np.cumsum(np.bincount(year))[:-1])

    def __call__(self, momentum):
        h = len(momentum.rates)
        generator = momentum.doubled()
        chances = linalg.expm(generator).reshape(2, h, 2, h).transpose(0, 2, 1, 3).reshape(2, 2, h * h)
        value, passed = 0.0, []
        past = np.array([np.ones(len(self.cells[0])), np.zeros(len(self.cells[0]))])
        for cells in self.cells:
            step, before = chances[:, :, cells], past[:, : len(cells)]
            past = before[0] * step[0] + before[1] * step[1]
            total = past[0] + past[1]
            past /= total
            value += np.log(total).sum()
            passed.append((cells, step, before / total, total))
        future = np.ones((2, len(self.cells[0])))
        slopes = np.zeros((2, 2, h * h))
        for cells, step, before, total in reversed(passed):
            after = future[:, : len(cells)]
            for a, b in np.ndindex(2, 2):
                slopes[a, b] += np.bincount(cells, before[a] * after[b], h * h)
            future[:, : len(cells)] = (step[:, 0] * after[0] + step[:, 1] * after[1]) / total
        slopes = slopes.reshape(2, 2, h, h).transpose(0, 2, 1, 3).reshape(2 * h, 2 * h)
        gradient = linalg.expm_frechet(generator.T, slopes, compute_expm=False)
        jumps = generator * gradient * ~np.eye(2 * h, dtype=bool)
        return value, Statistics(jumps.reshape(2, h, 2, h).sum(axis=2), gradient.diagonal().reshape(2, h))


def _in_numpy(basis, *, momentum=True):
    """From the prior's centre and no momentum, to SciPy's default tolerance."""
    kinds = basis.momentum.kinds
    likelihood = (_YearlyInNumpy if basis.spells.snapshots else _DatedInNumpy)(basis.spells, kinds)
    posterior = Posterior(likelihood, kinds, basis.prior)
    start = np.concatenate([np.log(basis.prior.centres[posterior.moves]), np.zeros(TILTS + len(_TRUTH))])

    def loss(parameters):
        point = posterior.evaluate(parameters)
        point.gradient[-len(_TRUTH) :] *= momentum
        return -point.value, -point.gradient

    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B")


def _best_in_turn(works, rounds):
    """Each one's least time. They take turns, so that a machine whose speed drifts slows them all."""
    return np.min([[timeit.timeit(work, number=1) for work in works] for _ in range(rounds)], axis=0)


def speed():
    rows = []
    for kind, (_, options) in _KINDS.items():
        records, many = _sample(kind, _TRUTH, 0), _sample(kind, _TRUTH, 0, obligors=10 * _OBLIGORS)
        fit = cf.fit_momentum(records, **options)
        twins = [functools.partial(_in_numpy, fit._basis, momentum=momentum) for momentum in (True, False)]
        peak, markov = (search() for search in twins)
        np.testing.assert_allclose(np.exp(peak.x[-len(_TRUTH) :]), fit.to_frame()["value"], rtol=0.1)
        np.testing.assert_allclose(2 * (markov.fun - peak.fun), fit.likelihood_ratio, rtol=0.01)
        fits = [functools.partial(cf.fit_momentum, data, **options) for data in (records, many)]
        first, second, ours, larger, intervals = _best_in_turn([*twins, *fits, fit.intervals], _ROUNDS)
        ratios = [f"{ratio:.1f}×" for ratio in ((first + second) / ours, first / ours, larger / ours)]
        rows.append([kind, f"{len(records):,}", duration(first + second), duration(ours), *ratios, duration(intervals)])
    ratios = ["Faster by", "Than its first maximum alone", "Ten times the records"]
    print(markdown(["Data", "Records", "NumPy", "Ours", *ratios, "Intervals"], rows))
    print(f"The aims are at least {_AIMS['ratio']}× and at most {_AIMS['growth']}×.")


def coverage(samples=200):
    rows = []
    for size in ({}, {"obligors": 1000}, {"grades": 7, "obligors": 1000}):
        for kind, (_, options) in _KINDS.items():
            covered, rejected = [], []
            for seed in range(int(samples)):
                bounds = cf.fit_momentum(_sample(kind, _TRUTH, seed, **size), **options).intervals()
                covered.append((bounds["low"] <= _TRUTH) & (_TRUTH <= bounds["high"]))
                rejected.append(cf.fit_momentum(_sample(kind, _NO_MOMENTUM, seed, **size), **options).p_value < 0.05)
            shares = [f"{share:.1%}" for share in (*np.mean(covered, axis=0), np.mean(rejected))]
            rows.append([kind, size.get("grades", _NOTCHES), f"{size.get('obligors', _OBLIGORS):,}", *shares])
    columns = ["Data", "Grades", "Obligors", "Upgrade", "Downgrade", "Default", "Relaxation", "Rejected with none"]
    print(markdown(columns, rows))


def held_out(path, end):
    """For a file with the columns id, country, years and rating. The countries are dealt into folds."""
    table = pd.read_csv(path)
    states = cf.Histories(table["id"], table["years"], table["rating"]).states
    fold = pd.factorize(table["country"], sort=True)[0] % _FOLDS
    gain = 0.0
    for k in range(_FOLDS):
        train, test = (
            cf.Histories(part["id"], part["years"], part["rating"], states=states)
            for part in (table[fold != k], table[fold == k])
        )
        fit = cf.fit_momentum(train, end=float(end))
        gain += fit.score(test, end=float(end)) - fit.score(test, end=float(end), momentum=False)
    print(f"Held-out log-likelihood gains {gain:.1f} over a Markov chain with the same priors.")


if __name__ == "__main__":
    task, *arguments = sys.argv[1:]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=cf.ResultWarning):
        {"speed": speed, "coverage": coverage, "held-out": held_out}[task](*arguments)
