"""Staging against the model at origination, and by either measure."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import ctmc_fast as cf
from bench.suite import cases, loan_book
from tests.loan_cases import CLOCKS, FORECASTS, chains_of, fit_of
from tests.support import codes, quietly, refuses, warns
from tests.twins.provisions import balances

MEASURES = ["lifetime", "twelve_month"]
STATES = ["A", "B", "Prepaid", "D"]


def chain_of(default=1.0, prepayment=0.1):
    rates = np.array([[0, 0.1, prepayment, 0.004 * default], [0.2, 0, prepayment, 0.05 * default], [0] * 4, [0] * 4])
    return cf.MarkovChain(rates - np.diag(rates.sum(axis=1)), states=STATES)


@functools.cache
def fit_without_arrears(step):
    panel = loan_book.panel(3000)
    with quietly():
        records = cases.loan_histories(panel.assign(status=panel.status.replace({"30": "Current", "60": "Current"})))
        return cf.fit_regression(records, cases.LOAN_COVARIATES, step=step, splines={"age": 5})


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("step", [1 / 12, None])
def test_a_loan_that_went_as_expected_keeps_its_stage_at_any_age(step, measure):
    """Even with a ratio of 1, and although its yearly PD has changed severalfold with its age and its balance."""
    months, term = np.arange(240), {"maturity": 20, "rate": 0.05, "repayment": "annuity"}
    owed = np.array(balances(**term, period=1 / 12, balloon=0.3))[months]
    made = pd.DataFrame({"score": 680, "ltv": 100, "age": 0 * months})
    today = made.assign(ltv=100 * owed, age=months)
    terms = term | {"maturity": 20 - months / 12, "age": months / 12, "balloon": 0.3}
    book = cf.Portfolio(owed, rating="Current", **terms, columns=today)
    economy = cf.Forecasts({"time": [0], "unemployment": 6, "prices": 1})
    with quietly():
        then, now = (
            fit_without_arrears(step).chains_for(table, forecasts=economy, clocks=CLOCKS, indexed={"ltv": "prices"})
            for table in (made, book)
        )
        found = cf.expected_credit_loss(book, now, staging=cf.Staging(1, measure=measure, origination=then))
    table = found.to_frame()
    assert (found.stage == 1).all() and table.yearly_pd.max() > 3 * table.yearly_pd.min()
    assert_allclose(table.yearly_pd, table.original_pd, rtol=1e-9)
    assert "original_rating_assumed" in codes(found)


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("prepayment", [0.0, 0.02, 0.6])
def test_a_change_in_prepayment_alone_moves_no_loan(measure, prepayment):
    def chain(rate, hazard=0.02):
        return cf.MarkovChain([[-rate - hazard, rate, hazard], [0] * 3, [0] * 3], states=["A", "Prepaid", "D"])

    ages = np.linspace(0, 25, 40)
    book = cf.Portfolio(np.ones(40), rating="A", original_rating="A", age=ages, maturity=25.5 - ages)
    staging = cf.Staging(1.01, measure=measure, origination=chain(0.25))
    assert (cf.expected_credit_loss(book, chain(prepayment), staging=staging).stage == 1).all()
    assert (cf.expected_credit_loss(book, chain(prepayment, hazard=0.021), staging=staging).stage == 2).all()


@pytest.mark.parametrize("measure", MEASURES)
def test_the_compared_pds_are_defaults_for_each_year_on_the_book(measure):
    random, n = np.random.default_rng(0), 12
    age, maturity = random.uniform(0, 9, n), random.uniform(0.3, 9, n)
    rating, first = random.integers(0, 2, (2, n))
    names = np.array(STATES)
    book = cf.Portfolio(np.ones(n), rating=names[rating], original_rating=names[first], age=age, maturity=maturity)
    now, then = chain_of(default=2, prepayment=0.3), chain_of()
    found = cf.expected_credit_loss(book, now, staging=cf.Staging(measure=measure, origination=then)).to_frame()

    def plain(chain, state, start, years):
        end = start + (years if measure == "lifetime" else min(years, 1))
        on_book, _ = integrate.quad(lambda t: chain.transition_matrix(t)[state, :2].sum(), start, end)
        return -np.expm1(-np.diff(chain.default_probability([start, end])[:, state])[0] / on_book)

    today = np.array([plain(now, rating[k], 0, maturity[k]) for k in range(n)])
    original = np.array([plain(then, first[k], age[k], maturity[k]) for k in range(n)])
    # Within a month they accrue steadily, and the fastest hazard changes by 3% in one.
    assert_allclose([found.yearly_pd, found.original_pd], [today, original], rtol=0.01)
    assert found.stage.tolist() == (1 + (today > 3 * original)).tolist() and set(found.stage) == {1, 2}


@pytest.mark.parametrize("kind", ["monthly", "continuous"])
def test_loans_own_curves_give_what_a_chain_for_each_does(kind):
    table = loan_book.book(3).assign(rating=["Current", "30", "60"], maturity=[0.4, 2.3, 7])
    terms = {"age": [0.3, 5, 1.77], "original_rating": "Current"}
    economy = cf.Forecasts({"time": [0], "unemployment": 6})
    with quietly():
        chains = fit_of(kind).chains_for(table, forecasts=economy)
        each = {
            k: fit_of(kind).chain_for(dict(table.loc[k, ["score", "ltv", "age"]], unemployment=6)) for k in range(3)
        }
        book = cases.loan_portfolio(table, **terms, columns={"loan": range(3)})
        own, pooled = (
            cf.expected_credit_loss(book, model, staging=cf.Staging(origination=model)).to_frame()
            for model in (chains, cf.BySegment("loan", each))
        )
    assert_allclose(own[["yearly_pd", "original_pd", "ecl"]], pooled[["yearly_pd", "original_pd", "ecl"]], rtol=1e-8)


def test_each_scenario_can_stage_against_origination():
    table = loan_book.book(60)
    book = cases.loan_portfolio(table, age=table.age / 12, original_rating="Current")
    then = chains_of("monthly", table.assign(age=0), cf.Forecasts({"time": [0], "unemployment": 5}))
    now, rules = chains_of("monthly", table), {"ratio": 1.3, "measure": "lifetime", "origination": then}
    with quietly():
        found = cf.expected_credit_loss(book, now, staging=cf.Staging(**rules, by_scenario=True))
        alone = {name: cf.expected_credit_loss(book, now[name], staging=cf.Staging(**rules)) for name in now.scenarios}
    assert "PD increase in some scenarios" in found.stage_reason
    for name in FORECASTS.scenarios:
        assert_allclose(found.to_frame()[f"ecl_{name}"], alone[name].ecl, rtol=1e-12)
        assert found.by_scenario[name] == pytest.approx(alone[name].total)


def test_a_new_loan_with_a_one_year_pd_needs_the_twelve_month_measure():
    chain = chain_of(prepayment=0)
    book = cf.Portfolio([1], rating="A", maturity=20, original_pd=chain.default_probability(1)[0])
    assert cf.expected_credit_loss(book, chain, staging=cf.Staging(2, measure="twelve_month")).stage == 1
    assert cf.expected_credit_loss(book, chain, staging=cf.Staging(2, measure="lifetime")).stage == 2
    with warns("staging_measure_assumed", naming="measure="):
        assert cf.expected_credit_loss(book, chain, staging=cf.Staging(2)).stage == 2
    assert cf.Staging().measure == "lifetime"


def test_a_book_with_only_pds_is_staged_against_a_chain():
    book = cf.Portfolio([1, 1, 1], pd=[0.02, 0.2, 0.2], original_rating="B", age=[1, 1, np.nan], maturity=2)
    with warns("no_original_pd", naming="loan 2"):
        found = cf.expected_credit_loss(book, staging=cf.Staging(origination=chain_of()))
    assert found.stage_reason.tolist() == ["no significant increase", "PD increase", "PD not tested"]
    assert_allclose(found.to_frame().yearly_pd, book.pd)


@pytest.mark.parametrize(
    "terms, named",
    [({"original_rating": "A"}, "age="), ({"age": 1}, "original_rating="), ({"age": 1, "original_rating": "Z"}, "Z")],
)
def test_what_origination_lacks_is_named(terms, named):
    book = cf.Portfolio([1], rating="A", maturity=2, **terms)
    with refuses(named):
        cf.expected_credit_loss(book, chain_of(), staging=cf.Staging(origination=chain_of()))
    with refuses("measure"):
        cf.Staging(measure="life")


def test_chains_that_do_not_start_at_origination_get_a_warning():
    table = loan_book.book(5).assign(age=36, maturity=1)
    book, chains = cases.loan_portfolio(table, age=3, original_rating="Current"), chains_of("monthly", table)
    with warns("clock_differs", naming=["age", "origination="]):
        cf.expected_credit_loss(book, chains, staging=cf.Staging(measure="lifetime", origination=chains))
