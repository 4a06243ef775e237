import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import ctmc_fast as cf
from bench import cycle_coverage
from bench.suite import cases
from ctmc_fast.estimators.cycle.likelihood import CycleLikelihood
from tests.support import COVERAGE_SAMPLES, assert_covers, assert_mean, codes, refuses, warns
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


def test_the_derivatives_with_drivers():
    counts, drivers = from_default_up(small(0)), np.random.default_rng(0).normal(size=(12, 2))
    model, x = (
        CycleLikelihood(counts, counts.sum(axis=0) > 0, drivers),
        np.array([-2.1, -1.1, -1.0, 1.1, 0.1, -0.2, 0.3]),
    )
    pairs = [(model.at(x + step), model.at(x - step)) for step in 1e-5 * np.eye(7)]
    assert_allclose(model.at(x).gradient, [(up.value - down.value) / 2e-5 for up, down in pairs], atol=1e-4)
    assert_allclose(model.at(x).hessian, [(up.gradient - down.gradient) / 2e-5 for up, down in pairs], atol=1e-3)


@pytest.mark.parametrize(("seed", "size"), [(0, 300), (1, 300), (2, 10)])
def test_the_maximum_and_the_bounds_are_scipys(seed, size):
    """With ten obligors a grade, defaults are too few, and all the moves count."""
    data = small(seed, size=size)
    fit, counts = cf.fit_cycle(data), from_default_up(data)
    assert ("factors_from_migration" in codes(fit)) == (size == 10)
    if size > 10:
        assert fit.migration_correlation == pytest.approx(twin.cycle_in_two_stages(counts)[1], rel=2e-3)
        counts = np.stack([counts[..., 0], counts[..., 1:].sum(axis=2)], axis=2)
    value, correlation, pds = twin.cycle_maximum(counts)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-5)
    assert_allclose([fit.correlation, *fit.long_run_pd[:2]], [correlation, *pds], rtol=2e-3)
    bounds, drop = fit.default_interval(), 6 * np.log1p(stats.t.ppf(0.975, 11) ** 2 / 11)
    for end in (bounds.low, bounds.high):
        assert value - twin.cycle_maximum(counts, (0, end[0]))[0] == pytest.approx(drop, abs=1e-3)


def of_defaults(defaults, size):
    """Two grades with no migration, and the same counts from default up."""
    data = cf.Transitions([[[size - first, 0, first], [0, size - second, second]] for first, second in defaults])
    return data, np.stack([defaults, size - np.array(defaults)], axis=2).astype(float)


def test_the_correlations_bounds_hold_when_the_search_ends_at_a_negative_slope():
    data, counts = of_defaults([[4, 1446], [13, 1593], [9, 1333], [9, 1397], [9, 1344]], size=10_000)
    fit = cf.fit_cycle(data)
    assert fit._without_drivers.point.parameters[-1] < 0
    bounds, drop = fit.correlation_interval(), 2.5 * np.log1p(stats.t.ppf(0.975, 4) ** 2 / 4)

    def loss(cuts, correlation):
        return fit.log_likelihood - twin.cycle_likelihood(counts, cuts[:, None], correlation)

    for end in (bounds.low, bounds.high):
        least = optimize.minimize(loss, special.ndtri(fit.long_run_pd[:2]), (end,)).fun
        assert least == pytest.approx(drop, abs=1e-3)


def test_a_pds_bound_holds_when_a_refit_meets_the_correlations_limit():
    data, counts = of_defaults([[0, 43], [8, 244], [0, 0], [0, 1], [0, 40]], size=300)
    fit = cf.fit_cycle(data)
    at_bound, _, _ = twin.cycle_maximum(counts, (0, fit.default_interval().high[0]))
    assert fit.log_likelihood - at_bound == pytest.approx(2.5 * np.log1p(stats.t.ppf(0.975, 4) ** 2 / 4), abs=1e-3)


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
    held = np.array([cycle_coverage.covered(seed) for seed in range(COVERAGE_SAMPLES)])
    assert_covers(held[:, : 1 + len(cases.SP_PDS)])
    assert held[:, -2].mean() < 0.75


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
    ("data", "named"),
    [
        (small(0, periods=2), [4, 2]),
        (cf.Transitions([[[0.9, 0.1]]] * 5), ["obligors="]),
        (cf.Transitions([[[9, 1]]] * 5, horizon=[1, 1, 1, 1, 2]), ["cohorts()"]),
        ([[[9, 0]]] * 5, ["outcome"]),
    ],
)
def test_data_that_cannot_show_a_cycle(data, named):
    with refuses(*named):
        cf.fit_cycle(data)


@pytest.mark.parametrize(
    ("defaults", "size"), [([0, 0, 0, 0, 0, 30], 100), ([0, 1, 0, 0, 9, 0], 20), ([0, 0, 40, 0, 9000], 10**5)]
)
def test_sparse_counts_against_dense_integration(defaults, size):
    counts = np.array([[[count, size - count]] for count in defaults], dtype=float)
    fit = cf.fit_cycle(counts[..., ::-1])
    value, correlation, pds = twin.cycle_maximum(counts, points=80_001)
    assert fit.converged and fit.log_likelihood == pytest.approx(value, abs=1e-5)
    assert_allclose([fit.correlation, fit.long_run_pd[0]], [correlation, pds[0]], rtol=2e-3)


@pytest.mark.parametrize("size", [1e9, 1e12, 1e15])
def test_huge_counts_give_the_limit(size):
    """Each period's rate is then known, and its probit is normal."""
    rates = np.array([0.01, 0.02, 0.012, 0.05, 0.03, 0.3])
    fit = cf.fit_cycle(size * np.column_stack([1 - rates, rates])[:, None])
    probits = special.ndtri(rates)
    assert fit.converged and fit.correlation == pytest.approx(probits.var() / (1 + probits.var()), rel=1e-4)
    assert fit.long_run_pd[0] == pytest.approx(special.ndtr(probits.mean() / np.sqrt(1 + probits.var())), rel=1e-4)


def test_all_or_nothing_is_no_maximum():
    with warns("not_converged"):
        assert not cf.fit_cycle([[[100, 0]], [[0, 100]], [[100, 0]], [[100, 0]]]).converged


def test_each_correlation_is_found():
    found = [cf.fit_cycle(cycle_coverage.driven_years(seed, years=60)[0]) for seed in range(40)]
    assert_mean([(fit.correlation, fit.migration_correlation) for fit in found], np.array([0.12, 0.04]) * 59 / 60)


def test_dispersion_is_noted_on_thin_grades():
    """Each period strikes one quarter of the scale, and no grade expects a default a period."""
    random, pds = np.random.default_rng(0), np.linspace(0.002, 0.006, 24)
    is_struck = np.arange(24) // 6 == random.integers(0, 4, (30, 1))
    defaults = random.binomial(100, 4 * pds * is_struck)
    counts = np.concatenate([(100 - defaults)[..., None] * np.eye(24), defaults[..., None]], axis=2)
    assert "overdispersion" in codes(cf.fit_cycle(counts))


@pytest.mark.slow
def test_the_intervals_with_drivers_cover():
    assert_covers([cycle_coverage.covered_with_drivers(seed) for seed in range(COVERAGE_SAMPLES)])


def test_forecasts_of_a_driver_average_over_what_it_leaves_open(tmp_path):
    data, drivers = cycle_coverage.driven_years(0)
    fit = cf.fit_cycle(data, drivers=drivers)
    assert fit.held_out_gain > 0 and 0.3 < fit.explained < 1
    forecasts = cf.Forecasts({"time": [0, 1], "Growth": [-2, 1], "other": 7})
    mean = fit.driver_table().value.item() * (-2 - drivers["growth"].mean())
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    plain = np.tensordot(weights / weights.sum(), fit.cycle.matrix(mean + np.sqrt(1 - fit.explained) * z), 1)
    fit.save(tmp_path / "fit.json")
    for one in (fit, cf.load(tmp_path / "fit.json")):
        assert_allclose(one.chains(forecasts)["base"].transition_matrix(1), plain, atol=1e-10)
        assert_allclose(one.driver_table(), fit.driver_table())
    assert np.std([one.chains(forecasts)["base"].default_probability(1)[4] for one in fit.sample_cycles(20, rng=0)]) > 0
    with warns("out_of_range", naming=["growth", 12.5]):
        fit.chains(cf.Forecasts({"time": [0], "growth": 12.5}))
    with refuses("growth", "gdp"):
        fit.chains(cf.Forecasts({"time": [0], "gdp": 1}))


def test_drivers_are_matched_by_their_periods():
    data = cf.read_transitions(cases.EXAMPLES / "yearly.csv")
    years, noise = np.array(data.periods), np.random.default_rng(0).normal(size=20)
    growth = cf.fit_cycle(data).factors + 0.3 * noise
    table = pd.DataFrame({"Year": [1900, *years[::-1]], "growth": [99, *growth[::-1]]})
    quarters = cf.Forecasts({"time": np.arange(80) / 4, "growth": np.repeat(growth, 4) + np.tile([1, -1], 40)})
    first, *others = (
        cf.fit_cycle(data, drivers=one) for one in ({"growth": growth}, table, table.set_index("Year"), quarters)
    )
    assert_allclose([one.explained for one in others], first.explained, rtol=1e-9)
    with warns("weak_drivers", naming="noise"):
        assert "weak_drivers" in codes(cf.fit_cycle(data, drivers={"noise": noise}).cycle)
    for drivers, named in [
        (table[:-1], [years[0]]),
        ({"growth": growth[1:]}, [19, 20]),
        ({"a": growth, "b": 2 * growth}, ["'a'", "'b'"]),
        ({"a": np.where(years == years[3], np.nan, growth)}, [years[3], "'a'", "NaN"]),
        ({"a": np.ones(20)}, ["'a'"]),
    ]:
        with refuses(*named):
            cf.fit_cycle(data, drivers=drivers)
