"""Covariates that move with the balance and an index, and LGDs that follow them, in each consumer."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite import cases, loan_book
from tests.loan_cases import CLOCKS, fit_of
from tests.support import assert_figure, codes, noted, quietly, refuses, warns
from tests.twins import loans as twin
from tests.twins.provisions import balances, loan_loss

ECONOMY = loan_book.forecasts()
INDEXED = {"ltv": "house prices"}
CURVE = cf.LgdCurve("ltv", [40, 80, 120], [0.1, 0.3, 1.2])
DEFAULT = loan_book.STATES.index("Default")


@functools.cache
def fit_for(kind):
    if kind != "splines":
        return fit_of(kind)
    with quietly():
        records = cases.loan_histories(loan_book.panel(3000))
        return cf.fit_regression(records, cases.LOAN_COVARIATES, step=1 / 12, splines={"age": 5, "ltv": 3})


def table_of(n, same_age=False):
    """Some ratios leave the range of the records, at either end."""
    random = np.random.default_rng(n)
    table = loan_book.book(n).assign(
        rating=random.choice(["Current", "30", "60"], n),
        maturity=np.append([0.02, 1], random.uniform(1, 4, n - 2)),
        repayment=random.choice(["bullet", "linear", "annuity"], n),
        ltv=random.uniform(30, 140, n),
    )
    balloon, instalment = (table.exposure * random.choice([0, 0, share], n) for share in (0.4, 0.03))
    return table.assign(balloon=balloon, instalment=instalment, age=20 if same_age else table.age)


def book_of(table, **changes):
    fields = table.drop(columns=["score", "ltv", "age"])
    return cf.Portfolio(**dict(fields) | changes, columns=table[["score", "ltv", "age"]], stage=2)


def chains_for(kind, table, economy=ECONOMY):
    with quietly():
        return fit_for(kind).chains_for(table, forecasts=cf.Forecasts(economy), clocks=CLOCKS, indexed=INDEXED)


class Plain:
    """One loan in one scenario."""

    def __init__(self, kind, loan, scenario, period=1 / 12):
        self.fit, self.loan, self.economy = fit_for(kind), loan, ECONOMY[ECONOMY.scenario == scenario]
        self.terms = {name: loan[name] for name in ("maturity", "rate", "repayment")} | {"period": period}
        self.terms |= {name: loan[name] / loan["exposure"] for name in ("balloon", "instalment")}
        self.owed = balances(**self.terms)

    def moving(self, t):
        now = self.economy[self.economy.time <= t + 1e-9].iloc[-1]
        balance = self.owed[min(int(t / self.terms["period"] + 1e-6), len(self.owed) - 1)]
        ltv = self.loan["ltv"] * balance * self.economy["house prices"].iloc[0] / now["house prices"]
        return {"unemployment": now.unemployment, "ltv": ltv, "age": self.loan["age"] + 12 * t}

    def rows(self, times):
        def path(t):
            moving = self.moving(t)
            return moving | {"ltv": np.clip(moving["ltv"], *self.fit._predictor.range_of("ltv"))}

        return twin.rows_at(self.fit, self.loan, list(times), path=path, clocks=CLOCKS)

    def loss(self, curve, **options):
        def lgd_at(t):
            return (
                self.loan["lgd"]
                if curve is None
                else np.interp(self.moving(t)[curve.covariate], curve.values, curve.lgds)
            )

        return loan_loss(
            lambda t: self.rows(t)[:, DEFAULT], amount=self.loan["exposure"], lgd_at=lgd_at, **self.terms, **options
        )


@pytest.mark.parametrize("same_age", [False, True])
@pytest.mark.parametrize("kind", ["monthly", "quarterly", "continuous", "splines"])
def test_each_states_chance_is_the_twins(kind, same_age):
    table, times = table_of(40, same_age), [0.1, 1, 1.7]
    found = chains_for(kind, book_of(table)).state_probability(times, table.rating, scenario="downside")
    assert_allclose(chains_for(kind, table).state_probability(times, table.rating, scenario="downside"), found)
    for k, loan in table[table.maturity > 1.7].head(6).iterrows():
        assert_allclose(found[:, k], Plain(kind, dict(loan), "downside").rows(times), rtol=1e-10, atol=1e-15)


@pytest.mark.parametrize(
    "kind, period", [("monthly", 1 / 12), ("quarterly", 1 / 12), ("continuous", 1 / 12), ("splines", 0.4)]
)
def test_the_provision_is_the_twins_with_every_feature_on(kind, period):
    table = table_of(7)
    by_unemployment = cf.LgdCurve("unemployment", [4, 8], [0.2, 0.6])
    curves = {"upside": None, "base": CURVE, "downside": by_unemployment if period < 0.4 else CURVE}
    lgd = {name: curve for name, curve in curves.items() if curve}
    own_table = table[["score", "ltv", "age"]]  # The balances come from the portfolio.
    with quietly():
        found = cf.expected_credit_loss(
            book_of(table), chains_for(kind, own_table), lgd=lgd, period=period, accrue=True
        )
    options = {"discount_rate": None, "accrue": True}
    first_year = np.zeros(len(table))
    for scenario, curve in curves.items():
        loans = [Plain(kind, dict(loan), scenario, period) for _, loan in table.iterrows()]
        lifetime = [loan.loss(curve, horizon=np.inf, **options) for loan in loans]
        assert_allclose(found.to_frame()[f"ecl_{scenario}"], lifetime, rtol=1e-10, atol=1e-12)
        first_year += found.weights[scenario] * np.array([loan.loss(curve, horizon=1, **options) for loan in loans])
    assert_allclose(found.twelve_month, first_year, rtol=1e-10, atol=1e-12)
    assert found.by_period().discounted_loss.sum() == pytest.approx(found.total, rel=1e-10)


def test_an_lgd_can_follow_a_clock_and_a_loan_in_default_has_todays():
    table, curve = table_of(4).assign(rating=["Default", "30", "30", "30"]), cf.LgdCurve("age", [0, 150], [0.6, 0.1])
    with quietly():
        found = cf.expected_credit_loss(book_of(table, lgd=curve), chains_for("monthly", table)["base"])
    assert found.ecl[0] == pytest.approx(table.exposure[0] * (0.6 - table.age[0] / 300))
    plain = Plain("monthly", dict(table.loc[3]), "base").loss(curve, horizon=np.inf, discount_rate=None)
    assert found.ecl[3] == pytest.approx(plain, rel=1e-10)


@pytest.mark.parametrize("engine", ["integrate", "simulate"])
@pytest.mark.parametrize("rollover", [False, True])
def test_both_engines_have_the_twins_expected_loss(engine, rollover):
    table = table_of(12)
    book = book_of(table, lgd=CURVE)
    options = {"horizon": 2, "rollover": rollover, "engine": engine, "precision": 0.05, "rng": 0}
    with quietly():
        losses = cf.simulate_losses(book, chains_for("monthly", book)["downside"], **options)
    if rollover:
        table = table.assign(maturity=9, repayment="bullet", balloon=0, instalment=0)
    loans = [Plain("monthly", dict(loan), "downside") for _, loan in table.iterrows()]
    expected = sum(loan.loss(CURVE, horizon=2, discount_rate=0) for loan in loans)
    assert_figure(losses.expected_loss(), expected, truth_error=1e-6 * expected)


def test_segments_draws_and_saved_files_keep_them(tmp_path):
    table = table_of(30)
    book = book_of(table, lgd=CURVE, sector=np.where(table.index % 2, "homes", "firms"))
    chains = chains_for("monthly", book)["downside"]
    book.save(tmp_path / "book.json")
    chains.save(tmp_path / "chains.json")
    firms = cf.DefaultCurves(1, np.full(len(table), 0.1))
    with quietly():
        whole = cf.expected_credit_loss(book, chains, sampled_chains=[chains, chains])
        loaded = cf.expected_credit_loss(cf.load(tmp_path / "book.json"), cf.load(tmp_path / "chains.json"))
        parts = cf.expected_credit_loss(book, cf.BySegment("sector", {"homes": chains, "firms": firms}))
        fixed = cf.expected_credit_loss(book_of(table, lgd=np.interp(table.ltv, CURVE.values, CURVE.lgds)), firms)
    assert_allclose(whole.samples, whole.total, rtol=1e-12)
    assert np.array_equal(loaded.ecl, whole.ecl) and loaded.digest == whole.digest
    assert_allclose(parts.ecl, np.where(table.index % 2, whole.ecl, fixed.ecl), rtol=1e-12)
    assert "lgd_held" in codes(parts) - codes(whole)


def test_a_ratio_that_only_the_lgd_uses_can_be_indexed():
    with quietly():
        fit = cf.fit_regression(cases.loan_histories(loan_book.panel(300)), step=1 / 12)
        book = cf.Portfolio([1], rating="60", maturity=2, stage=2, columns={"cover": [50]})
        chains = fit.chains_for(
            book, forecasts=cf.Forecasts({"time": [0, 1], "prices": [2, 1]}), indexed={"cover": "prices"}
        )
    first, both = chains.default_probability([1, 2], "60")[:, 0]
    found = cf.expected_credit_loss(book, chains, lgd=cf.LgdCurve("cover", [0, 100], [0, 1]))
    assert found.total == pytest.approx(0.5 * first + (both - first))


@pytest.mark.parametrize(
    "prices, indexed, named",
    [
        ([100, 0, 100, 100], INDEXED, ["house prices", "upside"]),
        ([100, 100, -3, 100], INDEXED, ["house prices", "-3"]),
        ([np.nan, 100, 100, 100], INDEXED, ["house prices", "upside"]),
        ([100] * 4, {"ltv": "rents"}, ["rents"]),
        ([100] * 4, {"lvt": "house prices"}, ["lvt"]),
        ([100] * 4, {"age": "house prices"}, ["age"]),
        ([100] * 4, {"unemployment": "house prices"}, ["unemployment"]),
        ([100] * 4, ["ltv"], ["indexed"]),
    ],
)
def test_a_bad_index_is_refused(prices, indexed, named):
    forecasts = cf.Forecasts(ECONOMY.assign(**{"house prices": prices * 3}))
    with refuses(*named):
        fit_of("monthly").chains_for(table_of(3), forecasts=forecasts, clocks=CLOCKS, indexed=indexed)


def test_a_bad_ratio_or_curve_is_refused():
    with refuses("loan 1", "ltv"):
        chains_for("monthly", table_of(3).assign(ltv=[50, -1, 50]))
    with refuses("loan 2", "maturity"):
        chains_for("monthly", table_of(3).assign(maturity=[1, 1, 360]))
    with refuses("cover"):
        cf.Portfolio([1], pd=0.1, lgd=cf.LgdCurve("cover", [0, 1], [0, 1]))
    for values, lgds, named in (([2, 1], [0, 1], "values"), ([1, 2], [20, 50], "percent"), ([1], [0.2], "values")):
        with refuses(named):
            cf.LgdCurve("ltv", values, lgds)


def test_growth_rates_are_not_taken_for_an_index_in_silence():
    forecasts = cf.Forecasts(ECONOMY.assign(**{"house prices": [3, 1, 2, 4] * 3}))
    with warns("doubtful_index", naming="house prices"):
        fit_of("continuous").chains_for(loan_book.book(3), forecasts=forecasts, clocks=CLOCKS, indexed=INDEXED)


def test_a_covariate_that_moved_in_the_records_is_not_frozen_in_silence():
    panel = loan_book.panel(3000)
    panel = panel.assign(ltv=panel.ltv + np.random.default_rng(0).normal(0, 10, len(panel)))
    with quietly():
        fit = cf.fit_regression(cases.loan_histories(panel), ["ltv", "score"], step=1 / 12, shared="direction")
    table = pd.DataFrame({"ltv": [70], "score": [700]})
    with warns("covariate_frozen", naming="ltv") as (notes):
        fit.chains_for(table)
    assert "score" not in notes[0]
    prices = cf.Forecasts({"time": [0], "house prices": 1})
    for options in ({"clocks": {"ltv": 0}}, {"indexed": INDEXED, "forecasts": prices}):
        assert "covariate_frozen" not in codes(fit.chains_for(table, **options))


def test_a_portfolios_age_in_years_serves_a_clock_in_months():
    table = loan_book.book(3)
    book = cf.Portfolio(table.exposure, rating="30", age=table.age / 12, columns=table[["score", "ltv"]])
    with quietly():
        chains = fit_of("monthly").chains_for(book, forecasts=cf.Forecasts(ECONOMY), clocks=CLOCKS)
    assert_allclose(chains.to_frame().age, table.age)


def test_a_ratio_in_another_unit_or_of_another_date_gets_a_warning():
    table = loan_book.book(3).assign(maturity=1, repayment="bullet")
    forecasts, chains = cf.Forecasts(ECONOMY), chains_for("continuous", table)
    with warns("out_of_range", naming=["ltv", "unit"]):
        fit_of("continuous").chains_for(table.assign(ltv=0.8), forecasts=forecasts, clocks=CLOCKS, indexed=INDEXED)
    with warns("doubtful_percents", naming="ltv"):
        cf.expected_credit_loss(book_of(table), chains, lgd=cf.LgdCurve("ltv", [0.4, 1.2], [0.1, 0.5]))
    with warns("covariates_differ", naming="ltv"):
        cf.expected_credit_loss(book_of(table.assign(ltv=1.3 * table.ltv)), chains)


def test_a_book_that_repays_otherwise_than_the_chains_table_warns():
    table = table_of(12).assign(repayment="linear", balloon=0.0, instalment=0.0, maturity=3.0)
    chains = chains_for("splines", book_of(table))
    with quietly():
        same = cf.expected_credit_loss(book_of(table), chains, period=0.25)
        bullets = cf.expected_credit_loss(book_of(table, repayment="bullet"), chains)
    assert "covariates_differ" not in codes(same)
    noted(bullets, "covariates_differ", 12)
