"""Contributions from tables, against replaying every scenario."""

import numpy as np
import pytest

import ctmc_fast as cf
from bench.suite import bank_book, cases
from ctmc_fast.risk.sampling.attribution import Question, answers
from ctmc_fast.risk.sampling.tabulated import can_tabulate, tabulated_answers
from tests.support import quietly

NAMES = 24_000
MIGRATION = {"mode": "migration", "yields": bank_book.YIELDS}
MODELS = {
    "default": {},
    "two tiers": MIGRATION | {"liquidity_horizon": np.resize([0.4, 0.4, 1.0, 1.0], NAMES)},
    "a cycle": MIGRATION | {"liquidity_horizon": 0.5, "chain": cf.CreditCycle(cases.bank_chain(), 0.1).chain([-1])},
}


def simulate(terms):
    """Three sectors, with shorts, loadings of both signs, a few large names, and two positions on each."""
    positions, obligor = bank_book.positions(NAMES), np.arange(NAMES) // 2
    strength = np.linalg.norm(positions["loadings"], axis=1)[obligor] * np.where(obligor % 5, 1, -1)
    positions["exposure"][:6] *= 300
    positions["exposure"][::7] *= -1
    positions |= {"loadings": np.eye(3)[obligor % 3] * strength[:, None], "rating": positions["rating"][obligor]}
    with quietly():
        model = {"portfolio": cf.Portfolio(**positions, obligor=obligor), "chain": cases.bank_chain()} | terms
        return cf.simulate_losses(**model, importance_sampling=True, scenarios=1000, rng=0)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("mix", [(1.0, 0.0), (1.0, -1.0)], ids=["a tail", "a band"])
def test_they_agree_within_a_thousandth(model, mix):
    run = simulate(MODELS[model])
    (prepared, draws, *_), distribution = run._replay, run._distribution
    edges = np.array([distribution.quantile(level) + 0.01 for level in (0.9, 0.995)])
    question = Question(edges[:, None] - run.losses, ties=(0.5, 0.5), rounding=1e-9, factors=1.0, mix=mix)
    where = {"workers": 1, "executor": None}
    assert can_tabulate(prepared, question)

    def wanted(found):
        return np.concatenate([np.column_stack([one.totals @ mix, one.sketches]) for one in found])

    ours = wanted(tabulated_answers(prepared, draws, question, distribution, **where))
    theirs = wanted(answers(prepared, draws, question, layout=distribution.layout, **where))
    sizes = np.abs(theirs[:, 1:]).sum(axis=1, keepdims=True)
    assert (np.abs(ours - theirs) <= 1e-3 * sizes).all()


def test_contributions_use_them(monkeypatch):
    """The two ways differ in how the scenario at the edge counts, which is worth far less than a standard error."""
    run = simulate({})
    with quietly():
        tabulated = run.contributions(0.9, by="rating")
        monkeypatch.setattr("ctmc_fast.risk.sampling.tabulated._FEWEST_POSITIONS", NAMES + 1)
        replayed = run.contributions(0.9, by="rating")
    assert (tabulated.value != replayed.value).all()
    assert (np.abs(tabulated.value - replayed.value) < 0.25 * replayed.standard_error).all()
