import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite import cases
from tests.support import codes, quietly, random_generator, refuses, warns
from tests.twins.provisions import loan_loss


def two_states(pd):
    return cf.MarkovChain([[np.log1p(-pd), -np.log1p(-pd)], [0, 0]], states=["A", "D"])


def test_the_annuity_of_eqlx_ifrs9():
    loan = cf.Portfolio([1e5], pd=0.03, lgd=0.6, maturity=3, rate=0.3, discount_rate=0.31, repayment="annuity")
    found = cf.expected_credit_loss(loan)
    assert (found.twelve_month.round(2), found.lifetime.round(2)) == (1406.99, 2351.36)


def test_the_standards_illustrative_example_8():
    assert round(cf.expected_credit_loss(cf.Portfolio([1e6], pd=0.005, lgd=0.25, maturity=10)).total, 2) == 1250


def test_scenarios_are_weighted():
    chains = {"good": two_states(0.03), "base": two_states(0.07), "bad": two_states(0.17)}
    loan = cf.Portfolio([1000], rating="A", maturity=1)
    found = cf.expected_credit_loss(loan, chains, weights={"bad": 0.3, "good": 0.2, "base": 0.5})
    assert found.total == pytest.approx(92) and found.by_scenario == pytest.approx({"good": 30, "base": 70, "bad": 170})


@pytest.mark.parametrize("period", [1 / 12, 0.4, 1.0, 3.0])
@pytest.mark.parametrize("kind", ["pd", "chain", "fast chain", "piecewise"])
def test_a_plain_twin_agrees_on_random_books(kind, period):
    random, n = np.random.default_rng(len(kind)), 40
    terms = {
        "maturity": np.append(random.uniform(0, 12, n - 4), [0, 0.01, 1, 6]),
        "rate": random.choice([0, 1e-9, -0.01, 0.05, 0.3], n),
        "repayment": random.choice(["bullet", "linear", "annuity"], n),
    }
    discount = random.uniform(0, 0.1, n) if period < 1 else None
    exposure, grade, pd, stage = (
        random.uniform(1, 9, n),
        random.integers(0, 3, n),
        random.uniform(0, 0.3, n),
        random.integers(1, 4, n),
    )
    chain = cf.MarkovChain(random_generator(4, 0) * (100 if kind == "fast chain" else 1))
    if kind == "piecewise":
        chain = cf.PiecewiseChain([chain.transition_matrix(2), chain, chain.transition_matrix(0.5)], [0.7, 1.1, 0.9])
    own = {"pd": pd} if kind == "pd" else {"rating": grade}
    book = cf.Portfolio(exposure, **own, lgd=0.5, **terms, discount_rate=discount, stage=stage)
    scenarios = {} if kind == "pd" else {"chain": {"x": chain, "y": chain}, "weights": {"x": 0.25, "y": 0.75}}
    found = cf.expected_credit_loss(book, **scenarios, period=period)

    def plain(k, horizon):
        def pd_at(t):
            return 1 - (1 - pd[k]) ** t if kind == "pd" else chain.default_probability(t)[:, grade[k]]

        own = {name: column[k] for name, column in terms.items()}
        own["discount_rate"] = None if discount is None else discount[k]
        return (
            exposure[k] / 2
            if stage[k] == 3
            else loan_loss(pd_at, amount=exposure[k] / 2, **own, period=period, horizon=horizon)
        )

    twelve_month, lifetime = ([plain(k, horizon) for k in range(n)] for horizon in (1, np.inf))
    assert_allclose([found.twelve_month, found.lifetime], [twelve_month, lifetime], rtol=2e-6, atol=1e-11)
    assert_allclose(found.ecl, np.where(stage == 1, found.twelve_month, found.lifetime))
    assert_allclose(list(found.by_scenario.values()), found.total, rtol=1e-10)


def test_samples_totals_and_threads():
    book, scenarios = cases.pooled_loans(70_000), cases.scenarios()
    worse = dict.fromkeys(scenarios["chain"], scenarios["chain"]["bad"])
    found = cf.expected_credit_loss(book, **scenarios, sampled_chains=[scenarios["chain"], worse], workers=1)
    alone = cf.expected_credit_loss(book, worse["bad"]).total
    assert_allclose([*found.samples, found.by_scenario["bad"]], [found.total, alone, alone], rtol=1e-10)
    assert found.total < found.interval().low < found.interval().high < alone
    assert list(found.by("stage")) == [1, 2, 3] and found.by("stage")[2] == pytest.approx(
        found.ecl[book.stage == 2].sum()
    )
    assert found.by("rating")["BB"] == pytest.approx(found.ecl[book.rating == "BB"].sum())
    again = cf.expected_credit_loss(book, **scenarios, sampled_chains=[scenarios["chain"], worse], workers=2)
    assert np.array_equal(again.ecl, found.ecl) and again.by_scenario == found.by_scenario


def test_stages_when_none_is_given_or_a_default_has_the_wrong_one():
    terms = {"rating": ["A", "D"], "lgd": 0.4, "maturity": 5}
    found = cf.expected_credit_loss(cf.Portfolio([100, 100], **terms), two_states(0.1))
    assert found.stage.tolist() == [1, 3] and found.ecl == pytest.approx([4, 40]) and "stage_assumed" in codes(found)
    with warns("default_not_in_stage_3", naming=[1]):
        assert cf.expected_credit_loss(cf.Portfolio([100, 100], **terms, stage=1), two_states(0.1)).ecl[1] == 40


@pytest.mark.parametrize(
    ("terms", "options", "named"),
    [
        ({"maturity": [1, -1]}, {}, ["maturity[1]", -1]),
        ({"maturity": 1, "rate": [0.05, 5]}, {}, ["rate[1]", 5, "percent"]),
        ({"maturity": 1, "stage": [1, 4]}, {}, ["stage[1]", 4]),
        ({"maturity": 1, "repayment": "sometimes"}, {}, ["'sometimes'", "bullet", "linear", "annuity"]),
        ({"maturity": 1, "repayment": "annuity"}, {}, ["rate="]),
        ({}, {}, ["maturity="]),
        ({"maturity": 1}, {"weights": {"a": 0.5, "b": 0.4}}, [0.9, "a 0.5", "b 0.4"]),
        ({"maturity": 1}, {"weights": {"a": 0.5, "c": 0.5}}, ["weights", "'b'"]),
        ({"maturity": 1}, {"sampled_chains": [two_states(0.1)] * 2}, ["sampled_chains", "'a'", "'b'"]),
    ],
)
def test_faults_are_named(terms, options, named):
    options = {"chain": dict.fromkeys("ab", two_states(0.1)), "weights": {"a": 0.5, "b": 0.5}} | options
    with refuses(*named):
        cf.expected_credit_loss(cf.Portfolio([1, 1], rating="A", **terms), **options)


def read(text, **options):
    return cf.read_portfolio(io.StringIO(text), **options)


def test_the_terms_are_read_under_their_usual_names():
    book = read(
        "EAD;PD;Remaining months;Interest rate (%);EIR;Amortization type;IFRS9 stage\n"
        "10;1%;18;4,5;0,046;Annuity;Stage 2\n"
    )
    assert_allclose([book.maturity, book.rate, book.discount_rate, book.stage], [[1.5], [0.045], [0.046], [2]])
    again = cf.read_portfolio(book.to_frame())
    assert cf.expected_credit_loss(again).total == cf.expected_credit_loss(book).total and again.repayment == [
        "annuity"
    ]
    assert_allclose(read("exposure,pd,maturity\n1,0.1,31/12/2029\n", as_of="2025-12-31").maturity, [4])
    assert "maturities_used" in codes(cf.simulate_losses(book, scenarios=10))


@pytest.mark.parametrize(
    ("row", "named"),
    [
        ("-2,0.05,1", ["line 3", "'maturity'"]),
        ("2,5,1", ["line 3", "percent='rate'"]),
        ("2,0.05,watch", ["line 3", "'stage'"]),
    ],
)
def test_a_fault_in_a_file_stops_the_provision_but_not_the_risk(row, named):
    book = read(f"exposure,pd,maturity,rate,stage\n1,0.1,1,0.05,1\n1,0.1,{row}\n")
    with quietly():
        assert len(cf.simulate_losses(book, scenarios=1000).contributions(0.9, by="stage")) <= 2
    with refuses(*named):
        cf.expected_credit_loss(book)


def test_dates_need_the_date_of_the_report():
    text = "exposure,pd,maturity\n1,0.1,2029-12-31\n"
    with refuses("as_of="):
        cf.expected_credit_loss(read(text))
    with refuses("line 2", "'maturity'"):
        read(text, as_of="2030-06-30")
