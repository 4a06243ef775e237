"""Balloons, instalments and LGDs above 1, in provisions and in both engines of risk."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from tests.support import DATA, assert_figure, quietly, refuses, warns
from tests.twins.provisions import loan_loss

LOAN = {"exposure": [1e5], "pd": 0.05, "lgd": 0.5, "maturity": 5, "rate": 0.06, "stage": 2}


def random_terms(n, period):
    """Instalments run from less than the interest to twice what the loan needs."""
    random = np.random.default_rng(n)
    table = pd.DataFrame(
        {
            "exposure": random.uniform(1, 9, n) * random.choice([1, -1], n, p=[0.9, 0.1]),
            "pd": random.uniform(0, 0.3, n),
            "lgd": random.uniform(0.1, 1.6, n),
            "maturity": np.append(random.uniform(0, 6, n - 3), [0, 1, 4]),
            "rate": random.choice([0, -0.01, 0.05, 0.3], n),
            "repayment": random.choice(["bullet", "linear", "annuity"], n),
        }
    )
    size = table.exposure.abs()
    return table.assign(
        balloon=size * random.choice([0, np.nan, 0.3, 1, 1.1], n),
        instalment=size * random.choice([0, 0, 0.02, 0.7, 2], n) * period / (table.maturity + 0.5),
    )


def plain_losses(table, **options):
    losses = []
    for loan in table.fillna(0).itertuples():
        terms = {"maturity": loan.maturity, "rate": loan.rate, "repayment": loan.repayment}
        terms |= {"balloon": loan.balloon / abs(loan.exposure), "instalment": loan.instalment / abs(loan.exposure)}
        amount = loan.exposure * loan.lgd
        losses.append(loan_loss(lambda t, pd=loan.pd: 1 - (1 - pd) ** t, amount=amount, **terms, **options))
    return np.array(losses)


@pytest.mark.parametrize("name, expected", [("balloon", 8160.70), ("instalment", 5681.71)])
def test_a_files_balloon_or_instalment_sets_its_provision(name, expected):
    assert round(cf.expected_credit_loss(cf.read_portfolio(DATA / "faults" / f"{name}.csv")).total, 2) == expected


@pytest.mark.parametrize("period", [1 / 12, 0.4])
@pytest.mark.parametrize("own_curves", [False, True])
def test_a_plain_twin_agrees(own_curves, period):
    table = random_terms(80, period)
    model = cf.DefaultCurves(1, table.pd) if own_curves else None
    with quietly():
        found = cf.expected_credit_loss(cf.Portfolio(**table), model, period=period, accrue=True)
    for figures, horizon in ((found.twelve_month, 1), (found.lifetime, np.inf)):
        expected = plain_losses(table, discount_rate=None, period=period, horizon=horizon, accrue=True)
        assert_allclose(figures, expected, rtol=1e-10, atol=1e-14)
    assert found.by_period().discounted_loss.sum() == pytest.approx(found.lifetime.sum(), rel=1e-10)


@pytest.mark.parametrize("engine", ["integrate", "simulate"])
def test_both_engines_lose_the_scheduled_balance(engine):
    table = random_terms(80, 1 / 12)
    with quietly():
        losses = cf.simulate_losses(cf.Portfolio(**table), horizon=3, engine=engine, precision=0.02, rng=0)
    expected = plain_losses(table, discount_rate=0, period=1 / 12, horizon=3).sum()
    assert_figure(losses.expected_loss(), expected, truth_error=1e-6 * expected)


@pytest.mark.parametrize(
    "terms",
    [
        {"instalment": 100},
        {"instalment": 5800},
        {"instalment": 1933.28, "balloon": 5e4},
        {"balloon": 6e6},
        {"balloon": 1},
    ],
)
def test_payments_that_do_not_fit_the_loan_get_a_warning(terms):
    book = cf.Portfolio(**LOAN, **terms)
    with warns("doubtful_schedule", naming="loan 0"):
        cf.expected_credit_loss(book)
    with warns("doubtful_schedule", naming="loan 0"):
        cf.simulate_losses(book, scenarios=100)


@pytest.mark.parametrize(
    "columns", [{"repayment": "annuity", "instalment": 5824.57}, {"repayment": "linear", "instalment": 2166.67}]
)
def test_a_found_instalment_that_only_restates_the_schedule_is_left_unread(columns):
    table = pd.DataFrame(LOAN | columns)
    assert cf.read_portfolio(table).instalment is None
    assert cf.read_portfolio(table, instalment="instalment").instalment == columns["instalment"]


@pytest.mark.parametrize("cell", [1, 0.3, 30])
def test_a_flag_or_a_percent_is_not_taken_for_a_balloon(cell):
    with warns("column_not_used", naming="balloon"):
        assert cf.read_portfolio(pd.DataFrame(LOAN | {"repayment": "annuity", "balloon": cell})).balloon is None


def test_monthly_instalments_are_not_paid_by_the_quarter_in_silence():
    with warns("doubtful_schedule", naming="monthly"):
        cf.expected_credit_loss(cf.Portfolio(**LOAN, instalment=1933.28), period=0.25)
    assert cf.expected_credit_loss(cf.Portfolio(**LOAN, instalment=5824.57), period=0.25).notes == ()


def test_an_lgd_may_be_above_1_but_not_a_percent():
    text = "exposure,pd,lgd\n1,0.1,0.4\n1,0.1,0.5\n1,0.1,{}\n"
    assert cf.read_portfolio(io.StringIO(text.format(2.02))).lgd[2] == 2.02
    with refuses("lgd", "percent"):
        cf.read_portfolio(io.StringIO(text.format(45)))
    with refuses("lgd", "percent"):
        cf.Portfolio([1], pd=0.1, lgd=45)
    with warns("doubtful_percents"):
        cf.read_portfolio(io.StringIO("exposure,pd,lgd\n1,0.1,2\n1,0.1,1.5\n"))


def test_an_age_is_read_only_with_its_unit():
    table = pd.DataFrame(LOAN | {"age": 30})
    assert cf.read_portfolio(table).age is None
    assert cf.read_portfolio(table.rename(columns={"age": "months on book"})).age == 2.5
    book = cf.read_portfolio(table, layout={"columns": {"age": "age"}, "units": {"age": "months"}})
    assert book.age == 2.5 and book.columns["age"] == 30
    again = cf.read_portfolio(book.to_frame())
    assert again.age == 2.5 and again.columns["age"] == 30


def test_an_original_rating_is_a_column_or_one_for_all():
    table = pd.DataFrame({"exposure": [1, 2], "status": ["Current", "Late"], "first": ["Late", "Current"]})
    assert cf.read_portfolio(table, original_rating="first")[[1]].original_rating.tolist() == ["Current"]
    assert cf.read_portfolio(table, original_rating="Current").original_rating.tolist() == ["Current"] * 2
    with refuses("original_rating", "frist"):
        cf.read_portfolio(table, original_rating="frist")
