import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.linalg import expm

import ctmc_fast as cf
from bench import coverage
from bench.suite import cases
from ctmc_fast.base import machine
from ctmc_fast.data.solver import solve
from ctmc_fast.estimators.uncertainty import profile
from tests.notched import notched_data, refitting_threads
from tests.support import (
    COVERAGE_SAMPLES,
    assert_covers,
    assert_near,
    noted,
    posix,
    quietly,
    random_generator,
    reference,
    refuses,
    warns,
)
from tests.test_backend import on_a_terminal
from tests.twins import likelihood as twin

Z = stats.norm.ppf(0.975)


@pytest.fixture
def notched_fit():
    with quietly():
        return cf.fit_em(notched_data())


@pytest.mark.parametrize(("h", "t"), [(2, 1), (4, 3), (6, 0.25), (9, 1)])
def test_the_hessian_matches_the_papers_formula(h, t):
    data = cf.MarkovChain(random_generator(h, h, 0.3)).sample_transitions(2000, horizon=t, rng=0)
    fit = cf.fit_em(data)
    expected = twin.hessian(fit.generator, data.counts[0], t, fit.free_rates)
    assert fit.free_rates.tolist() == sorted(fit.free_rates.tolist())
    assert_allclose(fit.hessian(), expected, rtol=1e-8, atol=1e-10 * np.abs(expected).max())


def test_errors_match_ctmcd(sp_fit):
    expected = reference("sp-2000-ctmcd")
    errors = np.array(expected["em_standard_errors"], dtype=float)
    assert_allclose(sp_fit.standard_errors()[:-1], errors[:-1], rtol=1e-3)
    assert_allclose(sp_fit.confidence_interval().high[:-1], (sp_fit.generator + Z * errors)[:-1], rtol=1e-3)
    for t, errors in expected["transition_standard_errors"].items():
        bounds = sp_fit.transition_interval(float(t))
        assert_allclose((bounds.high - sp_fit.chain.transition_matrix(float(t)))[:-1] / Z, errors[:7], rtol=1e-3)
        assert bounds.low.min() == 0 and bounds.high.max() == 1


def test_profile_bounds_match_scipy(sp_fit):
    expected, bounds = reference("sp-2000-scipy"), sp_fit.default_interval(1.0)
    assert_allclose(bounds.high[:-1], expected["pd_profile_upper"], rtol=5e-3)
    assert_allclose(bounds.low[2:-1], expected["pd_profile_lower"][2:], rtol=5e-3)
    assert_allclose(bounds.low[:2], [9e-7, 2.5e-5], rtol=0.02)
    delta = sp_fit.default_interval(1.0, method="delta")
    assert delta.high[0] == pytest.approx(2.5e-5, rel=0.03) and noted(delta, "no_defaults_seen", "AAA")


def test_profiles_settle_and_rise_from_a_day_to_a_century(sp_fit):
    horizons = np.geomspace(1 / 365, 100, 25)
    bounds, estimate = sp_fit.default_interval(horizons), sp_fit.chain.default_probability(horizons)
    assert (bounds.low < estimate)[:, :-1].all() and (estimate < bounds.high)[:, :-1].all()
    assert (np.diff(bounds.low, axis=0) >= 0).all() and (np.diff(bounds.high, axis=0) >= 0).all()


@pytest.mark.parametrize("t", [0.1, 1, 10])
@pytest.mark.parametrize("defaults", [0, 1, 30])
def test_one_grade_gives_the_binomial_profile(defaults, t):
    def excess(p):
        return stats.binom.logpmf(defaults, 200, defaults / 200) - stats.binom.logpmf(defaults, 200, p) - Z**2 / 2

    low = optimize.brentq(excess, 1e-12, defaults / 200) if defaults else 0.0
    high = optimize.brentq(excess, max(defaults / 200, 1e-12), 0.9)
    bounds = cf.fit_em(cf.Transitions([[200 - defaults, defaults]], states=["A", "D"])).default_interval(t)
    assert_allclose([bounds.low[0], bounds.high[0]], 1 - (1 - np.array([low, high])) ** t, rtol=1e-4)


@pytest.mark.parametrize("counts", [[[90, 10, 0], [8, 80, 12], [0, 0, 0]], [[90, 9, 1], [8, 80, 12], [3, 5, 40]]])
@pytest.mark.parametrize("t", [0.25, 5])
def test_profiles_match_constrained_optimisation(counts, t):
    counts = np.array(counts)
    fit, free = (
        cf.fit_em(cf.Transitions(counts, states=["A", "B", "D"])),
        ~np.eye(3, dtype=bool) & counts.any(axis=1)[:, None],
    )

    def generator(rates):
        out = np.zeros((3, 3))
        out[free] = rates
        return cases.close_rows(out)

    def room(rates):
        return counts[counts > 0] @ np.log(expm(generator(rates))[counts > 0]) - fit.log_likelihood + Z**2 / 2

    def relative_pd(rates, side, unit):
        return side * expm(generator(rates) * [[t], [t], [0]])[0, 2] / unit

    bounds, limits = fit.default_interval(t), {"constraints": {"type": "ineq", "fun": room}, "tol": 1e-7}
    limits["bounds"] = [(rate / 4 * (rate > 0.03), rate + 0.3) for rate in fit.generator[free]]
    for side, found in ((1, bounds.low[0]), (-1, bounds.high[0])):
        unit = fit.chain.default_probability(t)[0]
        best = optimize.minimize(relative_pd, fit.generator[free] + 1e-3, (side, unit), "SLSQP", **limits)
        assert abs(room(best.x)) < 1e-3  # It ended on the constraint. SLSQP's own flag fails on rounding noise there.
        assert found == pytest.approx(side * best.fun * unit, rel=1e-3)


@pytest.mark.slow
def test_walds_intervals_cover_common_rates():
    with warnings.catch_warnings(record=True, action="always", category=cf.FitWarning) as alarms:
        assert_covers(coverage.rates_held("unstable", COVERAGE_SAMPLES))
    assert all(alarm.message.args[0].code == "dependent_obligors" for alarm in alarms)
    assert len(alarms) <= stats.binom.isf(1e-4, COVERAGE_SAMPLES, 0.005)  # By chance, in up to 0.5% of samples.


@pytest.mark.slow
def test_profile_intervals_cover_each_pd_where_the_delta_method_does_not():
    held = coverage.pds_held("stable", COVERAGE_SAMPLES)
    assert_covers(held["profile"])
    assert held["delta"][:, 0].mean() < 0.5


def test_the_bootstrap_has_the_spread_of_the_hessian(sp_fit):
    with warns("no_defaults_seen", naming=["AAA", "AA"]):
        chains = sp_fit.sample_chains(1000, rng=0)
    common = sp_fit.generator > 0.03
    spread = np.std([chain.generator[common] for chain in chains], axis=0)
    assert_near(spread / sp_fit.standard_errors()[common], 1, 1 / np.sqrt(2 * 1000))


@pytest.mark.parametrize(
    "ask", ["standard_errors", "confidence_interval", "transition_interval", "default_interval", "sample_chains"]
)
def test_shares_have_no_sample_size(ask):
    with refuses("obligors="):
        getattr(cf.fit_em([[0.9, 0.1], [0, 1]]), ask)(*[5] * (ask == "sample_chains"))


def test_a_singular_hessian_names_the_rates_and_spares_the_others():
    counts = [[10, 80, 0, 10], [80, 10, 0, 10], [0, 0, 80, 20], [0, 0, 0, 0]]
    with quietly():
        fit = cf.fit_em(cf.Transitions(counts, states=["A", "B", "C", "D"]))
    with warns("not_converged", "not_identified", naming="A→B") as caught:
        errors = fit.standard_errors()
    assert "C→D" not in caught[-1]
    assert np.isnan(errors[0, 1]) and errors[2, 3] == pytest.approx(np.sqrt(0.2 / 0.8 / 100), rel=1e-6)


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "high"])
def test_bad_levels(sp_fit, level):
    for ask in (sp_fit.confidence_interval, lambda level: sp_fit.default_interval(1, level)):
        with refuses("level"):
            ask(level)


def test_bounds_have_the_same_bits_on_any_threads_and_among_any_horizons(notched_fit):
    alone = notched_fit.default_interval(1.0, workers=1)
    among = notched_fit.default_interval([0.5, 1.0], workers=3)
    assert (alone.low == among.low[1]).all() and (alone.high == among.high[1]).all()
    with refuses("workers"):
        notched_fit.default_interval(1.0, workers=0)


def test_bounds_use_all_cores_unless_told_otherwise(notched_fit, monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 3)
    with refitting_threads() as threads:
        notched_fit.default_interval(1.0)
    assert len(threads) == 3
    with refitting_threads() as threads:
        notched_fit.default_interval(1.0, workers=1)
    assert len(threads) == 1


def test_a_grade_that_nobody_left_or_entered_gets_the_binomial_bound(notched_fit):
    bounds = notched_fit.default_interval(1.0)
    assert bounds.low[0] == 0 and bounds.high[0] == pytest.approx(-np.expm1(-(Z**2) / 2 / 100), rel=1e-4)


def test_a_bound_takes_few_refits(notched_fit, monkeypatch):
    refits = []

    def counted(*arguments, **options):
        refits.append(options["pull"])
        return solve(*arguments, **options)

    monkeypatch.setattr(profile, "solve", counted)
    notched_fit.default_interval(1.0)
    assert len(refits) < 3 * 2 * 21


@pytest.mark.parametrize("level", [0.5, 0.9, 0.95, 0.99])
def test_the_likelihood_has_dropped_by_the_quantile_at_each_bound(level):
    counts = np.array([[60, 30, 10], [0, 80, 20], [0, 0, 0]])
    allowed = np.triu(np.ones((3, 3), dtype=bool), 1)
    fit = cf.fit_em(cf.Transitions(counts, states=["A", "B", "D"]), allowed=allowed)

    def drop(pd):
        def cost(ratios):
            shape = cases.close_rows(np.array([[0, 1, ratios[0]], [0, 0, ratios[1]], [0, 0, 0]]))
            scale = optimize.brentq(lambda scale: expm(0.01 * scale * shape)[0, 2] - pd, 0, 100, xtol=1e-15)
            return -counts[counts > 0] @ np.log(expm(scale * shape)[counts > 0])

        best = optimize.minimize(cost, [0.1, 0.5], method="Nelder-Mead", bounds=[(0, 5), (0.01, 5)], tol=1e-8)
        return fit.log_likelihood + best.fun

    bounds = fit.default_interval(0.01, level)
    assert_allclose([drop(bounds.low[0]), drop(bounds.high[0])], stats.chi2.ppf(level, 1) / 2, rtol=1e-4)


@posix
@pytest.mark.slow
def test_a_terminal_shows_progress_and_ctrl_c_stops_the_bounds():
    code = (
        "import ctmc_fast as cf, numpy as np; from bench.suite import cases\n"
        "data = cf.MarkovChain(cases.rating_generator(40)).sample_transitions(200, rng=0)\n"
        "try: cf.fit_em(data).default_interval(np.linspace(1, 30, 3000))\n"
        "except KeyboardInterrupt: raise SystemExit(130)"
    )
    assert on_a_terminal(code, b"bounds") == 130
