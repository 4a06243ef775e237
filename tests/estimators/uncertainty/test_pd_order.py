import numpy as np
import pytest

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.estimators.uncertainty.pd_order import pd_order_notes
from tests.support import quietly

REMEDY = " Use fit_smooth for PDs that are positive and rise with the grade."


def chain_with(default_rates):
    rates = np.zeros((len(default_rates) + 1,) * 2)
    rates[:-1, -1] = default_rates
    return cf.MarkovChain(cases.close_rows(rates), states=[*"PQRSTUV"[: len(default_rates)], "D"])


@pytest.mark.parametrize(
    ("rates", "fault"),
    [
        ([0, 0, 0.1], "zero for P, Q"),
        ([1e-13, 0, 0.1], "below 0.0001% for P, Q"),
        ([0.01, 0.2, 0.1], "out of order: Q is above R"),
        ([0, 0, 0, 0, 0, 0.2, 0.1], "zero for P, Q, R, S and 1 more, and out of order: U is above V"),
    ],
)
def test_the_note_names_the_grades(rates, fault):
    assert pd_order_notes(chain_with(rates)) == [f"One-year PDs are {fault}.{REMEDY}"]


def test_sp_2000(sp_fit):
    assert pd_order_notes(sp_fit.chain) == [f"One-year PDs are out of order: BBB is above BB.{REMEDY}"]


def test_nothing_to_say():
    assert pd_order_notes(chain_with([1e-5, 0.1 + 1e-15, 0.1])) == []
    assert pd_order_notes(cf.MarkovChain([[-1, 1], [1, -1]])) == []
    assert pd_order_notes(cf.MarkovChain([[-2, 1, 1], [0, 0, 0], [0, 0, 0]], states=["A", "D", "Repaid"])) == []
    assert pd_order_notes(cf.MarkovChain([[-2, 1, 1], [0, 0, 0], [0, 0, 0]], states=["A", "Prepaid", "D"])) == []
    with quietly():
        assert pd_order_notes(cf.fit_em([[8, 0, 2], [0, 0, 0], [0, 0, 5]]).chain) == []
