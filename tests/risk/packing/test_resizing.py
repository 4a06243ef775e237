"""A simulated book that is resized, against one that was given those sizes from the start."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctmc_fast as cf
from bench.suite import bank_book, cases
from tests.support import quietly

N = 60
SCALE = np.resize([1.5, 0.0, -2.0, 1.0, 0.25], N)
AMOUNTS = ("exposure", "undrawn", "values")
MIGRATION = {"mode": "migration", "yields": bank_book.YIELDS}
FEATURES = {
    "migration": ({}, MIGRATION),
    "values": ({"values": np.outer(np.arange(1, N + 1), np.linspace(1, 0.4, bank_book.GRADES + 1))}, MIGRATION),
    "random LGD": ({"lgd_std": np.resize([0.2, 0.0, 0.1], N)}, {"lgd_correlation": 0.3}),
    "a short last period": ({"maturity": np.linspace(0.1, 1.2, N)}, MIGRATION | {"liquidity_horizon": 0.4}),
}


def simulate(fields, **terms):
    with quietly():
        return cf.simulate_losses(cf.Portfolio(**fields), cases.bank_chain(), **terms, rng=0)


def positions(more):
    """Two on each obligor, far apart in the portfolio."""
    obligor = np.arange(N) % (N // 2)
    rating = np.array(bank_book.STATES)[obligor % bank_book.GRADES]
    return {"exposure": np.arange(1.0, N + 1), "rating": rating, "obligor": obligor, "lgd": 0.5, "duration": 3} | more


@pytest.mark.parametrize("feature", FEATURES)
def test_each_scenario_loses_what_a_book_of_those_sizes_does(feature):
    more, terms = FEATURES[feature]
    fields = positions(more)
    scaled = fields | {name: (fields[name].T * SCALE).T for name in AMOUNTS if name in fields}
    run, direct = (simulate(one, **terms, scenarios=2000) for one in (fields, scaled))
    found = run.resized(SCALE)
    assert_allclose(found.losses, direct.losses, atol=1e-9)
    ours, theirs = (one._finished.replay.prepared for one in (found, direct))
    assert ours.model.portfolio is ours.portfolio
    assert ours.portfolio.to_frame().equals(theirs.portfolio.to_frame())
    assert_array_equal(run.resized(1).losses, run.losses)


def test_a_run_to_a_precision_keeps_its_weights_and_its_design():
    run = simulate(positions({"undrawn": 5.0, "ccf": 0.5}), precision=0.02, engine="simulate")
    doubled = run.resized(2)
    assert_array_equal(doubled._finished.replay.prepared.portfolio.undrawn, 10.0)
    assert_array_equal(doubled.weights, run.weights)
    ours, theirs = doubled.expected_shortfall(0.975), run.expected_shortfall(0.975)
    assert_allclose([ours.value, ours.standard_error], [2 * theirs.value, 2 * theirs.standard_error])
