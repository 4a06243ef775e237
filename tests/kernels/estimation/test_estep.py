import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ctmc_fast as cf
from tests.support import random_generator, refuses
from tests.twins import likelihood as twin


def case(h, seed, t):
    generator = random_generator(h, seed)
    return generator, cf.MarkovChain(generator).sample_transitions(200, horizon=t, rng=seed).counts[0]


@pytest.mark.parametrize(("h", "t"), [(2, 1), (3, 30), (5, 0.01), (8, 1), (9, 5), (16, 0.25), (24, 1), (40, 2)])
def test_matches_the_papers_block_exponentials(h, t):
    generator, counts = case(h, h, t)
    for found, expected in zip(
        cf.expected_statistics(generator, counts, t), twin.expected_statistics(generator, counts, t), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


@given(st.integers(2, 30), st.integers(0, 2**32), st.floats(0.01, 20))
def test_time_and_obligors_are_conserved(h, seed, t):
    generator, counts = case(h, seed, t)
    jumps, holding_times = cf.expected_statistics(generator, counts, t)
    assert holding_times.sum() == pytest.approx(counts.sum() * t, rel=1e-11)
    assert_allclose(jumps.sum(axis=0) - jumps.sum(axis=1), counts.sum(axis=0) - counts.sum(axis=1), atol=1e-8)


def test_a_move_across_twenty_grades_takes_each_step_once():
    rates = 0.01 * np.eye(21, k=1)
    jumps, _ = cf.expected_statistics(rates - np.diag(rates.sum(axis=1)), twin.unit(21, 0, 20), 0.25)
    assert_allclose(jumps, np.eye(21, k=1), rtol=1e-12)


def test_each_member_of_a_batch_is_as_alone():
    generators, counts = map(np.array, zip(*(case(5, seed, 1) for seed in range(6)), strict=True))
    jumps, _ = cf.expected_statistics(generators.reshape(2, 3, 5, 5), counts.reshape(2, 3, 5, 5))
    assert (jumps[1, 2] == cf.expected_statistics(generators[5], counts[5])[0]).all()


def test_a_move_with_no_route_is_named():
    with refuses("counts", "1→0"):
        cf.expected_statistics([[-1, 1], [0, 0]], [[5, 5], [1, 5]])
