"""Regressions with a step or exact times, splines, and errors clustered by date."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import ctmc_fast as cf
from bench import loan_coverage
from bench.suite import loan_book
from bench.suite.cases import loan_histories
from tests.loan_cases import fit_of
from tests.support import COVERAGE_SAMPLES, ROOT, assert_covers, codes, quietly, refuses, warns

EFFECT = 0.25


@pytest.fixture(scope="module")
def panel():
    return loan_book.panel(4000)


def moves_from(panel, state):
    pairs = panel.assign(to=panel.groupby("loan").status.shift(-1)).dropna()
    pairs = pairs[pairs.status == state]
    ends = [state, *(end for end in loan_book.STATES if end != state and (pairs.to == end).any())]
    return pairs, pairs.to.map(ends.index), [loan_book.STATES.index(end) for end in ends[1:]]


def test_estimates_and_errors_match_statsmodels(panel):
    names = ["score", "ltv", "age"]
    fit = cf.fit_regression(loan_histories(panel), names, step=1 / 12)
    total = 0.0
    for i, state in enumerate(loan_book.STATES[:3]):
        pairs, choice, ends = moves_from(panel, state)
        peer = sm.MNLogit(choice.to_numpy(), sm.add_constant(pairs[names].to_numpy(float))).fit(disp=False, tol=1e-12)
        assert_allclose([fit.effects[name][i, ends] for name in names], peer.params[1:], rtol=1e-5, atol=1e-8)
        assert_allclose([fit.standard_errors[name][i, ends] for name in names], peer.bse[1:], rtol=1e-5)
        total += peer.llf
    assert fit.log_likelihood == pytest.approx(total, rel=1e-11) and fit.converged
    assert fit.chain_for({"score": 700, "ltv": 80, "age": 3}).transition_matrix(1 / 12)[0, [2, 4]].tolist() == [0, 0]
    assert fit.covariance.loc["ltv: 30→60", "ltv: 30→60"] == pytest.approx(fit.standard_errors["ltv"][1, 2] ** 2)


def test_clustered_errors_match_statsmodels():
    panel = loan_coverage.shocked_panel(3000, seed=0, shock=0.5)
    fit = cf.fit_regression(loan_histories(panel), ["score", "unemployment"], step=1 / 12)
    pairs, choice, ends = moves_from(panel, "Current")
    model = sm.MNLogit(choice.to_numpy(), sm.add_constant(pairs[["score", "unemployment"]].to_numpy(float)))
    plain = model.fit(disp=False)
    by_date = pd.DataFrame(model.score_obs(plain.params.ravel("F"))).groupby(pairs.time.to_numpy()).sum().to_numpy()
    influences = by_date @ plain.cov_params()
    sandwich = np.sqrt(np.sum(influences**2, axis=0) * 96 / 95).reshape(2, 3).T
    assert fit.standard_errors["unemployment"][0, 1] == pytest.approx(sandwich[2, 0], rel=0.01)
    assert fit.standard_errors["unemployment"][0, 1] > 2 * plain.bse[2, 0]
    assert_allclose(fit.standard_errors["score"][0, ends], plain.bse[1], rtol=1e-5)
    assert np.linalg.eigvalsh(fit.covariance).min() > -1e-12


def fit_to_a_recession(seed, step, *, months=12, shock=0.6):
    """Unemployment rises for some `months`. Each month's shock has a mean of 1, so the true effect stays `EFFECT`."""
    random = np.random.default_rng(seed)
    unemployment = 4.5 + 4.5 * np.exp(-0.5 * ((np.arange(97) - 58) / months) ** 2)
    odds = np.exp(-5 + EFFECT * (unemployment[:-1] - 4.5))
    chances = odds / (1 + odds) if step else -np.expm1(-odds)
    defaults = random.random((300, 96)) < chances * random.gamma(shock**-2, shock**2, 96)
    in_default = np.pad(defaults.cumsum(axis=1) > 0, ((0, 0), (1, 0)))
    loan, month = np.nonzero(in_default.cumsum(axis=1) <= 1)
    status = np.where(in_default[loan, month], "D", "A")
    histories = cf.Histories(loan, month / 12, status, covariates={"unemployment": unemployment[month]})
    return cf.fit_regression(histories, "unemployment", step=step, workers=1)


@pytest.mark.slow
@pytest.mark.parametrize("step", [1 / 12, None])
def test_intervals_for_a_shared_covariate_cover_its_true_effect(step):
    with quietly():
        ratios = [fit_to_a_recession(seed, step).hazard_ratios()["unemployment"] for seed in range(COVERAGE_SAMPLES)]
    assert_covers([ratio.low[0, 1] < np.exp(EFFECT) < ratio.high[0, 1] for ratio in ratios])


@pytest.mark.parametrize(("months", "shock", "is_brief"), [(2, 1.5, True), (2, 1e-3, False), (12, 1.5, False)])
def test_an_effect_that_rests_on_a_brief_spike_warns_if_loans_share_shocks(months, shock, is_brief):
    with quietly():
        fit = fit_to_a_recession(0, 1 / 12, months=months, shock=shock)
    assert ("few_dates" in codes(fit)) == is_brief


def test_few_dates_get_a_warning(panel):
    with warns("few_dates", naming=["unemployment", 11]):
        cf.fit_regression(
            loan_histories(panel[panel.time.between(4, 4.95)]), "unemployment", step=1 / 12, shared="direction"
        )


def test_the_continuous_fit_names_the_step(panel):
    with warns("poor_fit", naming="step=0.08333"):
        cf.fit_regression(loan_histories(panel), "score")
    assert cf.fit_regression(loan_histories(panel), "score", step=0.08333).step == 1 / 12


def test_threads_dates_and_a_saved_copy_change_nothing(tmp_path):
    panel = loan_book.panel(8000, months=48)
    with quietly():
        one, two = (
            cf.fit_regression(loan_histories(panel), "age", step=1 / 12, splines={"age": 3}, workers=k) for k in (1, 2)
        )
        ends = pd.date_range("2019-12-31", periods=49, freq="ME")[(12 * panel.time).round().astype(int)]
        dated = cf.fit_regression(loan_histories(panel.assign(time=ends)), "age", step=1 / 12, splines={"age": 3})
    one.save(tmp_path / "fit.json")
    for other in (two, dated, cf.load(tmp_path / "fit.json")):
        assert_array_equal(other.covariance, one.covariance)
        assert_array_equal(*(fit.chain_for({"age": 7}).transition_matrix(2.0) for fit in (one, other)))


def test_a_spline_finds_the_seasoning_and_stays_flat_beyond_the_records():
    fit = fit_of("monthly", 20_000)
    titles = [title for title in fit.effects if title.startswith("age at ")]
    ages = np.array([float(title.split()[-1]) for title in titles])
    reference = float(next(note for note in fit.notes if note.code == "reference_knot").split("value ")[1].split()[0])
    truth = loan_book.features(0, 0, 0, ages)[:, -1] - loan_book.features(0, 0, 0, reference)[-1]
    for title, effect in zip(titles[1:], truth[1:], strict=True):  # Five knots cannot follow the first months' rise.
        assert abs(fit.effects[title][0, 1] - effect) < 4.5 * fit.standard_errors[title][0, 1]
    with quietly():
        old, ancient = (fit.chain_for({"score": 700, "ltv": 75, "unemployment": 5, "age": age}) for age in (200, 900))
    assert_array_equal(old.transition_matrix(1.0), ancient.transition_matrix(1.0))


def test_shared_effects_and_changes_give_their_likelihood(panel):
    groups = np.zeros((5, 5))
    groups[0, 1] = groups[1, 2] = 1
    with quietly():
        fit = cf.fit_regression(loan_histories(panel), "ltv", step=1 / 12, shared={"ltv": groups}, changes=[4])
    assert fit.effects["ltv"][0, 1] == fit.effects["ltv"][1, 2] > 0 and fit.degrees_of_freedom == 9
    total = 0.0
    pairs = panel.assign(to=panel.groupby("loan").status.shift(-1), late=panel.time > 3.99).dropna()
    for (ltv, late), own in pairs.groupby(["ltv", "late"]):
        matrix = fit.chain_for({"ltv": ltv}, period=int(late)).transition_matrix(1 / 12)
        total += np.log(matrix[own.status.map(loan_book.STATES.index), own.to.map(loan_book.STATES.index)]).sum()
    assert fit.log_likelihood == pytest.approx(total, rel=1e-11)
    whole, later = fit.chain_for({"ltv": 70}), fit.chain_for({"ltv": 70}, period=-1)
    assert_allclose(whole.transition_matrix(1.0, start=4.0), later.transition_matrix(1.0), atol=1e-14)


def test_a_move_too_rare_for_its_effects_gets_none():
    """With them, a recession would make every late loan prepay."""
    histories = cf.read_histories(ROOT / "examples" / "arrears.csv.gz")
    with warns("effects_dropped", naming=["30→Prepaid", 1]):
        fit = cf.fit_regression(histories, ["score", "ltv", "unemployment", "age"], step=1 / 12, splines={"age": 4})
    late, prepaid = fit.states.index(30), fit.states.index("Prepaid")
    assert fit.converged and np.isfinite(list(fit.standard_errors.values())).all()
    assert not any(effect[late, prepaid] for effect in fit.effects.values()) and fit.degrees_of_freedom == 7 * 7
    assert 0 < fit.baseline.transition_matrix(1 / 12)[late, prepaid] < 0.01


def records(text):
    table = pd.read_csv(io.StringIO(text), sep=" ", names=["id", "time", "rating", "x"])
    return cf.Histories(table.id, table.time, table.rating, states=["A", "B", "D"], covariates=table[["x"]])


def test_a_state_that_nobody_stays_in():
    paths = ["AABAABD", "ABAABA", "AAABD", "ABAAAB"]
    lines = [f"{k} {t} {rating} {(k * t) % 3}" for k, path in enumerate(paths) for t, rating in enumerate(path)]
    fit = cf.fit_regression(records("\n".join(lines)), step=1)
    assert_allclose(fit.baseline.transition_matrix(1.0)[1], [4 / 6, 0, 2 / 6], atol=1e-12)
    assert "reference_move" in codes(fit)
    pds = fit.chains_for({"x": [0, 0]}).default_probability([0.5, 1, 2.7], ["A", "B"])
    assert_allclose(pds, fit.baseline.default_probability([0.5, 1, 2.7])[:, :2], atol=1e-14)


def test_gaps_of_another_length():
    text = "a 0 A 0\na 1 A 0\na 2 B 0\na 3 B 0\na 3.4 D 0\nb 0 A 0\nb 1 A 0\nb 3 D 0"
    with warns("uneven_steps", naming=["b", 1]):
        fit = cf.fit_regression(records(text), step=1)
    assert_allclose(fit.baseline.transition_matrix(1.0)[:2], [[2 / 3, 1 / 3, 0], [0, 0.5, 0.5]], atol=1e-12)
    with refuses("step=", 0.25, 1):
        cf.fit_regression(records(text), step=0.25)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"step": 0}, ["step", 0]),
        ({"step": 1 / 12, "exact_times": True}, ["step=", "exact_times="]),
        ({"splines": {"vintage": 3}}, ["splines", "vintage"]),
        ({"splines": ["age"]}, ["splines"]),
        ({"splines": {"age": 0}}, ["age", 0, 1]),
        ({"splines": {"age": 3}, "categorical": "age", "step": 1 / 12}, ["age", "splines="]),
        ({"step": 1 / 12, "allowed": np.eye(5, k=1)}, ["Current→Prepaid", "allowed="]),
    ],
)
def test_bad_options(panel, options, named):
    with refuses(*named), quietly():
        cf.fit_regression(loan_histories(panel[panel.loan < 300]), "age", **options)


def test_exact_times_match_a_poisson_regression():
    random = np.random.default_rng(0)
    rows = []
    for obligor, x in enumerate(random.normal(size=600)):
        time, state = 0.0, 0
        while time < 10:
            rows.append((obligor, time, "ABD"[state] if state >= 0 else "NR", x))
            if state in (2, -1):
                break
            rates = np.array([[0.1, 0.2 * np.exp(0.5 * x), 0.01, 0.03], [0.3, 0.1, 0.2 * np.exp(x), 0.03]])[state]
            time += random.exponential(1 / rates.sum())
            state = int(random.choice([0, 1, 2, -1], p=rates / rates.sum()))
            x = x + random.normal(0, 0.3)
    table = pd.DataFrame(rows, columns=["id", "time", "rating", "x"])
    histories = cf.Histories(table.id, table.time, table.rating, covariates=table[["x"]])
    plain = cf.fit_regression(histories, exact_times=True, end=8)
    assert_allclose(plain.baseline.generator, cf.fit_duration(histories, end=8).generator, rtol=1e-9)
    assert plain.log_likelihood == pytest.approx(cf.fit_duration(histories, end=8).log_likelihood)

    fit = cf.fit_regression(histories, "x", exact_times=True, end=8, changes=[3])
    table["until"], table["to"] = (table.groupby("id")[name].shift(-1) for name in ("time", "rating"))
    table["until"] = table.until.fillna(np.inf)
    halves = [
        table.assign(late=late, start=table.time.clip(lower=a), stop=table.until.clip(upper=b))
        for late, (a, b) in enumerate([(0, 3), (3, 8)])
    ]
    stays = pd.concat(halves).query("stop > start")
    for i, j in [(0, 1), (0, 2), (1, 0), (1, 2)]:
        own = stays[stays.rating == "ABD"[i]]
        moved = 1.0 * ((own.to == "ABD"[j]) & (own.stop == own.until))
        design = sm.add_constant(own[["x", "late"]])
        peer = sm.GLM(moved, design, sm.families.Poisson(), exposure=own.stop - own.start).fit(tol=1e-13)
        assert_allclose([fit.effects[name][i, j] for name in ("x", "from 3")], peer.params.iloc[1:], atol=1e-5)
        assert_allclose([fit.standard_errors[name][i, j] for name in ("x", "from 3")], peer.bse.iloc[1:], rtol=1e-5)
