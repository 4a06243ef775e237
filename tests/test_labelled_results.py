"""Results as a new user first tries them: by label, in a format string, and in a comparison."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctmc_fast as cf
from bench.suite import cases
from tests.support import assert_near, quietly, refuses, warns

BBB = cases.STATES.index("BBB")


def test_a_chains_table(unstable):
    for chain in (unstable, cf.PiecewiseChain([unstable], 1)):
        table = chain.default_table([1, 30])
        assert list(table.index) == list(cases.STATES[:-1]) and list(table.columns) == [1, 30]
        assert_allclose(table.loc["BBB"], unstable.default_probability([1, 30])[:, BBB])
    with refuses("t", "(1, 1)"):
        unstable.default_table([[1]])


def test_a_fits_table(sp, sp_fit):
    bounds, pds = sp_fit.default_interval([1, 5], 0.9), sp_fit.chain.default_probability([1, 5])
    expected = [pds[1, BBB], bounds.low[1, BBB], bounds.high[1, BBB]]
    assert_allclose(sp_fit.default_table(5, level=0.9).loc["BBB", ["value", "low", "high"]], expected)
    assert_allclose(sp_fit.default_table([1, 5], level=0.9).loc["BBB", 5], expected)
    without = cf.fit_qog(sp).default_table()
    assert without["value"].notna().all() and without[["low", "high"]].isna().all(axis=None)


def test_an_intervals_frame(sp_fit, tmp_path):
    bounds = sp_fit.default_interval([1, 5], method="delta")
    assert bounds.to_frame().loc[("BBB", 5), "high"] == bounds.high[1, BBB]
    assert sp_fit.default_interval(5, method="delta").to_frame().loc["BBB", "high"] == pytest.approx(
        bounds.high[1, BBB]
    )
    moves = sp_fit.transition_interval([1, 5])
    assert moves.to_frame().loc[("BBB", "BB", 1), "low"] == moves.low[0, BBB, BBB + 1]
    assert sp_fit.confidence_interval().to_frame().index.names == ["from", "to"]
    bounds.save(tmp_path / "bounds.json")
    pd.testing.assert_frame_equal(cf.load(tmp_path / "bounds.json").to_frame(), bounds.to_frame())
    bounds.save(tmp_path / "bounds.csv")
    assert_allclose(pd.read_csv(tmp_path / "bounds.csv", index_col=["grade", "years"]), bounds.to_frame())
    assert cf.Interval(np.float64(1), np.float64(2), 0.9, "given").to_frame().to_numpy().tolist() == [[1, 2]]


def test_a_cycles_level_by_place_still_counts_and_warns():
    fit = cf.fit_cycle(cf.read_transitions(cases.EXAMPLES / "yearly.csv"))
    named = fit.default_interval(level=0.5)
    with warns("level_by_place", naming="level=0.5"):
        assert_array_equal(fit.default_interval(0.5).high, named.high)
    with refuses("default_interval", "level", 1):
        fit.default_interval(1.0)
    table = fit.default_table([1, 5], level=0.5)
    assert_allclose(table.loc["BBB", 1], [fit.long_run_pd[BBB], named.low[BBB], named.high[BBB]])
    assert table[5]["low"].isna().all()


def test_a_figure_acts_as_its_value():
    var = cf.Figure(1234.567, 8.9)
    assert (f"{var:.2f}", f"{var}", round(var, 1), int(var), float(var)) == (
        "1234.57",
        repr(var),
        1234.6,
        1234,
        1234.567,
    )
    assert 3 < var <= 1234.567 and var > cf.Figure(3, 0) and var == 1234.567 and hash(var) == hash(1234.567)
    assert (var - 234.567, 2 * var, 1 / var, -var, var / var) == (1000, 2469.134, 1 / 1234.567, -1234.567, 1)
    assert var == cf.Figure(1234.567, 8.9) != cf.Figure(1234.567, 1.0) and max(var, cf.Figure(1, 0)) is var


def test_some_of_a_portfolio():
    loadings = pd.read_csv(cases.EXAMPLES / "sector-loadings.csv", index_col=0)
    book = cf.read_portfolio(cases.EXAMPLES / "loans.csv", loadings=loadings)
    mask = book.sector == "Retail"
    for which in (mask, pd.Series(mask), np.flatnonzero(mask).tolist()):
        pd.testing.assert_frame_equal(book[which].to_frame(), book.to_frame()[mask].reset_index(drop=True))
    assert len(book[2:5]) == 3 and list(book.columns) == ["sector"]
    parts = cf.simulate_losses(book[mask], scenarios=2000, rng=0).contributions(by="obligor")
    assert list(parts.labels) == list(dict.fromkeys(book.obligor[mask]))
    assert len(pickle.loads(pickle.dumps(copy.deepcopy(book[mask])))) == mask.sum()
    for which, named in [
        (mask[1:], [59, 60]),
        (mask & False, ["no position"]),
        ("pd", [".columns['pd']"]),
        ([10**6], [10**6, 59]),
    ]:
        with refuses(*named):
            book[which]


@pytest.mark.parametrize("importance_sampling", [False, True])
@pytest.mark.slow
def test_economic_capital_and_its_error(importance_sampling):
    book, seeds = cases.factor_book(100, 2), 300
    runs = [
        cf.simulate_losses(
            book, factor_correlation=np.eye(2), scenarios=2000, importance_sampling=importance_sampling, rng=k
        )
        for k in range(seeds)
    ]
    figures = [run.economic_capital(0.8) for run in runs]
    assert figures[0].value == runs[0].value_at_risk(0.8).value - runs[0].expected_loss().value
    reported = np.sqrt(np.mean([figure.standard_error**2 for figure in figures]))
    assert_near(np.log(np.std([figure.value for figure in figures], ddof=1) / reported), 0, (2 * seeds) ** -0.5)


RATED = {"rating": ["BB", "B"], "duration": 2}
YIELDS = cases.paper_yields()


@pytest.mark.parametrize(
    "engine, positions, options, name",
    [
        (cf.simulate_losses, RATED, {"yields": YIELDS}, "yields"),
        (cf.simulate_losses, RATED | {"loadings": 0.3}, {"correlation": 0.2}, "correlation"),
        (cf.risk_charges, RATED | {"loadings": 0.3}, {"correlation": "basel"}, "correlation"),
        (cf.simulate_losses, RATED | {"loadings": 0.3}, {"factor_correlation": [[1]]}, "factor_correlation"),
        (cf.simulate_losses, RATED, {"liquidity_horizon": 2}, "liquidity_horizon"),
        (cf.simulate_losses, RATED, {"levels": [0.9]}, "levels"),
        (cf.simulate_losses, RATED, {"lgd_correlation": 0.3}, "lgd_correlation"),
        (cf.risk_charges, RATED, {"pd_floor": 1e-5}, "pd_floor"),
        (cf.risk_charges, RATED, {"liquidity_horizon": 0.5}, "liquidity_horizon"),
        (cf.risk_charges, {"rating": "B"}, {"yields": YIELDS}, "yields"),
        (cf.risk_charges, {"rating": "B", "values": [np.linspace(1, 0, 8)]}, {"yields": YIELDS}, "yields"),
    ],
)
def test_an_option_with_no_effect_gets_a_note(engine, positions, options, name, unstable):
    def run(**given):
        with quietly():
            result = engine(cf.Portfolio([1.0, 2.0], **positions), unstable, scenarios=2000, rng=0, **given)
        return getattr(result, "default_losses", result).losses, [
            one for one in result.notes if one.code == "no_effect"
        ]

    (losses, notes), (usual_losses, usual_notes) = run(**options), run()
    assert len(notes) == 1 and f"{name}=" in notes[0] and not usual_notes
    assert_array_equal(losses, usual_losses)


def test_options_with_an_effect_get_none(unstable):
    book = cf.Portfolio([1.0, 2.0], **RATED)
    options = {
        "yields": YIELDS,
        "correlation": 0.2,
        "liquidity_horizon": 0.5,
        "pd_floor": 0.2,
        "scenarios": 20_000,
        "rng": 0,
    }
    for result in (
        cf.risk_charges(book, unstable, **options),
        cf.simulate_losses(book, unstable, mode="migration", **options),
    ):
        assert "no_effect" not in [note.code for note in result.notes]
