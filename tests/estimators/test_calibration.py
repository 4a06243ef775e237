import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite import cases
from tests.support import quietly

YEARS = [1, 2, 3, 5, 10]


def test_it_follows_rates_that_a_constant_chain_misses(unstable):
    faster = cf.MarkovChain(cases.close_rows(np.maximum(unstable.generator, 0) * [*[1] * 7, 3]), states=unstable.states)
    rates = cf.PiecewiseChain([unstable, faster], 2).default_probability(YEARS)[:, :-1]
    rates[1, 2] = np.nan
    chain = cf.calibrate(unstable, YEARS, rates)
    assert_allclose(chain.misses, chain.default_probability(YEARS)[:, :-1] - rates, atol=1e-14)
    assert (
        np.nanmax(np.abs(chain.misses)) < 0.005 < 0.05 < np.nanmax(rates - unstable.default_probability(YEARS)[:, :-1])
    )
    assert (
        np.abs(chain.transition_matrix(10) - cf.PiecewiseChain([unstable, faster], 2).transition_matrix(10)).max()
        < 0.03
    )
    assert isinstance(chain, cf.PiecewiseChain) and "root mean square" in chain.notes[0]


def test_a_chain_that_fits_already_is_left_alone_and_columns_go_by_label(unstable):
    rates = pd.DataFrame(unstable.default_probability(YEARS), columns=unstable.states)[["C", "BB"]]
    assert_allclose(
        cf.calibrate(unstable, YEARS, rates).transition_matrix(30), unstable.transition_matrix(30), atol=1e-9
    )


def test_rates_that_fall_cannot_be_followed():
    with pytest.warns(cf.ResultWarning, match="cannot follow them"):
        cf.calibrate(cf.MarkovChain([[-0.1, 0.1], [0, 0]]), [1, 2], [[0.5], [0.1]])


@pytest.mark.parametrize(
    ("t", "rates", "cause"),
    [
        ([2, 1], [[0.1], [0.2]], "each later"),
        ([1], [[12]], "not a percent"),
        ([1], [[np.nan]], "no observed"),
        ([1, 2], [[0.1]], "shape"),
    ],
)
def test_bad_input(t, rates, cause):
    with pytest.raises(cf.InputError, match=cause):
        cf.calibrate(cf.MarkovChain([[-0.1, 0.1], [0, 0]]), t, rates)


@pytest.mark.parametrize("targets", [["BBB"], ["A", "BB", "B"], ["AA", "A", "BBB", "BB", "B"]])
@pytest.mark.parametrize("factor", [0.4, 3])
def test_a_grade_with_no_target_keeps_its_one_year_pd(unstable, targets, factor):
    rates = 1 - (1 - unstable.default_table(YEARS).T[targets]) ** factor
    with quietly():
        chain = cf.calibrate(unstable, rates)
    ratios = (chain.default_table(1) / unstable.default_table(1)).drop(targets)
    assert np.abs(ratios - 1).max(axis=None) < 0.25 and "grades_without_targets" in [note.code for note in chain.notes]
