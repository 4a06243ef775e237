"""The two engines against each other, on random books with random features."""

import numpy as np
import pytest

import ctmc_fast as cf
from bench.suite import cases
from tests.support import SIGMAS, quietly

GRADES = cases.STATES[1:-1]
LEVEL = 0.99


def random_model(random):
    """The arguments of `simulate_losses`, and trades to go with them."""

    def maybe(chance=0.35):
        return random.random() < chance

    names = int(random.choice([12, 40, 150]))
    obligor = np.concatenate([np.arange(names), random.integers(names, size=names // 3)])
    n, segment = len(obligor), random.choice(["firm", "state"], names)[obligor]
    columns = {"obligor": obligor, "rating": random.choice(GRADES, names)[obligor], "lgd": random.uniform(0.3, 0.7, n)}
    exposure = random.lognormal(0, 0.7, n) * np.where(random.random(n) < (0.25 if maybe() else 0), -1, 1)
    terms = {"chain": cases.paper_chain("unstable"), "horizon": random.choice([1, 1, 0.6, 2])}
    if maybe(0.6):
        loadings = (
            random.uniform(-0.1, 0.4, (names, 3)) if maybe(0.5) else 0.45 * np.eye(3)[random.integers(3, size=names)]
        )
        columns["loadings"] = loadings[obligor]
        terms["factor_correlation"] = np.full((3, 3), 0.3) + 0.7 * np.eye(3)
    if maybe():
        terms |= {"mode": "migration", "yields": cases.paper_yields()}
        columns["duration"] = random.uniform(1, 4, n)
    if maybe():
        columns["lgd_std"] = random.uniform(0.05, 0.3, n) * (random.random(n) < 0.8)
        terms["lgd_correlation"] = random.choice([0, 0.3, 0.8])
    if maybe():
        columns |= {"maturity": random.uniform(0.1, 3, n), "rate": 0.06}
        columns["repayment"] = random.choice(["bullet", "linear", "annuity"], n) if maybe(0.5) else "bullet"
    if maybe(0.25):
        terms |= {"copula": "t", "degrees_of_freedom": random.choice([4, 12])}
    if maybe(0.5):
        terms["liquidity_horizon"] = (
            random.choice([0.25, 0.4, 1], names)[obligor] if maybe(0.5) else random.choice([0.25, 0.4])
        )
    if maybe(0.25):
        terms["given"] = {0: random.uniform(-2.5, 1)}
    if maybe(0.25):
        changing = cf.PiecewiseChain([cases.paper_chain("stable"), cases.paper_chain("unstable")], 0.5)
        terms["chain"] = cf.BySegment("segment", {"firm": terms["chain"], "state": changing})
    book = cf.Portfolio(exposure, **columns, columns={"segment": segment})
    return {"portfolio": book, **terms}, book[random.integers(n, size=3)]


def gaps_of(number):
    """By kind of figure: the gaps between the engines, in standard errors."""
    random = np.random.default_rng(number)
    model, trades = random_model(random)
    groups = random.integers(3, size=len(model["portfolio"]))
    with quietly():
        integrated = cf.simulate_losses(
            **model, engine="integrate", precision=0.005, levels=LEVEL, rng=random, workers=1
        )
        simulated = cf.simulate_losses(
            **model, scenarios=60_000, importance_sampling=True, levels=LEVEL, rng=random, workers=1
        )
        assert (integrated.engine, simulated.engine) == ("integrate", "simulate")
        loss = integrated.value_at_risk(0.95).value
        measures = {
            "mean": lambda run: [run.expected_loss()],
            "deviation": lambda run: [run.standard_deviation()],
            "VaR": lambda run: [run.value_at_risk(LEVEL)],
            "ES": lambda run: [run.expected_shortfall(LEVEL), run.expected_shortfall(0.9)],
            "probability": lambda run: [run.tail_probability(1.01 * loss)],
            "tranche": lambda run: [run.mean_of(lambda losses: np.clip(losses - loss / 2, 0, loss))],
            "factors": lambda run: list(run.tail_factors(LEVEL).values()),
            "parts": lambda run: [cf.Figure(*row) for row in run.contributions(LEVEL, by=groups).to_frame().to_numpy()],
            "trades": lambda run: [run.incremental(trades, LEVEL)],
            "resized": lambda run: [run.resized(1 + groups).expected_shortfall(LEVEL)],
        }
        return {
            name: [
                (one - other) / np.linalg.norm([one.standard_error, other.standard_error, 1e-9])
                for one, other in zip(measure(integrated), measure(simulated), strict=True)
            ]
            for name, measure in measures.items()
        }


@pytest.mark.parametrize(
    "number", [1, 4, 6, *(pytest.param(k, marks=pytest.mark.slow) for k in (0, 2, 3, 5, *range(7, 16)))]
)
def test_the_engines_agree_on_a_random_book(number):
    assert {name: gaps for name, gaps in gaps_of(number).items() if not np.abs(gaps).max() < SIGMAS} == {}
