import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import ctmc_fast as cf
from bench.suite import cases
from tests.loan_cases import fit_of
from tests.support import assert_figure, codes, random_generator, refuses

ROLLS = [[9500, 500, 0, 0], [500, 150, 350, 0], [100, 50, 100, 250]]


def monthly():
    return cf.PiecewiseChain([cf.Transitions(ROLLS, horizon=1 / 12, states=["Current", "30", "60", "D"])], 1 / 12)


@pytest.mark.parametrize("seed", range(5))
def test_the_ends_of_steps_are_products_and_pds_rise_continuously(seed):
    generators = [random_generator(4, [seed, k]) for k in range(4)]
    lengths = np.random.default_rng(seed).uniform(0.1, 2, 4)
    matrices = [linalg.expm(q * t) for q, t in zip(generators, lengths, strict=True)]
    steps = [cf.MarkovChain(q) if (k + seed) % 2 else matrices[k] for k, q in enumerate(generators)]
    chain = cf.PiecewiseChain(steps, lengths)
    ends = np.cumsum([*lengths, lengths[-1], lengths[-1]])
    products = [np.linalg.multi_dot([np.eye(4), *[*matrices, *matrices[-1:] * 2][: k + 1]]) for k in range(6)]
    assert_allclose(chain.transition_matrix(ends), products, atol=1e-13)
    assert_allclose(chain.transition_matrix(ends - 1e-7), products, atol=1e-6)
    assert_allclose(chain.transition_matrix(ends + 1e-7), products, atol=1e-6)
    t = np.linspace(0, ends[-1], 500)
    assert (np.diff(chain.default_probability(t), axis=0) > -1e-15).all()
    assert_allclose(chain.transition_matrix(t).sum(axis=2), 1)


def test_one_monthly_matrix_gives_its_powers():
    shares = np.vstack([ROLLS / np.sum(ROLLS, axis=1, keepdims=True), [0, 0, 0, 1]])
    assert_allclose(monthly().transition_matrix([1, 30]), [np.linalg.matrix_power(shares, k) for k in (12, 360)])
    assert monthly().default_probability(1)[0] == pytest.approx(0.116, abs=5e-4)


def test_cures_do_not_undo_a_default_and_a_hazard_is_constant_within_a_step():
    chain = cf.PiecewiseChain([[[0.9, 0.1], [0.5, 0.5]]], 1, states=["A", "D"])
    assert_allclose(chain.default_probability([0.25, 2.5])[:, 0], 1 - 0.9 ** np.array([0.25, 2.5]))


def test_steps_are_matched_by_label():
    first = pd.DataFrame([[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]], *[["x", "y", "D"]] * 2)
    second = cf.Transitions(first.loc[["y", "x", "D"], ["y", "x", "D"]])
    assert_allclose(cf.PiecewiseChain([first, second], 1).transition_matrix(2), first @ first)


@pytest.mark.parametrize(
    ("steps", "lengths", "named"),
    [
        ([], 1, ["steps", "list"]),
        ([np.eye(2)] * 2, [1, 0], ["lengths[1]", 0]),
        ([np.eye(2), np.eye(3)], 1, ["steps[1]", "0, 1, 2"]),
        ([[[-1, 1], [0, 0]]], 1, ["steps[0]", "MarkovChain(generator)"]),
        ([cf.Transitions(ROLLS)], 0.5, ["steps[0]", 1, 0.5]),
        ([[[0.9, 0.9], [0, 1]]], 1, [1.8, "kind="]),
        (np.eye(2), 1, ["steps[0]", "chain", "matrix"]),
    ],
)
def test_bad_steps(steps, lengths, named):
    with refuses(*named):
        cf.PiecewiseChain(steps, lengths)


def test_the_risk_calls_take_it(unstable):
    book, terms = cases.rated_book(200), {"yields": cases.paper_yields(), "scenarios": 20_000, "rng": 0}
    halves = cf.PiecewiseChain([unstable] * 2, 0.5)
    assert cf.risk_charges(book, halves, **terms).irc.value == pytest.approx(
        cf.risk_charges(book, unstable, **terms).irc.value
    )
    loans = cf.Portfolio([1], rating="Current")
    assert_figure(cf.simulate_losses(loans, monthly(), rng=0).expected_loss(), monthly().default_probability(1)[0])
    quarterly = cf.simulate_losses(loans, monthly(), liquidity_horizon=0.25, rng=0)
    assert_figure(quarterly.expected_loss(), 4 * monthly().default_probability(0.25)[0])
    yearly = cf.CreditCycle(unstable, 0.05).chain([-2])
    stressed = cf.risk_charges(book, yearly, **terms)
    calm = cf.risk_charges(book, cf.CreditCycle(unstable, 0.05).chain([1]), **terms)
    assert stressed.irc_es.value > calm.irc_es.value
    assert "resets_within_matrices" in codes(stressed)


def test_a_later_start_continues_the_product(unstable):
    stable = cases.paper_chain("stable")
    chain = cf.PiecewiseChain([stable, unstable, stable.transition_matrix(0.5)], [0.7, 1.3, 0.5])
    for start in (0.2, 0.7, 1.9, 2.0, 2.5, 7.0):
        for t in (0.05, 1.0, 4.3):
            onward = chain.transition_matrix(start) @ chain.transition_matrix(t, start=start)
            np.testing.assert_allclose(onward, chain.transition_matrix(start + t), atol=1e-13)
    with refuses("start", -1):
        chain.transition_matrix(1, start=-1)


def test_a_start_within_a_matrix_has_the_rest_of_its_hazard():
    chain = cf.PiecewiseChain([[[0.8, 0.2], [0, 1]], [[0.9, 0.1], [0, 1]]], 1)
    for start, t, survival in [(0.25, 0.25, 0.8**0.25), (0.75, 0.5, 0.72**0.25), (3.5, 2, 0.81)]:
        assert chain.transition_matrix(t, start=start)[0, 0] == pytest.approx(survival, rel=1e-12)


def test_the_plots_take_it_or_say_why_not():
    assert len(cf.plot.default_curves(monthly(), [0.5, 1]).lines) == 3
    with refuses("PiecewiseChain", "default_curves"):
        cf.plot.generator(monthly())


CODED_EXITS = [[900, 20, 80], [0, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize("states", [None, ["Open", "Bad", "Gone"], [1, 2, 3]])
def test_a_default_that_was_declared_by_number_is_kept(states):
    data = cf.Transitions(CODED_EXITS, default=1)
    shares = CODED_EXITS / np.sum(CODED_EXITS, axis=1, keepdims=True)
    for steps in ([data], [shares, data], [cf.fit_em(data)]):
        assert cf.PiecewiseChain(steps, 1, states=states).default_probability(1)[0] == pytest.approx(0.02, rel=1e-4)
    assert cf.PiecewiseChain([cf.Transitions(CODED_EXITS, default=False)], 1, states=states).default is None
    with refuses("steps", "default="):
        cf.PiecewiseChain([data, cf.Transitions(CODED_EXITS, default=2)], 1)


def test_a_default_that_was_guessed_from_numbers_gives_way_to_names():
    assert cf.PiecewiseChain([cf.Transitions(CODED_EXITS)], 1, states=["A", "D", "Prepaid"]).default == "D"


def test_a_step_that_is_no_one_matrix_is_named_for_what_it_is(unstable):
    cycle = cf.CreditCycle(unstable, 0.1)
    for step, named in [
        (cycle, ["cycle", "long_run"]),
        (cf.fit_cycle(cf.read_transitions(cases.EXAMPLES / "yearly.csv")), ["cycle", "long_run"]),
        (fit_of("monthly"), ["regression", "chain_for"]),
        (cycle.chain([-1]), ["PiecewiseChain"]),
        (None, ["NoneType"]),
    ]:
        with refuses("steps[0]", *named):
            cf.PiecewiseChain([step], 1)
        with refuses("matrix", *named):
            cf.CreditCycle(step, 0.1)


def test_powers_by_name_repeat_the_observed_matrix():
    matrix = np.array([[0.9, 0.1, 0], [0.5, 0.2, 0.3], [0, 0, 1]])
    chain = cf.estimate(cf.Transitions(matrix, horizon=1 / 12), "Powers")
    assert_allclose(chain.transition_matrix(1), np.linalg.matrix_power(matrix, 12))
    assert_allclose(cf.estimate(matrix, "powers").transition_matrix(2), matrix @ matrix)
    with refuses("'powers'", "rng"):
        cf.estimate(matrix, "powers", rng=0)
    with refuses("cohorts()"):
        cf.estimate(cf.Histories([0, 0], [0, 1], ["A", "D"]), "powers")
