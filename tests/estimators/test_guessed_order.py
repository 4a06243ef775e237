"""Every estimator's chain passes on that the order of its states was guessed, to whatever depends on that order."""

import functools
import io

import numpy as np
import pytest

import ctmc_fast as cf
from ctmc_fast.estimators.by_name import METHODS
from tests.support import codes, quietly

STATES = ["oak", "elm", "D"]  # Nothing in these names tells which grade is better.


@functools.cache
def histories(is_guess):
    chain = cf.MarkovChain([[-0.3, 0.25, 0.05], [0.2, -0.4, 0.2], [0, 0, 0]], states=STATES)
    table = chain.sample_histories(200, horizon=5, rng=0).to_frame()
    return cf.read_histories(io.StringIO(table.to_csv(index=False)), states=None if is_guess else STATES)


def by_name(method, records):
    options = {"draws": 8, "burn_in": 0, "rng": 0} if METHODS[method].function is cf.fit_mcmc else {}
    return cf.estimate(records if method == "duration" else records.cohorts(), method, **options)


CHAINS = {
    **{method: functools.partial(by_name, method) for method in METHODS},
    "powers": lambda records: cf.estimate(records.cohorts(), "powers"),
    "bootstrap": lambda records: cf.fit_em(records.cohorts()).sample_chains(1, rng=0)[0],
    "calibrated": lambda records: cf.calibrate(cf.fit_duration(records), [1], {"oak": [0.07], "elm": [0.2]}),
    "cycle": lambda records: cf.fit_cycle(records.cohorts()).cycle.chain([-1]),
    "sampled cycle": lambda records: cf.fit_cycle(records.cohorts()).sample_cycles(1, rng=0)[0].chain([-1]),
    "momentum": lambda records: cf.fit_momentum(records).after_downgrade(),
    "regression": lambda records: cf.fit_regression(records, exact_times=True).chain_for(),
    "regression with changes": lambda records: cf.fit_regression(records, exact_times=True, changes=[2]).chain_for(),
}


@pytest.mark.parametrize("is_guess", [True, False])
@pytest.mark.parametrize("name", CHAINS)
def test_correlated_migration_doubts_the_order_only_if_it_was_guessed(name, is_guess):
    book = cf.Portfolio([5, 5], rating=STATES[:2], duration=2)
    with quietly():
        model = CHAINS[name](histories(is_guess))
        yields = np.array([0.02, 0.05])
        losses = cf.simulate_losses(book, model, mode="migration", yields=yields, correlation=0.2, scenarios=200, rng=0)
    doubts = [note for note in losses.notes if note.code == "relies_on_guessed_order" and "migration" in note]
    assert len(doubts) == is_guess and (is_guess or "order_guessed" not in codes(losses))
