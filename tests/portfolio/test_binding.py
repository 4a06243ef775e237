"""Models of several kinds in one book, and the same scenarios and draws in both engines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctmc_fast as cf
from bench.suite import loan_book
from bench.suite.cases import loan_portfolio
from tests.loan_cases import FORECASTS, chains_of
from tests.support import SIGMAS, assert_figure, quietly, refuses, warns

STATES = ["A", "B", "D"]
QUARTER = np.array([[0.9, 0.099, 0.001], [0.05, 0.9, 0.05], [0, 0, 1]])
RATED = cf.Portfolio(np.arange(1.0, 31), rating=["A", "B"] * 15, lgd=0.5)


def test_a_quarterly_matrix_in_a_year_is_its_fourth_power():
    quarterly = cf.Transitions(QUARTER, states=STATES, horizon=0.25)
    yearly = cf.Transitions(np.linalg.matrix_power(QUARTER, 4), states=STATES)
    found, wanted = (cf.simulate_losses(RATED, one, scenarios=5000, rng=0) for one in (quarterly, yearly))
    assert_allclose(found.losses, wanted.losses)
    found, wanted = (cf.risk_charges(RATED, one, scenarios=20_000, rng=0) for one in (quarterly, yearly))
    assert found.idr == pytest.approx(wanted.idr)
    with refuses(0.25, 0.6, "fit_em"):
        cf.simulate_losses(RATED, quarterly, horizon=0.6)


def test_fits_as_sampled_chains_are_their_chains():
    fits = [cf.fit_em(cf.Transitions([[80, 18, 2], [10, 80, n]], states=STATES)) for n in (5, 30)]
    found, wanted = (
        cf.risk_charges(RATED, fits[0], sampled_chains=draws, scenarios=20_000, rng=0).samples["idr"]
        for draws in (fits, [fit.chain for fit in fits])
    )
    assert_array_equal(found, wanted)
    assert found[0] < found[1]


@pytest.fixture(scope="module")
def mixed():
    """Two segments with their own curves and one with a chain, shuffled, and a loan in default in each."""
    table = loan_book.book(30)
    sector = np.random.default_rng(0).permutation(["homes", "cards", "firms"] * 10)
    table.loc[sector == "firms", "rating"] = ["A", "B"] * 4 + ["D", "B"]
    table.loc[np.argmax(sector == "homes"), "rating"] = "Default"
    table.loc[np.argmax(sector == "cards"), "rating"] = "Default"
    book = loan_portfolio(table, sector=sector, original_pd=np.linspace(0.001, 0.1, 30))
    homes = chains_of("monthly", table[sector == "homes"])

    def models(scenario, stress=1.0):
        k = stress * (1 + FORECASTS.scenarios.index(scenario))
        return {
            "firms": cf.MarkovChain(k * np.array([[-0.11, 0.1, 0.01], [0.1, -0.15, 0.05], [0, 0, 0]]), states=STATES),
            "homes": homes[scenario],
            "cards": cf.DefaultCurves([1, 3], k * np.outer([1, 2], np.linspace(0.01, 0.05, 10))),
        }

    return book, sector, models


def test_a_mixed_books_provision_is_that_of_its_segments_alone(mixed):
    book, sector, models = mixed

    def provision(book, pick, lgd):
        chain, *draws = ({name: pick(models(name, k)) for name in FORECASTS.scenarios} for k in (1, 0.5, 2))
        terms = {"weights": FORECASTS.weights, "staging": cf.Staging(by_scenario=True), "lgd": {"base": lgd}}
        return cf.expected_credit_loss(book, chain, sampled_chains=draws, **terms)

    lgd = np.linspace(0.2, 0.9, len(book))
    with quietly():
        whole = provision(book, lambda each: cf.BySegment("sector", each), lgd)
        alone = {
            name: provision(book[sector == name], lambda each, name=name: each[name], lgd[sector == name])
            for name in ("homes", "cards", "firms")
        }
    assert set(whole.stage) == {1, 2, 3}
    for name, part in alone.items():
        assert_allclose(whole.ecl[sector == name], part.ecl)
        assert_allclose(whole.lifetime_pd[sector == name], part.lifetime_pd)
        assert_array_equal(whole.stage[sector == name], part.stage)
    assert_allclose(whole.samples, sum(part.samples for part in alone.values()))
    assert whole.by_scenario["base"] == pytest.approx(sum(part.by_scenario["base"] for part in alone.values()))
    periods = whole.by_period()
    assert periods.discounted_loss.sum() == pytest.approx(whole.lifetime.sum())
    cards = alone["cards"].by_period().performing
    assert_allclose(periods["performing (cards)"].iloc[: len(cards)], cards)


def test_a_mixed_books_simulation_has_the_mean_of_its_segments(mixed):
    book, sector, models = mixed
    each = models("base")
    with quietly():
        whole = cf.simulate_losses(book, cf.BySegment("sector", each), horizon=2, pd_floor=0.02, rng=0)
        alone = [
            cf.simulate_losses(book[sector == name], one, horizon=2, pd_floor=0.02, rng=k).expected_loss()
            for k, (name, one) in enumerate(each.items(), start=1)
        ]
    error = np.linalg.norm([one.standard_error for one in alone])
    assert_figure(whole.expected_loss(), sum(one.value for one in alone), error)


def test_segments_bring_their_scenarios_and_may_have_curves_for_the_whole_book():
    table = loan_book.book(12)
    book, chains = loan_portfolio(table, sector=["a", "b", "b"] * 4, stage=2), chains_of("monthly", table)
    own = chains_of("monthly", table.iloc[::3])
    with warns("last_value_held"):
        found = cf.expected_credit_loss(book, cf.BySegment("sector", {"a": own, "b": chains}))
        wanted = cf.expected_credit_loss(book, chains)
    assert_allclose(found.ecl, wanted.ecl)
    assert found.weights == wanted.weights
    for other, named in [(chains["base"], ["BySegment", "chains["]), (own, ["'b'", 4, 8])]:
        with refuses(*named):
            cf.expected_credit_loss(book, cf.BySegment("sector", {"a": own, "b": other}))


@pytest.mark.parametrize("size", [{"scenarios": 50_000}, {"precision": 0.01}])
def test_a_draw_of_loans_own_curves_gives_its_own_charge(size):
    book, pds = cf.Portfolio(np.linspace(1, 3, 400), pd=0.02), np.linspace(0.005, 0.05, 400)
    curves, other = cf.DefaultCurves([1], [pds]), cf.DefaultCurves([1], [2 * pds[::-1]])
    found = cf.risk_charges(book, curves, sampled_chains=[curves, other], rng=0, **size)
    wanted = cf.risk_charges(cf.Portfolio(book.exposure, pd=2 * pds[::-1]), rng=1, **size).idr
    assert_figure(wanted, found.samples["idr"][1], found.idr.standard_error)
    assert abs(wanted.value - found.idr.value) > SIGMAS * np.hypot(wanted.standard_error, found.idr.standard_error)


def test_a_chain_that_wraps_another_is_never_taken_for_it():
    class Stressed:
        chain = cf.MarkovChain([[-0.1, 0.1], [0, 0]], states=["B", "D"])
        states, default = chain.states, chain.default

        def transition_matrix(self, t, *, start=0.0):
            return self.chain.transition_matrix(2 * t)

    loan = cf.Portfolio([1], rating="B", maturity=1, rate=0, stage=1)
    assert_allclose(cf.expected_credit_loss(loan, Stressed()).total, 1 - np.exp(-0.2))
    with refuses("Stressed"):
        cf.CreditCycle(Stressed(), 0.1)
    with refuses("Stressed"):
        cf.PiecewiseChain([Stressed()], 1)
    with refuses("Stressed"):
        cf.calibrate(Stressed(), [1], {"B": [0.1]})
