"""No figure depends on what the states are called, or on where default stands among them.

One set of records and one book are written under each labelling. Every model is built from them, and its figures are
put back in one order. Each scale has a second absorbing state, repayment, which a model must never take for default.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite.cases import close_rows
from tests.support import assert_near, quietly

GRADES, DEFAULT, REPAID = [0, 1, 2], 3, 4
RATES = [[0, 0.15, 0.03, 0.02, 0.06], [0.1, 0, 0.15, 0.05, 0.05], [0.03, 0.15, 0, 0.2, 0.04], [0] * 5, [0] * 5]
GENERATOR = close_rows(np.array(RATES))
YEARS = 6
TIMES = [1.0, 4.0]
TARGETS = np.array([[0.02, 0.07, 0.2], [0.13, 0.25, 0.45]])


class Scale(NamedTuple):
    """`labels` are in the generator's order, and `order` is the one in which a model gets them."""

    labels: tuple
    order: tuple = (0, 1, 2, 3, 4)

    @property
    def states(self):
        return [self.labels[i] for i in self.order]

    @property
    def options(self):
        return {"states": self.states, "default": self.labels[DEFAULT]}

    def of(self, indices):
        return [self.labels[i] for i in indices]

    def grades_in(self, figures):
        """The grades' figures, of those by state along the last axis."""
        return np.asarray(figures)[..., [self.order.index(i) for i in GRADES]]

    def matrix(self, matrix):
        return matrix[np.ix_(self.order, self.order)]


NAMED = Scale(("Good", "Fair", "Poor", "Default", "Prepaid"))
SCALES = {
    "from 0": Scale((0, 1, 2, 3, 4)),
    "from 1": Scale((1, 2, 3, 4, 5)),
    "falling": Scale((4, 3, 2, 1, 0)),
    "falling grades": Scale((2, 1, 0, 3, 4)),
    "other names": Scale(("x", "m", "q", "gone", "done")),
    "default last": NAMED._replace(order=(0, 1, 2, 4, 3)),
    "default first": NAMED._replace(order=(3, 0, 1, 2, 4)),
    # Where default comes first, only a name can tell repayment from a worst grade that had no data.
    "from 0, default first": Scale((1, 2, 3, 0, "Prepaid"), order=(3, 0, 1, 2, 4)),
    "from 0, default among the grades": Scale((0, 2, 3, 1, 4), order=(0, 3, 1, 2, 4)),
}


@functools.cache
def records(*, yearly):
    frame = cf.MarkovChain(GENERATOR).sample_histories([300, 300, 300, 0, 0], horizon=YEARS, rng=0).to_frame()
    frame["rating"] = frame.rating.astype(int)
    if yearly:
        frame = frame.assign(time=np.ceil(frame.time)).drop_duplicates(["obligor", "time"], keep="last")
        dates = [
            (who, 1.0 * t) for who, last in frame.groupby("obligor").time.max().items() for t in range(int(last) + 1)
        ]
        frame = pd.DataFrame(dates, columns=["obligor", "time"]).merge(frame, how="left").ffill()
    return frame.assign(rating=frame.rating.astype(int), size=frame.obligor % 7 / 7)


@functools.cache
def histories(scale, *, yearly=False):
    frame = records(yearly=yearly)
    return cf.Histories(frame.obligor, frame.time, scale.of(frame.rating), covariates=frame[["size"]], **scale.options)


@functools.cache
def counts(scale):
    """Years that differ, as a cycle's do."""
    random = np.random.default_rng(0)
    years = [cf.MarkovChain(GENERATOR * pace).transition_matrix() for pace in (0.5, 1.6, 1, 0.7, 1.3, 0.9)]
    moves = [scale.matrix(random.multinomial([400, 400, 400, 0, 0], year)) for year in years]
    return cf.Transitions(moves, **scale.options)


def pooled(scale):
    return cf.Transitions(counts(scale).counts.sum(axis=0), **scale.options)


def given(scale):
    return cf.MarkovChain(scale.matrix(GENERATOR), **scale.options)


def book(scale):
    terms = {"lgd": 0.5, "maturity": [2, 3, 5], "rate": 0.04, "stage": 2, "columns": {"size": [0.1, 0.5, 0.9]}}
    return cf.Portfolio([300, 200, 100], rating=scale.of(GRADES), **terms)


def downstream(scale, model):
    losses = cf.simulate_losses(book(scale), model, correlation=0.2, scenarios=500, rng=0)
    return [cf.expected_credit_loss(book(scale), model).ecl, losses.losses]


def of_chain(scale, chain):
    assert chain.default == scale.labels[DEFAULT] and list(chain.states) == scale.states
    tested = cf.backtest(chain, counts(scale))
    return [
        scale.grades_in(chain.default_probability(TIMES)),
        chain.default_table(TIMES).loc[scale.of(GRADES)],
        scale.grades_in(tested.p_value),
        tested.log_likelihood,
        *downstream(scale, chain),
    ]


def of_fit(scale, fit):
    figures = of_chain(scale, fit.chain)
    if hasattr(fit, "default_interval"):
        interval = fit.default_interval(TIMES)
        figures += [scale.grades_in(interval.low), scale.grades_in(interval.high)]
    return figures


def batch(scale):
    fits = cf.fit_em_batch(counts(scale).counts)
    return of_chain(scale, cf.MarkovChain(fits.generators[1], **scale.options))


def cycle(scale):
    fit = cf.fit_cycle(counts(scale))
    interval = fit.default_interval()
    return [
        [fit.correlation, fit.migration_correlation],
        fit.factors,
        scale.grades_in([interval.low, interval.high]),
        scale.grades_in(cf.backtest(fit, counts(scale)).p_value),
        *of_chain(scale, fit.cycle.chain([-2, 1], persistence=0.5)),
    ]


def regression(scale, **options):
    data = histories(scale, yearly=not options.get("exact_times"))
    fit = cf.fit_regression(data, "size", **options)
    loans = fit.chains_for(book(scale))
    return [
        fit.log_likelihood,
        loans.default_probability(TIMES, scale.of(GRADES)),
        scale.grades_in(cf.backtest(fit, data).p_value),
        *downstream(scale, loans),
        *of_chain(scale, fit.chain_for({"size": 0.3})),
    ]


def momentum(scale):
    fit = cf.fit_momentum(histories(scale))
    return [fit.log_likelihood, *of_chain(scale, fit.chain), *of_chain(scale, fit.after_downgrade())]


def calibrated(scale, dress):
    return of_chain(
        scale, cf.calibrate(given(scale), TIMES, dress(dict(zip(scale.of(GRADES), TARGETS.T, strict=True))))
    )


def observed_curves(scale):
    rates = histories(scale).default_curves(TIMES)
    return [scale.grades_in(rates.value), *of_chain(scale, cf.calibrate(given(scale), rates))]


def from_frame(scale):
    rising = sorted(scale.labels, key=str)
    frame = pd.DataFrame(GENERATOR, scale.labels, scale.labels).loc[rising, rising]
    return of_chain(scale, cf.MarkovChain(frame, **scale.options))


def cohort(scale):
    obligors = pd.Series([10, 20, 30], scale.of(GRADES)).sort_index()
    return [scale.grades_in(given(scale).sample_transitions(obligors, rng=0).counts[0].sum(axis=1))]


def reordered_steps(scale):
    order = np.argsort(scale.labels)
    other = cf.MarkovChain(2 * GENERATOR[np.ix_(order, order)], states=scale.of(order), default=scale.labels[DEFAULT])
    return of_chain(scale, cf.PiecewiseChain([other, given(scale)], 1, states=scale.states))


MODELS = {
    "MarkovChain": lambda scale: of_chain(scale, given(scale)),
    "a frame": from_frame,
    "a cohort": cohort,
    "a matrix": lambda scale: downstream(scale, pooled(scale)),
    "segments": lambda scale: downstream(scale, cf.BySegment("stage", {2: pooled(scale)})),
    "powers": lambda scale: of_chain(scale, cf.PiecewiseChain([pooled(scale)], 1)),
    "piecewise": lambda scale: of_chain(scale, cf.PiecewiseChain([given(scale), pooled(scale)], 1)),
    "piecewise, with an array": lambda scale: of_chain(
        scale, cf.PiecewiseChain([given(scale).transition_matrix(2), given(scale)], 1)
    ),
    "piecewise, in another order": reordered_steps,
    "EM": lambda scale: of_fit(scale, cf.fit_em(counts(scale))),
    "EM on snapshots": lambda scale: of_fit(scale, cf.fit_em(histories(scale, yearly=True).snapshots())),
    "EM on cohorts": lambda scale: of_chain(scale, cf.fit_em(histories(scale).cohorts()).chain),
    "batch": batch,
    "DA": lambda scale: of_fit(scale, cf.fit_da(pooled(scale))),
    "WA": lambda scale: of_fit(scale, cf.fit_wa(pooled(scale))),
    "QOG": lambda scale: of_fit(scale, cf.fit_qog(pooled(scale))),
    "smooth": lambda scale: of_fit(scale, cf.fit_smooth(pooled(scale))),
    "durations": lambda scale: of_fit(scale, cf.fit_duration(histories(scale))),
    "CreditCycle": lambda scale: of_chain(scale, cf.CreditCycle(given(scale), 0.2).chain([-2, -1])),
    "cycle": cycle,
    "regression": regression,
    "regression in steps": functools.partial(regression, step=1),
    "regression on exact times": functools.partial(regression, exact_times=True),
    "momentum": momentum,
    "calibrated to a mapping": functools.partial(calibrated, dress=dict),
    "calibrated to a frame": functools.partial(calibrated, dress=lambda rates: pd.DataFrame(rates).sort_index(axis=1)),
    "calibrated to observed curves": observed_curves,
}


@functools.cache
def figures(model, scale):
    with quietly():
        return MODELS[model](scale)


@pytest.mark.parametrize("scale", SCALES.values(), ids=SCALES)
@pytest.mark.parametrize("model", MODELS)
def test_no_figure_changes(model, scale):
    for k, (found, expected) in enumerate(zip(figures(model, scale), figures(model, NAMED), strict=True)):
        assert np.isfinite(np.asarray(expected)).all()
        assert_allclose(found, expected, rtol=1e-4, atol=1e-9, err_msg=f"Figure {k}")


@functools.cache
def posterior(scale):
    with quietly():
        return cf.fit_mcmc(pooled(scale), draws=500, burn_in=100, chains=2, rng=0)


@pytest.mark.parametrize("scale", SCALES.values(), ids=SCALES)
def test_no_posterior_changes(scale):
    """States in another order get other random numbers, so those fits agree only within their Monte Carlo error."""
    fit, expected = posterior(scale), posterior(NAMED)
    if scale.order == NAMED.order:
        with quietly():
            for found, wanted in zip(of_fit(scale, fit), of_fit(NAMED, expected), strict=True):
                assert_allclose(found, wanted, rtol=1e-12)
    variance = scale.matrix(expected.standard_errors() ** 2 / expected.effective_sample_size)
    variance = np.nan_to_num(variance + fit.standard_errors() ** 2 / fit.effective_sample_size)
    moves = ~np.eye(len(GENERATOR), dtype=bool)
    assert fit.chain.default == scale.labels[DEFAULT]
    assert_near(fit.generator[moves], scale.matrix(expected.generator)[moves], np.sqrt(variance[moves]))
