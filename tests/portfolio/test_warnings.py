"""Books whose figures would mislead. Any warning that a test does not expect fails it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite import cases
from tests.support import assert_figure, noted, refuses, warns

STATES = ["A", "B", "C", "D"]
# A cannot reach C in one step.
MATRIX = np.array([[0.9, 0.09, 0, 0.01], [0.1, 0.7, 0.15, 0.05], [0, 0.2, 0.6, 0.2], [0, 0, 0, 1]])
YEAR = cf.Transitions(MATRIX, states=STATES)
YIELDS = {"A": 0.02, "B": 0.03, "C": 0.23}


def simulate(book, chain=None, **terms):
    return cf.simulate_losses(book, chain, scenarios=20_000, rng=0, **terms)


def warned(code, book, chain=None, *, naming=(), **terms):
    """The losses, which must come with one warning that is among their notes."""
    with warns(code, naming=naming) as notes:
        result = simulate(book, chain, **terms)
    (note,) = notes
    assert note in result.notes
    return result


@pytest.mark.parametrize("horizon", [0.25, 5])
@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, pd.DataFrame])
def test_a_bare_matrix_warns_unless_the_horizon_is_a_year(form, horizon):
    book = cf.Portfolio([1, 2], rating=[1, 2])
    bare = warned("horizon_assumed", book, form(MATRIX), horizon=horizon, naming=f"horizon={horizon}")
    explicit = simulate(book, cf.Transitions(MATRIX, horizon=horizon), horizon=horizon)
    assert (bare.losses == explicit.losses).all()
    assert not simulate(book, form(MATRIX)).notes


@pytest.mark.parametrize("copies", [1, 100], ids=["screened", "gaps"])
@pytest.mark.parametrize("horizon", [0.5, 1, 3])
@pytest.mark.parametrize("liquidity", [None, 0.25, 0.4])
def test_a_pd_of_one_loses_once(liquidity, horizon, copies):
    book = cf.Portfolio([100] * copies, pd=1, lgd=0.45)
    result = warned("already_in_default", book, naming=["PD", copies], horizon=horizon, liquidity_horizon=liquidity)
    assert_allclose(result.losses, 45 * copies)


@pytest.mark.parametrize("terms", [{}, {"copula": "t", "degrees_of_freedom": 4}], ids=["gaussian", "t"])
def test_a_defaulted_obligor_contributes_once_while_others_are_reset(terms):
    book = cf.Portfolio([100, 7, -20], pd=[1, 0.3, 1], lgd=[0.5, 1, 0.25], obligor=list("aba"))
    result = warned("already_in_default", book, liquidity_horizon=[0.25, 0.25, 0.5], **terms)
    assert_figure(result.expected_loss(), 45 + 7 * 4 * (1 - 0.7**0.25))
    assert_allclose(result.contributions(0.9).value[[0, 2]], [50, -5])
    assert_allclose(result.contributions(0.9, by="obligor").value[0], 45)


def test_a_defaulted_position_draws_one_lgd():
    result = warned("already_in_default", cf.Portfolio([10], pd=1, lgd=0.4, lgd_std=0.2), liquidity_horizon=0.25)
    assert_figure(result.expected_loss(), 4)
    assert_figure(result.standard_deviation(), 2)


@pytest.mark.parametrize(
    ("pd", "horizon", "periods"), [(0.69, 1, [0.25] * 4), (0.9, 1, [0.4, 0.4, 0.2]), (0.3, 5, [1] * 5)]
)
def test_more_than_one_expected_default_warns(pd, horizon, periods):
    book = cf.Portfolio([0, 1, 0], pd=[0.01, pd, pd], obligor=list("abb"))
    defaults = sum(1 - (1 - pd) ** length for length in periods)
    named = [2, "position 1", f"{defaults:.3g}"]
    result = warned("repeated_defaults", book, horizon=horizon, liquidity_horizon=periods[0], naming=named)
    assert_figure(result.expected_loss(), defaults)


def test_up_to_one_expected_default_does_not_warn():
    """Four quarters expect one default at a PD of 1 - (3/4)⁴ = 0.6836."""
    assert not simulate(cf.Portfolio([1, 1], pd=[0.68, 0.999]), liquidity_horizon=[0.25, 1]).notes


def test_a_grade_can_be_expected_to_default_more_than_once():
    chain = cf.MarkovChain([[-3, 3], [0, 0]], states=["C", "D"])
    defaults = f"{4 * (1 - np.exp(-0.75)):.3g}"
    warned("repeated_defaults", cf.Portfolio([1], rating="C"), chain, liquidity_horizon=0.25, naming=defaults)


@pytest.mark.parametrize(("sign", "verb"), [(1, "loses"), (-1, "is short, and gains")])
def test_a_downgrade_beyond_default_warns_by_yields(sign, verb):
    book = cf.Portfolio(sign * np.array([100, 100, 100, 50]), rating=list("ABBB"), lgd=[0.4, 0.7, 0.4, 0.4], duration=5)
    (message,) = warned("costly_downgrades", book, YEAR, mode="migration", yields=YIELDS).notes
    assert f"in 2 positions. Position 2 {verb} {100 * (1 - np.exp(-1)):.6g} from B to C, but 40 in default" in message
    assert not simulate(book, YEAR).notes


@pytest.mark.parametrize(
    ("exposure", "values", "named"),
    [
        (100, [101, 100, 30, 40], ["loses 70", 60]),
        (100, [101, 35, 30, 40], ["loses 5", -5]),
        (-100, [-101, -100, -30, -40], ["gains 70", 60]),
    ],
)
def test_a_downgrade_beyond_default_warns_by_values(exposure, values, named):
    book = cf.Portfolio([exposure], rating="B", values=[values])
    warned("costly_downgrades", book, YEAR, mode="migration", naming=["B", "C", *named])


def test_a_warning_names_the_obligor_of_its_example():
    book = cf.Portfolio([100, 100], rating="B", obligor=["Alder", "Birch"], lgd=[0.7, 0.4], duration=5)
    warned("costly_downgrades", book, YEAR, mode="migration", yields=YIELDS, naming="'Birch'")


def test_sound_shorts_protection_and_ties_do_not_warn():
    values = [[-101, -100, -80, -40], [-1, 0, 20, 60], [101, 100, 40, 40]]
    assert not simulate(cf.Portfolio([-100, 100, 100], rating="B", values=values), YEAR, mode="migration").notes
    bonds = cf.Portfolio([-100, 0, 100], rating="B", lgd=0.7, duration=5)
    assert not simulate(bonds, YEAR, mode="migration", yields=YIELDS).notes


def chain_with(pd):
    """A never defaults, and B does so with this one-year PD."""
    rates = np.zeros((4, 4))
    rates[1:3, 3] = -np.log1p(-pd), 0.1
    return cf.MarkovChain(cases.close_rows(rates), states=STATES)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_grades_with_no_pd_warn(as_matrix):
    model = chain_with(9e-7)
    if as_matrix:
        model = cf.Transitions(model.transition_matrix(1), states=STATES)
    book = cf.Portfolio([10, -30, 60], rating=list("ABC"))
    warned("missing_pds", book, model, naming=["A, B", "40%", "fit_smooth", "pd_floor="])
    assert not simulate(book, model, pd_floor=0.0003).notes
    assert not simulate(cf.Portfolio([0, 1], rating=list("AC")), model).notes


def test_the_pd_that_is_judged_is_a_years():
    book = cf.Portfolio([1], rating="B")
    assert not simulate(book, chain_with(2e-6), horizon=1e-6).notes
    warned("missing_pds", book, chain_with(9e-7), horizon=30, naming=["B", "100%"])


def test_charges_carry_the_notes_of_both_simulations_once():
    rates = [[0, 0, 0, 0], [0.1, 0, 0.2, 0.05], [0, 0.2, 0, 0.2], [0, 0, 0, 0]]
    chain = cf.MarkovChain(cases.close_rows(np.array(rates)), states=STATES)
    book = cf.Portfolio([1, 1], rating=list("AB"), lgd=0.4, duration=5)
    with warns("missing_pds", "costly_downgrades") as notes:
        found = cf.risk_charges(book, chain, yields=YIELDS, sampled_chains=[chain] * 2, scenarios=20_000, rng=0)
    no_pd, downgrade = notes
    assert found.notes == found.migration_losses.notes == (no_pd, downgrade)
    assert found.default_losses.notes == (no_pd,)


def test_irc_below_idr_is_explained():
    """With flat yields and a large book, Vasicek's 99.9% year is far worse than four independent quarters."""
    book = cf.Portfolio(np.ones(2000), rating="C", duration=1)
    terms = {"yields": dict.fromkeys("ABC", 0.03), "correlation": 0.2, "scenarios": 20_000, "rng": 0}
    found = cf.risk_charges(book, chain_with(0.01), **terms)
    assert found.irc.value < found.idr.value
    assert "noise" not in noted(found, "irc_below_idr", "resets")


def test_resets_are_blamed_only_if_there_are_any():
    """C's default is a loss of 1 in both charges, and in IRC a hundred B's gain by their upgrades."""
    chain = cf.MarkovChain([[0, 0, 0, 0], [5, -5.001, 0, 0.001], [0, 0, -0.1, 0.1], [0, 0, 0, 0]], states=STATES)
    book = cf.Portfolio(np.ones(101), rating=["C"] + ["B"] * 100, duration=5)
    found = cf.risk_charges(book, chain, yields=YIELDS, liquidity_horizon=None, scenarios=20_000, rng=0)
    (note,) = found.notes
    assert note.code == "irc_below_idr" and "resets" not in note


@pytest.mark.parametrize("terms", [{}, {"lgd_std": 0.2}, {"maturity": [2, 0.5]}], ids=str)
@pytest.mark.parametrize("model", [YEAR, None, cf.DefaultCurves([1, 2], [[0.01, 1], [0.02, 1]])], ids=type)
def test_a_position_rated_as_in_default_loses_no_more(model, terms):
    book = cf.Portfolio([100, 1000], rating=["A", "D"], pd=[0.01, 1], lgd=0.5, **terms)
    with warns("already_in_default"):
        result = simulate(book, model)
    assert_figure(result.expected_loss(), 0.5)
    assert result.contributions(0.995).value[1] == 0


def test_a_trade_rated_as_in_default_changes_nothing():
    run = simulate(cf.Portfolio([100, 50], pd=0.1))
    with warns("already_in_default"):
        assert run.incremental(cf.Portfolio([1000], rating="D", pd=1)).value == 0


@pytest.mark.parametrize(
    ("exposure", "scale", "is_warned"),
    [
        (1e6, 1, True),
        (1000, 1, True),
        (1e6, 0.01, True),
        (1e6, 10, True),
        (1e6, 1e4, False),
        (100, 1, False),
        (1, 1, False),
    ],
)
def test_prices_in_place_of_values_warn(exposure, scale, is_warned):
    book = cf.Portfolio([exposure], rating="B", values=[scale * np.array([101, 100, 80, 40])])
    with warns(*["values_not_amounts"] * is_warned):
        simulate(book, YEAR, mode="migration")


@pytest.mark.parametrize(
    ("loadings", "is_warned"),
    [
        ([[0.4, 0], [0, 0.4], [0.4, 0]], True),
        ([[0.3, 0.3]] * 3, True),
        ([[0.4, 0]] * 3, False),
        ([[0.4, 0.004]] * 3, False),
        (np.column_stack([np.full(3, 0.4), 0.2 * np.eye(3)]), False),
    ],
    ids=["regions", "both", "one in use", "one that matters", "a market and sectors"],
)
def test_factors_with_no_correlation_warn_if_it_matters(loadings, is_warned):
    book = cf.Portfolio([1, 1, 1], pd=0.3, loadings=loadings)
    with warns(*["factors_independent"] * is_warned):
        simulate(book)
    assert not simulate(book, factor_correlation=np.eye(book.loadings.shape[1])).notes


@pytest.mark.parametrize(
    ("terms", "limit"),
    [
        ({"exposure": 1e300}, 1e30),
        ({"exposure": -1e300}, -1e30),
        ({"exposure": np.inf}, "finite"),
    ],
)
def test_an_amount_that_is_too_large_is_told_so(terms, limit):
    with refuses("exposure", limit):
        cf.Portfolio(**terms, pd=0.1)
