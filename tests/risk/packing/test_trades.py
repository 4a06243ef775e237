"""Trades prepared beside a book, together or as separate deals."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import ctmc_fast as cf
from ctmc_fast.risk.packing.holdings import NO_OBLIGOR
from ctmc_fast.risk.packing.trades import prepare_beside
from tests.support import refuses

BOOK = cf.Portfolio([10, 20, 30], pd=[0.01, 0.02, 0.03], obligor=["Alder", "Birch", "Cedar"])
TRADES = cf.Portfolio(
    [1, 2, 4, 8, 16, 32],
    pd=[0.02, 0.02, 0.02, 0.05, 0.05, 0.03],
    obligor=["Birch", "Birch", "Birch", "Elm", "Elm", "Cedar"],
)


def obligors_beside(trades, **terms):
    """For each: its loss in default, and the name of its twin."""
    prepared = cf.simulate_losses(BOOK, scenarios=10, rng=0)._finished.replay.prepared
    side, twins = prepare_beside(prepared, trades, None, **terms)
    assert_array_equal(side.portfolio.obligor, trades.obligor)
    assert_allclose(side.holdings.by_position[:, 0], trades.exposure[side.obligor_order.positions])
    names = BOOK.obligor[prepared.obligor_order.examples]
    losses = side.holdings.by_obligor[:, 0]
    return {loss: None if twin == NO_OBLIGOR else names[twin] for loss, twin in zip(losses, twins, strict=True)}


def test_trades_on_one_name_share_an_obligor():
    assert obligors_beside(TRADES) == {7: "Birch", 24: None, 32: "Cedar"}


def test_deals_never_share_an_obligor():
    found = obligors_beside(TRADES, deals=np.array([7, 0, 7, 0, 7, 0]))
    assert found == {5: "Birch", 2: "Birch", 8: None, 16: None, 32: "Cedar"}


def test_deals_on_unnamed_obligors():
    assert obligors_beside(cf.Portfolio([1, 2], pd=0.1), deals=np.array([0, 0])) == {1: None, 2: None}


def test_only_a_deals_own_trades_must_agree_about_a_new_obligor():
    trades = cf.Portfolio([1, 2, 4], pd=[0.1, 0.2, 0.1], obligor="Elm")
    assert obligors_beside(trades, deals=np.array([0, 1, 0])) == {5: None, 2: None}
    with refuses("Elm", 1, 2):
        obligors_beside(trades, deals=np.array([0, 1, 1]))


def test_every_deal_must_agree_with_the_book():
    with refuses("Trade 1", "position 1"):
        obligors_beside(cf.Portfolio([1, 2], pd=[0.02, 0.2], obligor="Birch"), deals=np.array([0, 1]))
