import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import ctmc_fast as cf
from tests.support import noted, refuses, warns

COUNTS = np.array([[80, 15, 5], [10, 30, 10], [0, 0, 0]])
SHARES = np.array([[0.8, 0.15, 0.05], [0.2, 0.6, 0.2], [0, 0, 0]])


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (COUNTS, {}),
        (COUNTS[:2], {}),
        (SHARES, {"obligors": [100, 50]}),
        (SHARES[:2] * 100, {"kind": "percent", "obligors": [100, 50, 0]}),
        (SHARES, {"obligors": {"B": 50, "A": 100}, "states": ["A", "B", "D"]}),
        (pd.DataFrame(COUNTS[1::-1], ["B", "A"], ["A", "B", "D"]), {}),
    ],
)
def test_ways_to_give_the_same_counts(matrix, options):
    data = cf.Transitions(matrix, **options)
    assert_allclose(data.counts, [COUNTS])
    assert data.has_sample_size and data.default == data.states[2]


def test_shares_alone_weigh_each_row_one():
    data = cf.Transitions(SHARES)
    assert_allclose(data.counts[0], SHARES)
    assert not data.has_sample_size


def test_periods_keep_their_horizons():
    data = cf.Transitions([COUNTS, 2 * COUNTS], horizon=[2, 0.5])
    assert data.horizons.tolist() == [2, 0.5] and (data.counts[1] == 2 * COUNTS).all()


@pytest.mark.parametrize(
    ("withdrawals", "share", "size"),
    [("drop", 0.125, 80), ("censor", 1 - 0.7 ** (1 / 3), 90), ("stay", 0.1, 100), ("default", 0.3, 100)],
)
def test_withdrawals(withdrawals, share, size):
    data = cf.Transitions([[70, 10, 20]], states=["A", "D", "NR"], withdrawals=withdrawals)
    assert data.counts.sum() == pytest.approx(size) and noted(data, "withdrawals", "NR")
    assert cf.fit_em(data).chain.default_probability(1)[0] == pytest.approx(share)


def test_rounding_is_told_from_missing_mass():
    assert noted(cf.Transitions([[0.8999, 0.1], [0, 1]]), "rows_rescaled", 0.9999)
    with warns("row_sums", naming=[0.9, "withdrawn"]):
        data = cf.Transitions([[0.8, 0.1], [0, 1]], kind="shares", obligors=100)
    assert_allclose(data.counts[0, 0], [80, 10])
    with refuses(1.2, "kind="):
        cf.Transitions([[0.9, 0.3], [0, 1]], kind="shares")


def test_percents_in_an_array_are_not_taken_silently_as_counts():
    with warns("read_as_counts", naming="kind='percent'"):
        cf.Transitions([[90.5, 9.5], [0, 100]])


@pytest.mark.parametrize(
    ("matrix", "options", "named"),
    [
        ([[8, np.nan], [0, 1]], {"states": ["A", "D"]}, ["A→D", "NaN"]),
        ([[8, -1], [0, 1]], {}, ["0→1", -1]),
        ([[8, np.inf], [0, 1]], {}, ["0→1", "inf"]),
        ([[8, 1], [0]], {}, ["matrix", "length"]),
        (np.ones((2, 4)), {}, ["matrix", "(2, 4)"]),
        ([1, 2], {}, ["matrix", "(2,)"]),
        (np.zeros((2, 2)), {}, ["observations", "zero"]),
        (COUNTS, {"horizon": 0}, ["horizon", 0]),
        (COUNTS, {"horizon": [1, 2]}, ["horizon", "(2,)"]),
        (COUNTS, {"states": ["A", "A", "D"]}, ["'A'", "twice"]),
        (COUNTS, {"states": ["A", "D"]}, ["states", 2, 3]),
        (COUNTS, {"obligors": 100}, ["obligors=", "counts"]),
        (COUNTS, {"kind": "rates"}, ["kind", "'rates'"]),
        (COUNTS, {"default": "X"}, ["default", "'X'"]),
    ],
)
def test_bad_input_names_its_cause(matrix, options, named):
    with refuses(*named):
        cf.Transitions(matrix, **options)


@pytest.mark.parametrize("kind", [int, float])
def test_a_masked_cell_is_missing(kind):
    with refuses("0→1", "NaN"):
        cf.Transitions(np.ma.masked_equal(np.array([[9, 7], [0, 5]], kind), 7))


def with_withdrawals(chain, years):
    """Its matrix when each grade is also withdrawn, the worse ones faster."""
    h = len(chain.states)
    generator = np.pad(chain.generator, (0, 1))
    generator[: h - 1, h] = np.linspace(0.04, 0.15, h - 1)
    generator[np.arange(h), np.arange(h)] -= generator[:h, h]
    return linalg.expm(years * generator)[: h - 1]


@pytest.mark.parametrize("obligors", [None, 1000])
def test_censoring_recovers_the_long_pds_that_dropping_inflates(unstable, obligors):
    options = {"states": [*unstable.states, "NR"], "horizon": 10, "obligors": obligors}
    matrix, truth = with_withdrawals(unstable, 10), unstable.default_probability(10)[:-1]
    censored = cf.Transitions(matrix, withdrawals="censor", **options)
    assert_allclose(cf.fit_em(censored).chain.default_probability(10)[:-1], truth, rtol=1e-3)
    with warns("withdrawals_bias", naming=[10, "withdrawals='censor'"]):
        dropped = cf.Transitions(matrix, **options).counts[0, :-1]
    assert (dropped[:, -1] / dropped.sum(axis=1) / truth).max() > 1.2
    cf.Transitions(with_withdrawals(unstable, 1), **options | {"horizon": 1})  # Over a year there is no warning.
