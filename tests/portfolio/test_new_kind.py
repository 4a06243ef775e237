"""A kind of model that the library has never seen goes through both engines and the backtest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from ctmc_fast.portfolio.rows import OwnModel, RowTable
from tests.support import assert_figure, refuses

NAMES = list("uvwxyz")
EXPOSURE = np.array([10.0, 20, 30, 40, 50, 60])
SCORE = np.array([0.1, 0.3, 0.2, 0.1, 0.3, 0.3])
MATURITY = np.array([0.4, 2.55, 5, 1, 3.01, 3])
IS_FIRM = np.array([True, False] * 3)


def cumulative(score, t):
    """A hazard that rises with time, as that of no chain by grade does."""
    return 1 - np.exp(-score * t**2)


class ScoreRows(RowTable):
    def __init__(self, scores, floor):
        self.scores, self.of_position = np.unique(scores, return_inverse=True)
        self.count, self.floor, self.in_default = len(self.scores), floor, np.zeros(len(scores), dtype=bool)

    def unfloored_pds(self, rows, lengths, start):
        return 1 - (1 - cumulative(self.scores[rows], start + lengths)) / (1 - cumulative(self.scores[rows], start))


class Scorecard(OwnModel):
    def __init__(self, severity=1.0):
        self.severity = severity

    def rows(self, portfolio, wanted):
        return ScoreRows(self.severity * portfolio.columns["score"], wanted.floor)


def book_of(**terms):
    columns = {"score": SCORE, "kind": np.where(IS_FIRM, "firm", "home")}
    return cf.Portfolio(EXPOSURE, rating="B", obligor=NAMES, columns=columns, **terms)


def test_provisions_with_scenarios_draws_and_periods():
    def scenarios(severity):
        return {"good": Scorecard(severity), "bad": Scorecard(2 * severity)}

    def by_hand(severity):
        pds = 0.7 * cumulative(severity * SCORE, MATURITY) + 0.3 * cumulative(2 * severity * SCORE, MATURITY)
        return EXPOSURE * pds

    book, weights = book_of(maturity=MATURITY, rate=0, stage=2), {"good": 0.7, "bad": 0.3}
    found = cf.expected_credit_loss(book, scenarios(1), weights=weights, sampled_chains=[scenarios(0.5), scenarios(3)])
    assert_allclose(found.ecl, by_hand(1), rtol=1e-9)
    assert_allclose(found.samples, [by_hand(0.5).sum(), by_hand(3).sum()], rtol=1e-9)
    periods = found.by_period()
    assert_allclose(periods["loss"].sum(), found.total)
    surviving = 1 - 0.7 * cumulative(SCORE, 2) - 0.3 * cumulative(2 * SCORE, 2)
    assert_allclose(periods["performing"].iloc[24], (EXPOSURE * surviving)[MATURITY > 2].sum())


@pytest.mark.parametrize(
    ("terms", "options", "defaults"),
    [
        ({"maturity": MATURITY}, {}, cumulative(SCORE, np.minimum(MATURITY, 1))),
        ({}, {"pd_floor": 0.2}, np.maximum(cumulative(SCORE, 1), 0.2)),
        ({}, {"liquidity_horizon": 0.5}, 2 - np.exp(-0.25 * SCORE) - np.exp(-0.75 * SCORE)),
    ],
)
def test_simulation(terms, options, defaults):
    losses = cf.simulate_losses(book_of(**terms), Scorecard(), rng=0, **options)
    assert_figure(losses.expected_loss(), EXPOSURE @ defaults)


def test_in_a_segment_beside_a_chain():
    chain = cf.MarkovChain([[-0.05, 0.05], [0, 0]], states=["B", "D"])
    model = cf.BySegment("kind", {"firm": chain, "home": Scorecard()})
    pds = np.where(IS_FIRM, 1 - np.exp(-0.05), cumulative(SCORE, 1))
    book = book_of(maturity=1, rate=0, stage=1)
    assert_allclose(cf.expected_credit_loss(book, model).ecl, EXPOSURE * pds, rtol=1e-9)
    assert_figure(cf.simulate_losses(book, model, rng=0).expected_loss(), EXPOSURE @ pds)


def test_backtest():
    histories = cf.Histories(NAMES * 2, [0] * 6 + [1] * 6, list("BBBBBB" + "BDBBBB"), states=["B", "D"])
    result = cf.backtest(Scorecard(), histories, portfolio=book_of())
    pds = cumulative(SCORE, 1)
    assert_allclose(result.expected, [[pds.sum(), 0]])
    assert_allclose(result.log_likelihood, np.log(pds[1]) + np.log(1 - np.delete(pds, 1)).sum())
    with refuses("portfolio="):
        cf.backtest(Scorecard(), histories)


def test_what_it_cannot_do_is_refused():
    with refuses("mode='default'"):
        cf.simulate_losses(book_of(), Scorecard(), mode="migration")
    assert cf.risk_charges(book_of(), Scorecard(), scenarios=20_000, rng=0).irc is None
