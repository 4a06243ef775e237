import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import ctmc_fast as cf
from bench import cycle_coverage
from bench.suite import cases
from ctmc_fast.estimators.cycle.likelihood import CycleLikelihood
from tests.support import assert_near
from tests.twins import provisions as twin


def small(seed, correlation=0.08, size=300, periods=12):
    random = np.random.default_rng(seed)
    cycle = cf.CreditCycle([[0.88, 0.1, 0.02], [0.15, 0.7, 0.15]], correlation)
    return cf.Transitions(random.multinomial([size, size, 0], cycle.matrix(random.standard_normal(periods))))


def from_default_up(data):
    return data.counts[:, :-1, ::-1]


def test_the_gradient_and_the_hessian_are_those_of_the_plain_likelihood():
    counts = from_default_up(small(0))
    model, x = CycleLikelihood(counts, counts.sum(axis=0) > 0), np.array([-2.1, -1.1, -1.0, 1.1, 0.4])

    def plain(x):
        return twin.cycle_likelihood(counts, x[:-1].reshape(2, 2), x[-1] ** 2 / (1 + x[-1] ** 2))

    point, steps = model.at(x), 1e-5 * np.eye(5)
    assert point.value == pytest.approx(plain(x), abs=1e-8)
    assert_allclose(point.gradient, [(plain(x + step) - plain(x - step)) / 2e-5 for step in steps], atol=1e-5)
    bends = [(model.at(x + step).gradient - model.at(x - step).gradient) / 2e-5 for step in steps]
    assert_allclose(point.hessian, bends, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_maximum_and_the_bounds_are_scipys(seed):
    data = small(seed)
    fit = cf.fit_cycle(data)
    value, correlation, pds = twin.cycle_maximum(from_default_up(data))
    assert fit.log_likelihood == pytest.approx(value, abs=1e-5)
    assert_allclose([fit.correlation, *fit.long_run_pd[:2]], [correlation, *pds], rtol=2e-3)
    bounds, drop = fit.default_interval(), 6 * np.log1p(stats.t.ppf(0.975, 11) ** 2 / 11)
    for end in (bounds.low, bounds.high):
        assert value - twin.cycle_maximum(from_default_up(data), (0, end[0]))[0] == pytest.approx(drop, abs=1e-3)


def test_millions_of_obligors_show_each_factor():
    z = np.random.default_rng(0).standard_normal(10)
    z = (z - z.mean()) / z.std()
    cycle = cf.CreditCycle([[0.88, 0.1, 0.02], [0.15, 0.7, 0.15]], 0.15)
    fit = cf.fit_cycle(np.round(1e8 * cycle.matrix(z)[:, :2]))
    assert fit.converged and fit.correlation == pytest.approx(0.15, rel=1e-3)
    assert_allclose(fit.factors, z, atol=2e-3)


def test_periods_that_are_all_alike_give_a_correlation_of_zero():
    fit = cf.fit_cycle([[[980, 20]]] * 10)
    bounds = fit.correlation_interval()
    assert fit.correlation == bounds.low == 0 < bounds.high < 0.05 and not fit.factors.any()
    assert fit.long_run_pd[0] == pytest.approx(0.02)


def test_a_grade_with_no_default_has_an_upper_bound():
    fit = cf.fit_cycle([[[100, 0, 0], [0, 980, 20]]] * 10)
    bounds, drop = fit.default_interval(), 5 * np.log1p(stats.t.ppf(0.975, 9) ** 2 / 9)
    assert fit.long_run_pd[0] == bounds.low[0] == 0
    assert bounds.high[0] == pytest.approx(-np.expm1(-drop / 1000), rel=1e-3)


@pytest.mark.slow
def test_the_intervals_cover_where_pooled_ones_do_not():
    samples = 60
    shares = np.mean([cycle_coverage.covered(seed) for seed in range(samples)], axis=0)
    assert_near(shares[[0, 3, 4, 5]], 0.95, np.sqrt(0.95 * 0.05 / samples))
    assert shares[-2] < 0.75


def test_sampled_cycles_spread_as_the_interval_does():
    fit = cf.fit_cycle(cases.default_years(0))
    cuts = special.ndtri([cycle.long_run[3, -1] for cycle in fit.sample_cycles(2000, rng=0)])
    bounds = fit.default_interval()
    width = np.diff(special.ndtri([bounds.low[3], bounds.high[3]]))
    assert np.diff(np.quantile(cuts, [0.025, 0.975])) == pytest.approx(width, rel=0.15)


def test_cohorts_of_histories_name_their_periods():
    fit = cf.fit_cycle(cf.read_histories(cases.EXAMPLES / "histories.csv").cohorts())
    assert len(fit.factors) == 5 and all(len(day) == len("2020-12-31") for day in fit.to_frame().index)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (small(0, periods=2), "at least 4 periods"),
        (cf.Transitions([[[0.9, 0.1]]] * 5), "sample size"),
        (cf.Transitions([[[9, 1]]] * 5, horizon=[1, 1, 1, 1, 2]), "one length"),
        ([[[9, 0]]] * 5, "only one outcome"),
    ],
)
def test_data_that_cannot_show_a_cycle(data, cause):
    with pytest.raises(cf.InputError, match=cause):
        cf.fit_cycle(data)
