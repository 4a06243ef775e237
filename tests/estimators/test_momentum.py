"""Rating momentum: both likelihoods against a slow twin, the fit against known truths, and its chains in use."""

import functools

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

import ctmc_fast as cf
from ctmc_fast.cli import main
from ctmc_fast.data.spells import spells_of
from ctmc_fast.estimators.momentum.likelihood import likelihood_of
from ctmc_fast.estimators.momentum.observed import downgrades_of
from ctmc_fast.estimators.momentum.posterior import Posterior
from ctmc_fast.estimators.momentum.result import estimable
from ctmc_fast.estimators.momentum.search import consistent_maximum, profile_bounds
from ctmc_fast.models.momentum import Momentum, kinds_of_move
from tests.support import (
    COVERAGE_SAMPLES,
    ROOT,
    SIGMAS,
    assert_covers,
    assert_figure,
    assert_near,
    codes,
    noted,
    quietly,
    refuses,
    warns,
)
from tests.twins import momentum as twin

GRADES, YEARS = 5, 12
TRUTH = np.array([0.3, 4.0, 8.0, 0.8])
NONE = np.array([1.0, 1.0, 1.0, 0.8])
KINDS = {
    "dated": {"snapshots": False, "end": YEARS},
    "yearly": {"snapshots": True},
    "irregular": {"snapshots": True},
    "exact": {"snapshots": True, "exact_default": True, "end": YEARS},
}


def sample(kind, seed, obligors, truth=TRUTH):
    random = np.random.default_rng(seed)
    options = {"withdrawal": 0.04, "exact_default": kind == "exact"}
    if kind != "dated":
        options["gaps"] = np.ones if kind == "yearly" else lambda size: random.integers(1, 9, size) / 4
    generator = twin.doubled(twin.banded_rates(GRADES), truth[:3], truth[3])
    return twin.histories(generator, obligors, YEARS, random, **options)


@functools.cache
def fitted(kind, obligors=3000):
    return cf.fit_momentum(sample(kind, 0, obligors), **KINDS[kind])


def generator_of(fit):
    model = fit._basis.momentum
    return twin.doubled(model.rates, model.ratios[:3], model.relaxation)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_the_likelihood_matches_the_twin_at_any_parameters(kind, seed):
    random = np.random.default_rng(seed)
    records = sample(kind, seed, 25)
    rates = twin.banded_rates(GRADES) * random.lognormal(0, 1, (GRADES + 1, GRADES + 1))
    ratios, relaxation = random.lognormal(-1.5 * (seed % 2), 1.5, 3), random.lognormal(-2 * (seed % 2), 1)
    kinds = kinds_of_move(GRADES + 1, list(range(GRADES)), GRADES)
    spells, _ = spells_of(records, **{"exact_default": False, "end": None} | KINDS[kind])
    ours, _ = likelihood_of(spells, kinds, GRADES)(Momentum(rates, kinds, np.append(ratios, 1), relaxation))
    assert ours == pytest.approx(
        twin.log_likelihood(twin.doubled(rates, ratios, relaxation), records, **KINDS[kind]), rel=1e-11
    )


@pytest.mark.parametrize("snapshots", [False, True])
def test_affirmations_withdrawals_and_cures_match_the_twin(snapshots):
    ratings = [1, 2, 2, 3, "NR", 4, 5, 5, "D", 3, 4, 2, 3, 3, 5, 4]
    records = cf.Histories([0] * 12 + [1] * 4, 0.4 * np.arange(16), ratings, states=[1, 2, 3, 4, 5, "D"])
    fit = fitted("irregular" if snapshots else "dated")
    expected = twin.log_likelihood(generator_of(fit), records, snapshots=snapshots, end=7)
    assert fit.score(records, end=7) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("logs", [[-1, 1, 2, 0], [-3, -3, -3, -4], [0, 0, 0, -7]])
def test_the_gradient_matches_differences(kind, logs):
    """The second point makes an excited obligor slower than a calm one, and the third makes them all but equal."""
    basis = fitted(kind)._basis
    kinds = basis.momentum.kinds
    few = basis.spells.where(np.arange(len(basis.spells.years)) < 400)
    posterior = Posterior(likelihood_of(few, kinds, basis.default), kinds, basis.prior)
    at = posterior.parameters_of(basis.momentum, basis.tilt)
    at += np.random.default_rng(0).normal(0, 0.1, len(at))
    at[-4:] = logs
    step = 1e-5
    differences = [
        posterior.evaluate(at + one).value - posterior.evaluate(at - one).value for one in step * np.eye(len(at))
    ]
    np.testing.assert_allclose(posterior.evaluate(at).gradient, np.divide(differences, 2 * step), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_it_finds_the_truth(kind):
    fit = fitted(kind)
    bounds = fit.intervals(1 - 2 * stats.norm.sf(SIGMAS))
    assert fit.converged and fit.p_value < 1e-9
    assert ((bounds["low"] < TRUTH) & (TRUTH < bounds["high"])).all()
    assert bounds.loc["downgrade_ratio", "low"] > 1.5
    held_out, end = sample(kind, 1, 1000), KINDS[kind].get("end")
    assert fit.score(held_out, end=end) > fit.score(held_out, end=end, momentum=False)


@pytest.mark.slow
def test_the_intervals_cover_on_snapshots():
    with quietly():
        fits = [cf.fit_momentum(sample("yearly", seed, 500), snapshots=True) for seed in range(COVERAGE_SAMPLES)]
    found = [fit.intervals() for fit in fits]
    assert_covers([(bounds["low"] <= TRUTH) & (TRUTH <= bounds["high"]) for bounds in found])


def test_intervals_from_thin_snapshots_warn():
    with quietly():
        dated, yearly = (cf.fit_momentum(sample(kind, 0, 60), **KINDS[kind]) for kind in ("dated", "yearly"))
    with warns("thin_snapshots") as caught:
        dated.intervals()
        yearly.intervals()
    assert len(caught) == 1


@functools.cache
def unsettled(name):
    """Fits with flat profiles: from few records, with no momentum, and from a panel misread as dated changes."""
    with quietly():
        if name == "misread":
            return cf.fit_momentum(cf.read_histories(ROOT / "examples" / "panel.csv"))
        if name == "few":
            return cf.fit_momentum(sample("yearly", 0, 60), snapshots=True)
        return cf.fit_momentum(sample("dated", 0, 300, NONE), end=YEARS)


def posterior_and_peak(fit):
    basis = fit._basis
    kinds = basis.momentum.kinds
    posterior = Posterior(likelihood_of(basis.spells, kinds, basis.default), kinds, basis.prior)
    return posterior, posterior.evaluate(posterior.parameters_of(basis.momentum, basis.tilt))


def brute_profile(posterior, start, index, value):
    """SciPy's maximum of the log-posterior with one parameter at a value, from the same start each time."""

    def loss(others):
        point = posterior.evaluate(np.insert(others, index, value))
        return -point.value, -np.delete(point.gradient, index)

    return -optimize.minimize(loss, np.delete(start, index), jac=True, method="BFGS", tol=1e-4).fun


@pytest.mark.parametrize("name", ["ample", "few", "no momentum", "misread"])
def test_each_bound_is_within_a_thousandth_of_a_brute_force_profiles(name):
    """Where a profile is flat, a deviance that is nearly right can still leave a bound far out."""
    posterior, peak = posterior_and_peak(fitted("dated") if name == "ample" else unsettled(name))
    places = estimable(posterior.kinds)
    bounds = np.log(profile_bounds(posterior, peak, places, level=0.95))
    cut = peak.value - stats.chi2.ppf(0.95, 1) / 2
    for place in places:
        index = len(peak.parameters) - 4 + place
        for end, outwards in zip(bounds[:, place], (-1e-3, 1e-3), strict=True):
            inner, outer = (brute_profile(posterior, peak.parameters, index, end + by) for by in (-outwards, outwards))
            assert inner > cut > outer


def test_the_intervals_of_dated_changes_are_the_profiles_bounds():
    bounds = profile_bounds(*posterior_and_peak(fitted("dated")), [0, 1, 2, 3], level=0.9)
    np.testing.assert_array_equal(fitted("dated").intervals(0.9)[["low", "high"]].T, bounds)


@pytest.mark.parametrize("name", ["few", "no momentum", "misread"])
def test_the_fit_and_its_prior_do_not_depend_on_where_the_search_starts(name):
    basis = unsettled(name)._basis
    np.testing.assert_array_less(np.abs(basis.prior.excited - basis.excited), 1e-4)
    posterior, peak = posterior_and_peak(unsettled(name))
    for seed in range(3):
        start = peak.parameters + np.random.default_rng(seed).normal(0, 0.5, len(peak.parameters))
        other, point, converged = consistent_maximum(posterior, posterior.evaluate(start))
        assert converged and point.value == pytest.approx(peak.value, abs=5e-3)
        np.testing.assert_allclose(other.prior.excited, basis.prior.excited, atol=1e-3)
        np.testing.assert_allclose(point.parameters[-4:], peak.parameters[-4:], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dated", "yearly"])
def test_with_no_momentum_the_test_keeps_its_level_and_the_fit_says_so(kind):
    with quietly():
        fits = [cf.fit_momentum(sample(kind, seed, 300, NONE), **KINDS[kind]) for seed in range(COVERAGE_SAMPLES)]
    assert_covers([fit.p_value >= 0.05 for fit in fits])
    assert all(("no_momentum" in codes(fit)) == (fit.p_value > 0.05) for fit in fits)


@pytest.mark.parametrize(
    ("truth", "code", "named"),
    [
        ([0, 4, 8, 0.05], "ratio_unsettled", ["upgrade_ratio", "zero"]),
        ([0.3, 4, 8, 1e-4], "relaxation_unsettled", ["fading"]),
    ],
)
def test_a_parameter_that_runs_off_is_finite_and_warned_of(truth, code, named):
    with warns(code):
        fit = cf.fit_momentum(sample("dated", 0, 300, np.array(truth)), end=YEARS)
    assert noted(fit, code, *named)
    assert np.isfinite(np.log(fit.intervals().to_numpy())).all()


@pytest.mark.parametrize("snapshots", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_any_few_records_get_finite_figures_or_a_clear_error(snapshots, seed):
    random = np.random.default_rng(seed)
    size = random.integers(2, 30)
    states = [["A", "B", "D"], ["A", "B", "C", "D"], ["A", "B", "C"], ["A", "B", "C", "D", "Prepaid"]][seed % 4]
    columns = (
        random.integers(3, size=size),
        random.random(size) * 10.0 ** random.integers(-3, 3),
        random.choice([*states, "NR"], size),
    )
    with quietly():
        try:
            fit = cf.fit_momentum(
                cf.Histories(*columns, states=states, cures=["new", "keep"][seed % 2]), snapshots=snapshots
            )
        except cf.InputError as error:
            assert "No obligor" in str(error) or "two grades" in str(error)
            return
        bounds = fit.intervals().dropna(how="all")
    assert ((0 < bounds["low"]) & (bounds["low"] <= bounds["value"]) & (bounds["value"] <= bounds["high"])).all()
    assert codes(fit) & {"no_momentum", "ratio_unsettled"}
    np.testing.assert_allclose(fit.after_downgrade(1).transition_matrix([0.1, 30]).sum(axis=-1), 1)


def test_the_opposite_of_momentum_is_warned_of():
    with warns("momentum_reversed"):
        fit = cf.fit_momentum(sample("dated", 0, 3000, np.array([1.0, 0.3, 0.3, 0.8])), end=YEARS)
    assert fit.downgrade_ratio < 1 and "momentum_reversed" not in codes(fitted("dated"))


def test_a_ratio_that_the_scale_cannot_have_is_nan():
    chain = cf.MarkovChain([[-0.3, 0.3], [0.4, -0.4]], default=False)
    with quietly():
        fit = cf.fit_momentum(chain.sample_histories(50, horizon=10, rng=0))
    assert np.isnan([fit.downgrade_ratio, fit.default_ratio]).all() and fit.upgrade_ratio > 0


def test_records_counted_in_the_wrong_way_get_a_warning():
    panel = sample("yearly", 0, 300).to_frame()
    with quietly():
        assert "panel_as_changes" in codes(cf.fit_momentum(cf.Histories(*panel.to_numpy().T.tolist(), panel=True)))
        assert "changes_as_snapshots" in codes(cf.fit_momentum(sample("dated", 0, 300), snapshots=True))


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda fit: cf.fit_momentum(cf.Transitions([[9, 1], [0, 1]])), ["Histories", "Transitions"]),
        (
            lambda fit: cf.fit_momentum(sample("dated", 0, 9), exact_default=True),
            ["exact_default=True", "snapshots=True"],
        ),
        (lambda fit: cf.fit_momentum(cf.Histories([0, 0], [0, 1], ["A", "D"])), ["two", "grades"]),
        (lambda fit: cf.CreditCycle(fit, 0.1), ["MomentumChain"]),
        (lambda fit: cf.PiecewiseChain([fit.calm], 1), ["MomentumChain"]),
        (lambda fit: fit.after_downgrade(-1), ["years", -1]),
        (lambda fit: fit.after_downgrade([1, 2]), ["years", "(2,)"]),
        (lambda fit: fit.score(cf.Histories([0, 0], [0, 1], [1, 9])), [9]),
    ],
)
def test_bad_input(call, named):
    with refuses(*named):
        call(fitted("dated"))


def test_the_chains_are_those_of_the_doubled_generator():
    fit, h = fitted("dated"), GRADES + 1
    generator = generator_of(fit)
    onward = linalg.expm(3 * generator).reshape(2 * h, 2, h).sum(axis=1)
    np.testing.assert_allclose(fit.calm.transition_matrix(3), onward[:h], atol=1e-13)
    for grade in range(1, GRADES):
        copies = [grade, h + grade]
        unmoved = linalg.expm(1.5 * generator[np.ix_(copies, copies)])[1]
        expected = unmoved @ onward[copies] / unmoved.sum()
        np.testing.assert_allclose(fit.after_downgrade(1.5).transition_matrix(3, start=2)[grade], expected, atol=1e-13)
    assert fit.calm.to_frame().loc[2, "D"] == pytest.approx(linalg.expm(generator)[1, GRADES])
    np.testing.assert_array_equal(fit.after_downgrade(1e6).transition_matrix(1), fit.calm.transition_matrix(1))
    table = fit.default_table([1, 3])[3.0]
    np.testing.assert_allclose(table["downgraded"][1:], onward[h + 1 : -1, -1])
    assert (table["calm"] <= table["usual"]).all() and list(fit.default_table()) == ["calm", "usual", "downgraded"]


def test_the_usual_mix_is_the_share_of_time_spent_excited():
    """Under the truth, against the spread of independent fits."""
    h = GRADES + 1
    generator = twin.doubled(twin.banded_rates(GRADES), TRUTH[:3], TRUTH[3])
    years, _ = integrate.quad_vec(
        lambda t: np.exp(-0.04 * t) * linalg.expm(generator * t)[:GRADES].sum(axis=0), 0, YEARS
    )
    shares = [cf.fit_momentum(sample("dated", seed, 2000), end=YEARS).chain.excited[:GRADES] for seed in range(12)]
    truth = years[h : h + GRADES] / (years[:GRADES] + years[h : h + GRADES])
    assert_near(np.mean(shares, axis=0), truth, np.std(shares, axis=0, ddof=1) / np.sqrt(len(shares)))


def test_both_engines_take_its_chains_by_segment():
    fit = fitted("dated")
    chains = {"yes": fit.after_downgrade(), "no": fit.calm}
    book = cf.Portfolio([100, 100], rating=[4, 4], lgd=1, maturity=3, rate=0, stage=2, columns={"fell": ["yes", "no"]})
    segments = cf.BySegment("fell", chains)
    pds = np.array([chain.default_table([0.25, 1, 3]).loc[4] for chain in chains.values()])
    np.testing.assert_allclose(cf.expected_credit_loss(book, segments).lifetime, 100 * pds[:, 2])
    assert_figure(cf.simulate_losses(book, segments, scenarios=100_000, rng=0).expected_loss(), 100 * pds[:, 1].sum())
    # A reset brings back today's momentum, so each quarter has the first one's PD.
    reset = cf.simulate_losses(book, segments, liquidity_horizon=0.25, scenarios=100_000, rng=0)
    assert_figure(reset.expected_loss(), 400 * pds[:, 0].sum())


def test_a_backtest_takes_the_usual_mix():
    fit = fitted("dated")
    with quietly():
        data = sample("dated", 1, 500).cohorts()
        result = cf.backtest(fit, data)
    expected = data.counts.sum(axis=2) * fit.chain.default_probability(1)
    np.testing.assert_allclose(result.expected[:, :GRADES], expected[:, :GRADES])


@pytest.mark.parametrize("kind", KINDS)
def test_the_plot_follows_the_observed_rates_where_a_markov_chain_does_not(kind):
    from matplotlib.figure import Figure

    found = downgrades_of(fitted(kind)._basis)
    assert_near(found.observed, found.expected, np.sqrt(found.expected + 1))
    assert found.observed[:2].sum() > 1.2 * found.expected_if_markov[:2].sum()
    ax = cf.plot.momentum(fitted(kind), ax=Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), found.observed / found.years)


def test_a_saved_fit_gives_the_same_figures(tmp_path):
    fit = fitted("exact")
    fit.save(tmp_path / "fit.json")
    fit.after_downgrade(1).save(tmp_path / "chain.json")
    assert cf.load(tmp_path / "fit.json").intervals().equals(fit.intervals())
    assert cf.load(tmp_path / "chain.json").default_table(2).equals(fit.after_downgrade(1).default_table(2))


def test_the_duration_fit_notes_strong_momentum_only():
    with quietly():
        assert "momentum" in codes(cf.fit_duration(sample("dated", 0, 20_000)))
        assert not any("momentum" in codes(cf.fit_duration(sample("dated", seed, 500, NONE))) for seed in range(30))


def test_the_commands_take_a_saved_fit_and_its_chains(tmp_path, capsys):
    records, saved = str(ROOT / "examples" / "momentum.csv"), str(tmp_path / "fit.json")
    book = ROOT / "examples" / "mixed.csv"
    assert main(["histories", records, "--momentum", "--save", saved, "--plot", str(tmp_path / "fit.png")]) == 0
    first = capsys.readouterr().out
    assert main(["fit", saved]) == 0
    assert capsys.readouterr().out.split("Excited over")[1][:900] == first.split("Excited over")[1][:900]
    cf.load(saved).calm.save(tmp_path / "calm.json")
    for model in (saved, str(tmp_path / "calm.json")):
        assert main(["fit", model, "--matrices"]) == 0
        assert main(["backtest", model, records, "--cohorts", "1"]) == 0
        assert (
            main(["risk", model, str(book), "--yields", str(book.with_name("yields.csv")), "--scenarios", "1e4"]) == 0
        )
    assert main(["histories", records, "--momentum", "--cohorts", "1"]) == 2
    assert "--cohorts would have no effect" in capsys.readouterr().err
