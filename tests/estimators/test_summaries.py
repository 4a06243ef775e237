"""The posterior's log-mode, and the warning that the data contradict a summary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.cli import main
from ctmc_fast.estimators.mcmc.posterior import log_modes
from tests.support import assert_mean, quietly, warns

OBSERVED = cases.EXAMPLES / "observed-matrix.csv"
BRIEF = {"draws": 400, "burn_in": 100, "chains": 1}


@pytest.fixture(scope="module")
def observed():
    return cf.read_transitions(OBSERVED, obligors=250)


def log_mode(draws):
    return log_modes(np.reshape(draws, (1, -1, 1))).item()


def scipys_log_mode(draws):
    logs = np.log(draws).ravel()
    density = stats.gaussian_kde(logs)
    grid = np.linspace(logs.min(), logs.max(), 1000)
    top = density(grid).argmax()
    return np.exp(optimize.minimize_scalar(lambda x: -density(x).item(), bounds=grid[[top - 1, top + 1]]).x)


def contradictions(fit):
    return [note for note in fit.notes if note.code.endswith("_contradicted")]


@pytest.mark.parametrize("shape", [0.3, 1, 50])
@pytest.mark.parametrize("size", [20, 2000])
def test_the_log_mode_is_the_peak_of_scipys_kernel_density(shape, size):
    draws = np.random.default_rng(0).gamma(shape, 1e-3, size)
    assert log_mode(draws) == pytest.approx(scipys_log_mode(draws), rel=1e-4)


@pytest.mark.parametrize("sizes", [(500, 501), (501, 500)])
def test_the_higher_of_two_nearly_equal_peaks_is_taken(sizes):
    draws = np.repeat([0.01, 0.37], sizes)
    assert log_mode(draws) == pytest.approx(np.median(draws), rel=1e-4)


@pytest.mark.parametrize("shape", [0.3, 1, 9])
def test_the_log_mode_of_a_gamma_is_its_mean_when_smoothed_as_its_density_is(shape):
    """The logarithm of a gamma peaks at log(shape). The kernel moves that peak by a known, small amount."""
    size = 20_000
    law = stats.loggamma(shape)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    offsets = law.std() * size**-0.2 * nodes
    peak = optimize.minimize_scalar(lambda x: -weights @ law.pdf(x + offsets), bounds=np.log(shape) + [-1, 1]).x
    assert abs(peak - np.log(shape)) < 0.04 * law.std()
    assert_mean([np.log(log_mode(draws)) for draws in np.random.default_rng(0).gamma(shape, 1, (30, size))], peak)


@pytest.mark.parametrize(("draws", "expected"), [([0.2], 0.2), ([0.2, 0.2], 0.2), ([0.0, 0.2], 0.2), ([0.0, 0.0], 0)])
def test_the_log_mode_of_draws_with_no_spread_or_with_zeros(draws, expected):
    assert log_mode(draws) == pytest.approx(expected)


def test_the_papers_mode_on_its_observed_matrix(observed):
    fit = cf.estimate(observed, "MCMC Log-mode", **cases.PAPERS_PRIOR, rng=0)
    assert fit.summary == "log-mode"
    for move in [(0, 7), (5, 7)]:
        assert fit.generator[move] == pytest.approx(scipys_log_mode(fit.draws[..., *move]), rel=1e-4)
    assert_allclose(fit.generator.sum(axis=1), 0, atol=1e-15)
    # No AAA obligor defaulted, so the rate is all but the prior's one jump in 5 years and the 235 that AAA was held.
    assert 1 / 240 / 1.5 < fit.chain.default_probability(1.0)[0] < 1.5 / 240


def test_the_command_line_reaches_the_log_mode_and_it_is_saved(observed, tmp_path):
    path = tmp_path / "fit.json"
    assert main(["fit", str(OBSERVED), *"--obligors 250 --method log-mode --seed 1 --save".split(), str(path)]) == 0
    loaded = cf.load(path)
    assert loaded.summary == "log-mode"
    assert_array_equal(loaded.generator, cf.fit_mcmc(observed, summary="log-mode", rng=1).generator)


def test_a_mode_that_loses_observed_defaults_warns_and_its_remedies_do_not(observed):
    with warns("summary_contradicted", naming=["BBB→D", "B→D", "fit_mcmc"]) as caught:
        fit = cf.estimate(observed, "MCMC Mode", rng=1)
    assert fit.summary == "mode" and fit.generator[5, 7] == 0 and fit.chain.default_probability(1.0)[3] < 0.0005
    assert len(caught) == 1 and caught == contradictions(fit)
    for better in (cf.fit_mcmc(observed, rng=1), cf.fit_em(observed)):
        assert_allclose(better.chain.default_probability(1.0)[3:7], observed.counts[0, 3:7, 7] / 250, rtol=0.5)


@pytest.mark.parametrize("summary", ["mean", "mode", "log-mode"])
@pytest.mark.parametrize("prior", [{}, cases.PAPERS_PRIOR])
def test_a_summary_that_agrees_with_the_data_is_quiet(sp, summary, prior):
    assert not contradictions(cf.fit_mcmc(sp, summary=summary, **prior, rng=0))


@pytest.mark.parametrize("summary", ["mean", "mode", "log-mode"])
@pytest.mark.parametrize(("shape", "rate"), [(1, 20_000), (30, 1)])
def test_a_prior_that_moves_a_small_pd_either_way_is_named_as_the_cause(summary, shape, rate):
    data = cf.Transitions([[9994, 6]], states=["A", "D"])
    with warns("prior_contradicted"):
        fit = cf.fit_mcmc(data, summary=summary, prior_shape=shape, prior_rate=rate, rng=0)
    assert [note.code for note in contradictions(fit)] == ["prior_contradicted"]


@pytest.mark.parametrize(("defaults", "rate", "ratio"), [(1, 50_000, 1 / 3), (400, 2500, 0.8)])
def test_a_miss_that_is_within_chance_or_small_is_quiet(defaults, rate, ratio):
    data = cf.Transitions([[10_000 - defaults, defaults]], states=["A", "D"])
    fit = cf.fit_mcmc(data, prior_shape=1, prior_rate=rate, rng=0)
    assert fit.chain.default_probability(1.0)[0] == pytest.approx(ratio * defaults / 10_000, rel=0.05)
    assert not contradictions(fit)


def test_a_mode_that_rules_out_an_observed_move_warns_with_no_default_state():
    """One obligor went from the first state to the last, by either of two routes, and neither has a mode above 0."""
    data = cf.Transitions([[40, 0, 0, 1], [0, 40, 0, 0], [0, 0, 40, 0], [0, 0, 0, 40]], default=False)
    allowed = [[0, 1, 1, 0], [0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 0]]
    with quietly():
        fit = cf.fit_mcmc(data, summary="mode", allowed=allowed, prior_shape=0.3, rng=0)
    assert fit.chain.transition_matrix(1.0)[0, 3] == 0 and contradictions(fit)


@pytest.mark.parametrize("exact", [False, True])
def test_a_panel_is_checked_too(exact):
    truth = cf.MarkovChain(cases.close_rows(np.array([[0, 0.2, 0.02], [0.2, 0, 0.1], [0, 0, 0]])))
    data = truth.sample_histories(100, horizon=4, review_rate=1, rng=0).snapshots(exact_default=exact)
    with quietly():
        weak, strong = (cf.fit_mcmc(data, prior_rate=rate, **BRIEF, rng=0) for rate in (1, 1000))
    assert not contradictions(weak) and contradictions(strong)


def test_estimation_risk_takes_the_mean_and_drops_what_was_said_of_the_mode(observed, tmp_path, capsys):
    with quietly():
        cf.fit_mcmc(observed, summary="mode", rng=1).save(tmp_path / "mode.json")
    flags = [str(cases.EXAMPLES / "mixed.csv"), *"--estimation-risk 2 --scenarios 2e4 --seed 1 --json".split()]
    assert main(["risk", str(tmp_path / "mode.json"), *flags]) == 0
    assert "posterior mode" not in capsys.readouterr().out
    assert main(["risk", str(OBSERVED), *flags, "--obligors", "250", "--method", "log-mode"]) == 0
    assert "--method log-mode" in capsys.readouterr().out
