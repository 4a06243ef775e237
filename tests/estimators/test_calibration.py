import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import ctmc_fast as cf
from bench.suite import cases
from tests.support import codes, quietly, refuses, warns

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
    assert isinstance(chain, cf.PiecewiseChain) and codes(chain) == {"calibration_misses", "only_pds_fitted"}


def test_a_chain_that_fits_already_is_left_alone_and_columns_go_by_label(unstable):
    rates = pd.DataFrame(unstable.default_probability(YEARS), columns=unstable.states)[["C", "BB"]]
    assert_allclose(
        cf.calibrate(unstable, YEARS, rates).transition_matrix(30), unstable.transition_matrix(30), atol=1e-9
    )


def test_rates_that_fall_cannot_be_followed():
    with warns("poor_fit"):
        cf.calibrate(cf.MarkovChain([[-0.1, 0.1], [0, 0]]), [1, 2], [[0.5], [0.1]])


@pytest.mark.parametrize(
    ("t", "rates", "named"),
    [
        ([2, 1], [[0.1], [0.2]], ["t"]),
        ([1], [[12]], ["default_rates", 12]),
        ([1], [[np.nan]], ["default_rates"]),
        ([1, 2], [[0.1]], ["default_rates", "(1, 1)"]),
    ],
)
def test_bad_input(t, rates, named):
    with refuses(*named):
        cf.calibrate(cf.MarkovChain([[-0.1, 0.1], [0, 0]]), t, rates)


@pytest.mark.parametrize("targets", [["BBB"], ["A", "BB", "B"], ["AA", "A", "BBB", "BB", "B"]])
@pytest.mark.parametrize("factor", [0.4, 3])
def test_a_grade_with_no_target_keeps_its_one_year_pd(unstable, targets, factor):
    rates = 1 - (1 - unstable.default_table(YEARS).T[targets]) ** factor
    with quietly():
        chain = cf.calibrate(unstable, rates)
    ratios = (chain.default_table(1) / unstable.default_table(1)).drop(targets)
    assert np.abs(ratios - 1).max(axis=None) < 0.25 and "grades_without_targets" in codes(chain)


def plain_pds(rates, log_scales, lengths):
    """``(steps, grades)``, where `log_scales` are ``(steps, 2, grades)``: on default, and on downgrades."""
    product, pds = np.eye(len(rates)), []
    for (on_default, on_downgrades), length in zip(np.exp(log_scales), lengths, strict=True):
        scaled = rates.copy()
        scaled[:-1, -1] = rates[:-1, -1] * on_default + 1e-4 * np.maximum(on_default - 1, 0)
        scaled[:-1, :-1] += np.triu(rates[:-1, :-1]) * (on_downgrades[:, None] - 1)
        product = product @ linalg.expm(cases.close_rows(scaled) * length)
        pds.append(product[:-1, -1])
    return np.array(pds)


@pytest.mark.parametrize("factor", [0.5, 2.5, 150], ids=["lower", "higher", "beyond the bounds"])
def test_it_finds_what_a_dense_search_finds(factor):
    rates = np.array([[0, 0.1, 0.02, 0.0005], [0.1, 0, 0.1, 0.002], [0.01, 0.2, 0, 0.01], [0, 0, 0, 0]])
    chain, t = cf.MarkovChain(cases.close_rows(rates)), np.array([0.5, 1, 3, 4])
    lengths = np.diff(t, prepend=0)
    targets = 1 - (1 - chain.default_probability(t)[:, :-1]) ** (factor * np.array([1, 1.2, 0.9]))
    targets[1, 1] = np.nan

    def residuals(x):
        scales = x.reshape(len(t), 2, 3)
        angles = np.arcsin(np.sqrt((np.array([plain_pds(rates, scales, lengths), targets]) + 1e-6) / (1 + 2e-6)))
        parts = (
            np.nan_to_num(angles[0] - angles[1]),
            scales * [[0.001], [0.02]],
            np.diff(scales, axis=0) * [[0.004], [0.04]],
        )
        return np.concatenate([part.ravel() for part in parts])

    best = optimize.least_squares(residuals, np.zeros(24), bounds=(-4, 4), ftol=1e-10).x.reshape(len(t), 2, 3)
    with quietly():
        found = cf.calibrate(chain, t, targets)
    assert_allclose(found.default_probability(t)[:, :-1], plain_pds(rates, best, lengths), rtol=2e-3)
    assert (best.max() > 3.999) == (factor > 100)


@pytest.mark.slow
def test_many_horizons_take_little_memory(unstable):
    """A dense Jacobian of these 2,100 rates would take 350 MB."""
    t = np.arange(1, 301) / 12
    faster = cf.MarkovChain(cases.close_rows(np.maximum(unstable.generator, 0) * [*[1] * 7, 2]))
    cf.calibrate(unstable, 1, faster.default_probability([1]))  # Whatever is loaded on first use.
    tracemalloc.start()
    try:
        chain = cf.calibrate(unstable, t, faster.default_probability(t))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 35e6
    assert_allclose(chain.default_probability(t), faster.default_probability(t), atol=1e-3)
