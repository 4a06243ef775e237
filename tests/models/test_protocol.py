"""Chains of a user's own, in both engines."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import ctmc_fast as cf
from tests.support import assert_figure, refuses
from tests.twins.provisions import loan_loss

RATES = np.array([[-0.25, 0.2, 0.05], [0.1, -0.4, 0.3], [0.0, 0.0, 0.0]])
STATES = ("A", "B", "D")


class Worsening:
    """Its rates grow steadily, and double at a date that is the end of no period."""

    states, default = STATES, "D"

    @staticmethod
    def clock(t):
        return 0.2 * t + 0.4 * t**2 + 0.7 * max(t - 0.6180339, 0.0)

    def transition_matrix(self, t, *, start=0.0):
        return linalg.expm(RATES * (self.clock(start + t) - self.clock(start)))


def answering(matrix, states=STATES, default="D"):
    return type("Mine", (), {"states": states, "default": default, "transition_matrix": lambda self, t: matrix(t)})()


def test_it_is_a_chain_and_so_are_ours(unstable):
    assert all(isinstance(one, cf.Chain) for one in (Worsening(), unstable, cf.PiecewiseChain([unstable], 1)))
    assert not isinstance(unstable.generator, cf.Chain)


@pytest.mark.parametrize("period", [1 / 12, 0.3, 1.0])
def test_its_expected_credit_loss_is_exact(period):
    chain, random = Worsening(), np.random.default_rng(0)
    maturities = np.append(random.uniform(0, 4, 20), [0.61, 0.618, 0.6181, 0.62, 1.0, 2.0])
    grades = np.arange(len(maturities)) % 2
    book = cf.Portfolio(
        np.full(len(grades), 100.0),
        rating=np.array(STATES)[grades],
        maturity=maturities,
        rate=0.06,
        repayment="annuity",
        stage=2,
    )
    found = cf.expected_credit_loss(book, chain, period=period)
    terms = {"amount": 100, "rate": 0.06, "discount_rate": None, "repayment": "annuity", "period": period}
    for losses, horizon in ((found.lifetime, np.inf), (found.twelve_month, 1.0)):
        expected = [
            loan_loss(
                lambda times, i=i: [chain.transition_matrix(t)[i, -1] for t in times],
                maturity=maturity,
                horizon=horizon,
                **terms,
            )
            for i, maturity in zip(grades, maturities, strict=True)
        ]
        assert_allclose(losses, expected, rtol=1e-9)


@pytest.mark.parametrize("n, precision", [(20, None), (4000, 0.01)])
@pytest.mark.parametrize("mode", ["default", "migration"])
def test_its_expected_loss_under_quarterly_resets(mode, n, precision):
    chain, values = Worsening(), np.array([100.0, 90.0, 40.0])
    grades = np.arange(n) % 2
    book = cf.Portfolio(np.ones(n), rating=np.array(STATES)[grades], values=values[None])
    losses = cf.simulate_losses(book, chain, mode=mode, liquidity_horizon=0.25, precision=precision, rng=0)
    moves = sum(chain.transition_matrix(0.25, start=start) for start in (0, 0.25, 0.5, 0.75))
    by_move = (values[:, None] - values) * (np.ones(3) if mode == "migration" else [0, 0, 1])
    exact = (moves * by_move).sum(axis=1)[grades].sum()
    assert_figure(losses.expected_loss(), exact)
    as_the_first_quarter = 4 * (chain.transition_matrix(0.25) * by_move).sum(axis=1)[grades].sum()
    assert exact - as_the_first_quarter > 20 * losses.expected_loss().standard_error
    assert losses.contributions().value.sum() == pytest.approx(losses.expected_shortfall().value)


def test_tiers_with_their_own_periods_and_a_trade():
    chain = Worsening()
    book = cf.Portfolio([1.0, 1.0, 1.0], rating="A", obligor=["x", "y", "z"])
    losses = cf.simulate_losses(book, chain, liquidity_horizon=[0.25, 0.4, 1], scenarios=400_000, rng=0)
    periods = [(0.25 * k, 0.25) for k in range(4)] + [(0, 0.4), (0.4, 0.4), (0.8, 0.2), (0, 1)]
    assert_figure(losses.expected_loss(), sum(chain.transition_matrix(t, start=s)[0, -1] for s, t in periods))
    assert losses.incremental(cf.Portfolio([-1.0], rating="A", obligor=["y"])).value < 0


class DoubledPds(cf.MarkovChain):
    def default_probability(self, t=1.0):
        return np.minimum(2 * super().default_probability(t), 1.0)


class DoubledMatrix(cf.MarkovChain):
    """As written against a release in which there was no start."""

    def transition_matrix(self, t=1.0):
        matrix = super().transition_matrix(t)
        matrix[:2, :2] -= np.diag(matrix[:2, 2])
        matrix[:2, 2] *= 2
        return matrix


@pytest.mark.parametrize("kind", [DoubledPds, DoubledMatrix])
def test_both_engines_follow_a_subclass(kind):
    with_cures = RATES / 4 + [[0, 0, 0], [0, 0, 0], [0, 1, -1]]
    chain, plain = kind(with_cures, states=STATES), cf.MarkovChain(with_cures, states=STATES)
    book = cf.Portfolio([100.0, 50.0], rating=["A", "B"], maturity=1, rate=0, stage=1)
    doubled = 2 * plain.default_probability([1, 0.25])[:, :2] @ book.exposure
    assert cf.expected_credit_loss(book, chain).total == pytest.approx(doubled[0], rel=1e-10)
    assert_figure(cf.simulate_losses(book, chain, rng=0).expected_loss(), doubled[0])
    assert_figure(cf.simulate_losses(book, chain, liquidity_horizon=0.25, rng=0).expected_loss(), 4 * doubled[1])
    assert_allclose(chain.default_table(1), 2 * plain.default_table(1))


def test_a_labelled_matrix_is_matched_by_its_labels():
    def shuffled(t):
        return pd.DataFrame(linalg.expm(RATES * t), STATES, STATES).iloc[::-1, [1, 2, 0]]

    book = cf.Portfolio([1.0], rating="B", maturity=1, rate=0, stage=1)
    assert cf.expected_credit_loss(book, answering(shuffled)).total == pytest.approx(linalg.expm(RATES)[1, 2])


def test_the_plots_and_the_charges_take_it():
    assert len(cf.plot.default_curves(Worsening(), [0.5, 1]).lines) == 2
    book = cf.Portfolio([1.0, 2.0], rating=["A", "B"], duration=2)
    charges = cf.risk_charges(
        book, Worsening(), yields=[0.02, 0.05], sampled_chains=[Worsening()] * 2, scenarios=20_000, rng=0
    )
    assert charges.interval("irc_es").low == pytest.approx(charges.irc_es.value)


@pytest.mark.parametrize(
    "chain, named",
    [
        (answering(lambda t: np.eye(2)), ["(2, 2)", 3]),
        (answering(lambda t: None), ["Mine.transition_matrix", "None"]),
        (answering(lambda t: np.full((3, 3), np.nan)), ["A→A", "NaN"]),
        (answering(lambda t: RATES), ["A→A", -0.25]),
        (answering(lambda t: np.eye(3) / 2), ["row A", 0.5]),
        (answering(lambda t: np.full((3, 3), 1 / 3)), ["leave", "D"]),
        (answering(lambda t: np.eye(3), default="X"), ["Mine.default", "'X'"]),
        (answering(lambda t: np.eye(3), default=None), ["A, B, D", "default="]),
        (Worsening, ["Worsening", "instance"]),
        ("matrix.csv", ["'matrix.csv'", "read_transitions"]),
        (object(), ["object", "states", "default", "transition_matrix"]),
        ([Worsening()], ["list", "PiecewiseChain"]),
    ],
)
def test_what_is_no_chain_is_named(chain, named):
    book = cf.Portfolio([1.0], rating="A", maturity=1, rate=0, stage=1)
    for engine in (cf.simulate_losses, cf.risk_charges, cf.expected_credit_loss):
        with refuses(*named):
            engine(book, chain)


def test_errors_that_only_one_engine_meets():
    book = cf.Portfolio([1.0], rating="A", maturity=3, rate=0, stage=1)
    with refuses("mapping", "expected_credit_loss", "BySegment"):
        cf.simulate_losses(book, {"base": Worsening()})
    with refuses("Mine.transition_matrix", "start=0.0"):
        cf.simulate_losses(book, answering(lambda t: linalg.expm(RATES * t)), liquidity_horizon=0.5)
    with refuses("PD", "A", "fall"):
        cf.expected_credit_loss(book, answering(lambda t: linalg.expm(RATES * abs(np.sin(t)))))
