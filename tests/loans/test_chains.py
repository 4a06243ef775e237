import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctmc_fast as cf
from bench import loan_coverage
from bench.suite import loan_book
from bench.suite.cases import loan_histories, loan_portfolio
from ctmc_fast.base import machine
from tests.loan_cases import CLOCKS, FORECASTS, STEPS, chains_of, fit_of, plain_rows
from tests.support import assert_figure, assert_names, assert_near, codes, quietly, refuses, warns
from tests.twins import loans as twin

TIMES = [0.0, 0.01, 1 / 12, 0.3, 1.0, 2.5, 7.77, 25.0]


@pytest.mark.parametrize("kind", STEPS)
@pytest.mark.parametrize("ages", ["shared", "their own"])
def test_curves_match_a_product_of_matrices(kind, ages):
    table = loan_book.book(150, seed=1)
    table["rating"] = np.resize(loan_book.STATES, len(table))
    table["age"] = table.age % 3 * 40 if ages == "shared" else table.age + np.linspace(0, 1, len(table))
    chains = chains_of(kind, table)
    by_scenario = {name: chains.default_probability(TIMES, table.rating, scenario=name) for name in chains.scenarios}
    for loan in (0, 1, 2, 3, 4, 77, 145):
        plain = plain_rows(kind, table.iloc[loan].to_dict(), TIMES, "downside")
        assert_allclose(by_scenario["downside"][:, loan], plain[:, -1], rtol=0, atol=1e-11)
    weighted = sum(weight * by_scenario[name] for name, weight in FORECASTS.weights.items())
    assert_allclose(chains.default_probability(TIMES[::-1], table.rating), weighted[::-1], rtol=0, atol=1e-14)
    assert chains.default_probability(1.0, "Current").shape == (150,)


@pytest.mark.parametrize("step", [1 / 12, None])
def test_labels_and_two_clocks(step):
    panel = loan_book.panel(1500)
    panel["region"] = np.array(["north", "south", "west"])[panel.loan % 3]
    panel["left"] = 30 - panel.loan % 7 - panel.age / 12
    panel["month"] = 12 * panel.time + panel.loan % 50
    clocks = {"age": 12, "left": -1, "month": 12}
    table = {
        "region": ["west", "north"],
        "age": [3, 70],
        "left": [20.5, 28],
        "month": [9, 30],
        "rating": ["30", "Current"],
    }
    with quietly():
        fit = cf.fit_regression(
            loan_histories(panel), ["region", *clocks], step=step, splines={"age": 3, "left": 2}, shared="direction"
        )
        pds = fit.chains_for(table, clocks=clocks).default_probability(TIMES[:-1], table["rating"])
        held = fit.chains_for(table, clocks=dict.fromkeys(clocks, 0)).default_probability(3.3, table["rating"])
    for k, loan in enumerate(pd.DataFrame(table).to_dict("records")):
        assert_allclose(
            pds[:, k], twin.rows_at(fit, loan, TIMES[:-1], path=lambda t: {}, clocks=clocks)[:, -1], atol=1e-11
        )
        state = fit.states.index(loan.pop("rating"))
        assert held[k] == pytest.approx(fit.chain_for(loan).default_probability(3.3)[state], abs=1e-11)


def test_a_continuous_fit_follows_a_forecast_within_a_month():
    fit, loan = fit_of("continuous"), {"score": 650, "ltv": 90, "age": 30}
    with quietly():
        path = cf.Forecasts({"time": [0, 0.1], "unemployment": [4.5, 9]})
        chains = fit.chains_for({name: [value] for name, value in loan.items()}, forecasts=path, clocks={"age": 0})
        whole = cf.PiecewiseChain([fit.chain_for(loan | {"unemployment": u}) for u in (4.5, 9)], 0.1)
    assert_allclose(
        chains.default_probability([0.12, 2], "30")[:, 0], whole.default_probability([0.12, 2])[:, 1], atol=1e-12
    )


def test_the_true_model_gives_the_reference_loss():
    table = loan_book.book(1000)
    result = cf.expected_credit_loss(
        loan_portfolio(table), loan_coverage.true_curves(table, 300), weights=FORECASTS.weights
    )
    assert result.lifetime.sum() == pytest.approx(5_221_294.72, abs=0.006)


@pytest.mark.slow
def test_lifetime_losses_are_within_five_percent_of_the_truth():
    with quietly():
        ratios = loan_coverage.losses_over_truth(fit_of("monthly", 40_000), 3000)
    assert len(ratios) == 3 and max(abs(ratio - 1) for ratio in ratios.values()) < 0.05


def test_draws_have_the_spread_that_the_covariance_implies():
    with quietly():
        fit = cf.fit_regression(loan_histories(loan_book.panel(3000)), step=1 / 12)
    draws = fit.chains_for({"id": [1]}).sample_chains(400, rng=0)
    pds = [one.default_probability(1 / 12, "60")[0] for one in draws]
    pairs = loan_book.panel(3000).query("status == '60' and time < 8")
    pd = fit.baseline.default_probability(1 / 12)[2]
    binomial = np.sqrt(pd * (1 - pd) / len(pairs))
    assert_near(np.std(pds), binomial, binomial / np.sqrt(2 * len(pds)))
    assert_near(np.mean(pds), pd, binomial / np.sqrt(len(pds)))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda table: table.drop(columns="ltv"), ["'ltv'", "forecasts="]),
        (lambda table: table.assign(ltv=table.ltv.where(table.index != 7)), ["loan 7", "'ltv'", "missing"]),
        (
            lambda table: table.assign(ltv=table.ltv.astype(object).where(table.index != 3, "n/k")),
            ["loan 3", "'ltv'", "'n/k'"],
        ),
        (lambda table: table.assign(age=np.inf), ["loan 0", "'age'", "inf"]),
        (lambda table: table.iloc[:0], ["table", "0 entries"]),
        (lambda table: table.to_numpy(), ["table", "ndarray"]),
    ],
)
def test_a_bad_table_names_the_loan_and_the_column(change, named):
    with refuses(*named):
        chains_of("monthly", change(loan_book.book(10)))


def test_other_faults():
    table, fit = loan_book.book(10), fit_of("monthly")
    chains = chains_of("monthly", table)
    with refuses("Loan 1", "'90'"):
        chains.default_probability(1, ["30", "90"] * 5)
    with refuses("scenario", "'bad'"):
        chains.default_probability(1, "30", scenario="bad")
    with refuses("clocks=", "'unemployment'"):
        fit.chains_for(table, forecasts=FORECASTS, clocks={"unemployment": 1})
    with refuses("forecasts", "'z'"):
        fit.chains_for(table.assign(unemployment=5), forecasts=cf.Forecasts({"time": [0], "z": 0}), clocks=CLOCKS)
    with refuses("10 loans", "9 positions"):
        cf.expected_credit_loss(loan_portfolio(table[:9]), chains)
    with refuses("'score'", "chains_for"):
        cf.expected_credit_loss(loan_portfolio(table[::-1], columns={"score": table.score[::-1]}), chains)
    table.loc[4, "ltv"] = 1e4
    with refuses("loan 4", 30_000):
        chains_of("continuous", table).default_probability(1, "Current")


def test_one_warning_sums_up_the_values_out_of_range():
    table = loan_book.book(50)
    table.loc[[3, 9], "score"], table.loc[5, "ltv"] = [0, 9999], 0.8 - 100
    with warns("out_of_range") as notes:
        fit_of("monthly", 20_000).chains_for(
            table, forecasts=cf.Forecasts({"time": [0], "unemployment": 25}), clocks=CLOCKS
        )
    (note,) = notes
    assert_names(note, "'score'", "2 loans", 9999, "loan 9", "'ltv'", "1 loan", "'unemployment'", 25)


def test_an_age_that_would_stand_still_gets_a_warning():
    with warns("clock_differs", naming=["'age'", 12, "clocks="]):
        fit_of("monthly", 20_000).chains_for(loan_book.book(5), forecasts=FORECASTS)


def test_saved_chains_give_the_same_pds(tmp_path):
    table = loan_book.book(20)
    for chains in (chains_of("monthly", table), chains_of("continuous", table)["upside"]):
        chains.save(tmp_path / "chains.json")
        again = cf.load(tmp_path / "chains.json")
        assert_array_equal(
            again.default_probability(TIMES, table.rating), chains.default_probability(TIMES, table.rating)
        )
        assert repr(again) == repr(chains) and "age (+12 a year)" in repr(again)


def test_given_curves_have_a_constant_hazard_between_and_after_their_times():
    curves = cf.DefaultCurves([0, 1, 3], [[0, 0, 0], [0.1, 0, 0.2], [0.4, 0.19, 1]])
    expected = {0.5: [1 - 0.9**0.5, 0, 1 - 0.8**0.5], 2: [1 - (0.9 * 0.6) ** 0.5, 0.1, 1], 5: [0.6, 1 - 0.81**2, 1]}
    for years, pds in expected.items():
        result = cf.expected_credit_loss(cf.Portfolio([1] * 3, pd=0.1, maturity=years, rate=0), curves)
        assert_allclose([result.lifetime, result.lifetime_pd], [pds, pds], atol=1e-14)


@pytest.mark.parametrize(
    ("t", "pds", "named"),
    [
        ([1, 2], [[0.1, 0.2], [0.2, 0.1]], ["loan 1", 0.2, 0.1, "2 years"]),
        ([1, 2], [[1, 2], [3, 4]], ["loan 1", "1 years", 2, "percent"]),
        ([1, 2], [[0.1, np.nan], [0.2, 0.3]], ["loan 1", "1 years", "NaN"]),
        ([1, 2], [[0.1, np.nan], [0.2, np.nan]], ["loan 1", "1 years", "NaN"]),
        ([0, 1, 2], [[0, 0], [0.1, np.nan], [0.2, np.nan]], ["loan 1", "1 years", "NaN"]),
        ([1, 2, 3], [[0.5], [0.1], [np.nan]], ["loan 0", 0.5, 0.1]),
        ([1, 3, 2], [[0.1], [0.5], [np.nan]], ["t[2]", 2]),
        ([2, 1], [[0.1], [0.2]], ["t[1]", 1]),
        ([0, 1], [[0.1], [0.2]], ["loan 0", "0 years", 0.1]),
        ([1, 2, 3], [[0.1, 0.2, 0.3]], ["default_probability", "(1, 3)"]),
    ],
)
def test_bad_curves(t, pds, named):
    with refuses(*named):
        cf.DefaultCurves(t, pds)


@pytest.mark.parametrize("own", ["chains", "curves"])
def test_the_simulation_has_the_provisions_expected_loss(own):
    table = loan_book.book(300)
    table["maturity"] = np.random.default_rng(0).uniform(0.2, 3, len(table))
    book = loan_portfolio(table, discount_rate=0, undrawn=table.exposure / 2, ccf=0.6)
    model = chains_of("monthly", table)["downside"]
    if own == "curves":
        model = cf.DefaultCurves([0.5, 2], model.default_probability([0.5, 2], table.rating))
    losses = cf.simulate_losses(book, model, horizon=3, scenarios=100_000, rng=0)
    assert_figure(losses.expected_loss(), cf.expected_credit_loss(book, model).lifetime.sum())


def test_what_the_simulation_cannot_do_with_own_curves():
    table = loan_book.book(4)
    book, chains = loan_portfolio(table), chains_of("monthly", table)
    for model, options, named in [
        (chains, {}, ["chains['upside']"]),
        (chains["base"], {"mode": "migration"}, ["mode='default'"]),
        (chains["base"], {"liquidity_horizon": 0.25}, ["liquidity_horizon="]),
    ]:
        with refuses(*named):
            cf.simulate_losses(book, model, **options)
    twice = table.iloc[[0, 0, 1]]
    hedged = cf.Portfolio([1, -1, 0], rating="30", obligor=list("aab"))
    assert not cf.simulate_losses(hedged, chains_of("monthly", twice)["base"], scenarios=1000, rng=0).losses.any()
    assert cf.risk_charges(book, chains["base"], scenarios=20_000, rng=0).irc is None


def test_a_stress_beyond_a_spline_and_a_code_with_a_leading_zero():
    panel = loan_book.panel(3000).assign(region=lambda table: 1 + table.loan % 2)
    with quietly():
        fit = cf.fit_regression(
            loan_histories(panel),
            ["unemployment", "region"],
            step=1 / 12,
            splines={"unemployment": 2},
            categorical="region",
        )
    with warns("out_of_range", naming=["'unemployment'", 9.5, "spline"]):
        chains = fit.chains_for({"region": ["01", 1]}, forecasts=cf.Forecasts({"time": [0], "unemployment": 9.5}))
    assert np.ptp(chains.default_probability(1, "Current")) == 0


def test_draws_along_other_forecasts_get_a_warning():
    table = loan_book.book(20)
    draws = chains_of("monthly", table, cf.Forecasts({"time": [0], "unemployment": 4.5})).sample_chains(20, rng=0)
    chains = chains_of("monthly", table, cf.Forecasts({"time": [0], "unemployment": 9}))
    with warns("samples_disagree", "last_value_held", naming="forecasts"):
        cf.expected_credit_loss(loan_portfolio(table), chains, sampled_chains=draws)


def test_a_curve_that_stops_early_goes_on_at_its_last_hazard():
    curves = cf.DefaultCurves([1, 2, 4], [[0.1, 0.1], [0.28, np.nan], [np.nan, np.nan]])
    assert_allclose(1 - curves.default_probability[-1], [0.72 * 0.8**2, 0.9**4])


def test_one_worker_never_asks_for_the_cores(monkeypatch):
    table = loan_book.book(50)
    table["maturity"] = np.linspace(0.2, 3, len(table))
    book, chains = loan_portfolio(table), chains_of("monthly", table)["base"]
    curves = cf.DefaultCurves(1, chains.default_probability(1, table.rating))
    asked = []
    monkeypatch.setattr(machine, "cores", lambda: asked.append("cores") or 2)
    for model in (chains, curves):
        with quietly():
            losses = cf.simulate_losses(book, model, precision=0.1, rng=0, workers=1)
            losses.contributions(0.975)
            losses.incremental(cf.Portfolio([100], pd=0.1), 0.975)
            cf.risk_charges(book, model, scenarios=2000, rng=0, workers=1)
            cf.expected_credit_loss(book, model, sampled_chains=[model] * 2, workers=1).by_period()
    assert not asked
    cf.simulate_losses(book, chains, scenarios=100, rng=0)
    assert asked


@pytest.mark.parametrize(
    ("series", "today", "is_doubted"),
    [
        ({"ltv": 80, "Jobless rate": 8}, {"unemployment": np.linspace(4, 5, 10)}, True),  # It went by the date.
        ({"unemployment": 8, "Indexed LTV": 90}, {}, True),
        ({"unemployment": 8, "scroe": 650}, {}, True),
        ({"unemployment": 8, "gearing": 90}, {"ltv": 80}, True),  # All loans share it.
        ({"unemployment": 8, "oil price": 90, "mortgage rate": 5}, {}, False),
    ],
)
def test_a_series_that_may_be_misnamed_gets_a_warning(series, today, is_doubted):
    table, forecasts = loan_book.book(10).assign(**today), cf.Forecasts({"time": [0], **series})
    with warns(*["forecast_misnamed"] * is_doubted) as notes:
        chains = fit_of("monthly", 20_000).chains_for(table, forecasts=forecasts, clocks=CLOCKS)
    assert len(notes) == is_doubted
    with quietly():
        assert ("forecast_misnamed" in codes(cf.expected_credit_loss(loan_portfolio(table), chains))) == is_doubted
