import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from tests.support import assert_near, refuses


def test_shapes_follow_the_horizons(unstable):
    assert unstable.transition_matrix(1).shape == (8, 8) and unstable.transition_matrix([1]).shape == (1, 8, 8)
    assert unstable.default_probability(1).shape == (8,) and unstable.default_probability([1, 2, 3]).shape == (3, 8)


def test_a_cure_does_not_undo_a_default():
    chain = cf.MarkovChain([[-0.1, 0.1], [2, -2]], states=["A", "D"])
    assert_allclose(chain.default_probability(3), [1 - np.exp(-0.3), 1])
    assert chain.transition_matrix(3)[0, 1] < 0.05


@pytest.mark.parametrize(
    ("states", "last_absorbs", "default", "expected"),
    [
        (["A", "B", "X"], True, None, "X"),
        (["A", "B", "X"], False, None, None),
        (["A", "B", "default"], False, None, "default"),
        (["C", "D", "E"], False, None, None),
        (["AA", "BB", "CCC"], True, None, None),
        (["A", "B", "X"], True, "B", "B"),
        (["A", "B", "D"], True, False, None),
    ],
)
def test_which_state_is_default(states, last_absorbs, default, expected):
    last = [0, 0, 0] if last_absorbs else [1, 0, -1]
    chain = cf.MarkovChain([[-1, 1, 0], [0, -1, 1], last], states=states, default=default)
    assert chain.default == expected
    if expected is None:
        with refuses("default="):
            chain.default_probability(1)


def test_a_frame_is_matched_by_label(unstable):
    chain = cf.MarkovChain(unstable.to_frame().iloc[::-1])
    assert chain.states == unstable.states and (chain.generator == unstable.generator).all()


@pytest.mark.parametrize(
    ("generator", "named"),
    [
        ([[-1, 1, 0], [0, 0, 0]], ["generator", "(2, 3)"]),
        ([[1, -1], [0, 0]], ["0→1", -1]),
        ([[-1, np.nan], [0, 0]], ["0→1", "NaN"]),
        ([[0.9, 0.1], [0, 1]], ["row 0", "fit_em"]),
        ([[-1, 1.001], [0, 0]], ["row 0", 0.001]),
        ([["a", "b"], ["c", "d"]], ["generator", "'a'"]),
        (np.zeros((513, 513)), [513, 512]),
    ],
)
def test_bad_generators(generator, named):
    with refuses(*named):
        cf.MarkovChain(generator)


@pytest.mark.parametrize("t", [-1, np.nan, np.inf, 1e17, "soon", None])
def test_bad_horizons(unstable, t):
    with refuses(t if t == 1e17 else "t"):
        unstable.transition_matrix(t)


def test_the_generator_cannot_be_changed_from_outside():
    rates = np.array([[-1.0, 1.0], [0.0, 0.0]])
    chain = cf.MarkovChain(rates)
    rates[0] = np.nan
    assert chain.generator[0, 1] == 1 and not chain.generator.flags.writeable


def test_sampled_counts(unstable):
    counts = unstable.sample_transitions(10**6, horizon=[0.5, 2], rng=0).counts[:, :-1]
    chances = unstable.transition_matrix([0.5, 2])[:, :-1]
    assert_near(counts / 1e6, chances, np.sqrt(chances * (1 - chances) / 1e6))


def test_obligors_go_by_label(unstable):
    assert unstable.sample_transitions({"B": 7, "AAA": 5}, rng=0).counts[0].sum(axis=1).tolist() == [
        5,
        0,
        0,
        0,
        0,
        7,
        0,
        0,
    ]


def test_expected_times_are_the_integral_of_the_matrix(unstable):
    from scipy import integrate

    by_quadrature, _ = integrate.quad_vec(unstable.transition_matrix, 0, 10)
    assert_allclose(unstable.expected_times([0, 10]), [np.zeros((8, 8)), by_quadrature], rtol=1e-9)
    assert_allclose(unstable.expected_times(1e6)[:-1, :-1], np.linalg.inv(-unstable.generator[:-1, :-1]), rtol=1e-8)


def test_absorption_is_where_the_chain_ends():
    """The first state can also fall into a pair that it never leaves."""
    rates = [[-4, 1, 0, 2, 1], [0, -1, 1, 0, 0], [0, 1, -1, 0, 0], [0] * 5, [0] * 5]
    expected = np.zeros((5, 5))
    expected[:, 3:] = cf.MarkovChain(rates).transition_matrix(1e3)[:, 3:]
    assert_allclose(cf.MarkovChain(rates).absorption_probability(), expected, atol=1e-14)
    assert expected[0, 3] == pytest.approx(0.5)


@pytest.mark.slow
def test_a_provision_under_a_chain_too_large_for_one_chunk():
    generator = np.zeros((370, 370))
    generator[0, [0, -1]] = -0.1, 0.1
    book = cf.Portfolio([1], rating=[0], maturity=1, rate=0)
    assert cf.expected_credit_loss(book, cf.MarkovChain(generator), period=1).total == pytest.approx(-np.expm1(-0.1))
