import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ctmc_fast as cf
from bench.suite import cases
from tests.notched import STATES, notched_data
from tests.support import quietly, refuses


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def notched_fit():
    with quietly():
        return cf.fit_em(notched_data())


def bars(collection):
    """The place, foot and top of each upright line."""
    return np.array([(foot[0], foot[1], top[1]) for foot, top in collection.get_segments()])


def test_the_heat_map_shows_the_rates(sp_fit, ax):
    cf.plot.generator(sp_fit, ax=ax)
    assert (ax.images[-1].get_array().filled(0) == np.maximum(sp_fit.generator, 0)).all()
    assert [label.get_text() for label in ax.get_yticklabels()] == list(cases.STATES)


def test_curves_and_their_bands(sp_fit, ax):
    cf.plot.default_curves(sp_fit, [1, 5], ax=ax)
    assert_allclose([line.get_ydata() for line in ax.lines], sp_fit.chain.default_probability([1, 5]).T[:-1])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == sp_fit.default_interval(5).high[0]


def test_many_curves_get_bars_that_lie_apart_and_a_legend_beside_them(notched_fit, ax):
    cf.plot.default_curves(notched_fit, ax=ax)
    drawn = np.concatenate([bars(one) for one in ax.collections if hasattr(one, "get_segments")])
    assert len(drawn) > 1 and (drawn[:, 0] == 1).all() and (drawn[1:, 2] < drawn[:-1, 1]).all()
    assert set(drawn[:, 2]) <= set(notched_fit.default_interval(1.0).high)
    ax.figure.draw_without_rendering()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
    assert [text.get_text() for text in ax.get_legend().get_texts()][::20] == ["C", "Aaa: PD 0"]
    assert ax.get_ylim()[0] == 1e-9 and "cut off" in ax.get_ylabel()


def test_every_grade_has_its_interval_and_a_dot_or_a_mark(notched_fit, ax):
    cf.plot.default_by_grade(notched_fit, 2, level=0.9, ax=ax)
    lines, dots, zero, tiny = ax.collections
    bounds = notched_fit.default_interval(2, 0.9)
    assert (bars(lines) == np.column_stack([range(22), bounds.low, bounds.high])[:-1]).all()
    chances = expm(2 * notched_fit.generator)[:-1, -1]
    seen = np.flatnonzero(chances >= 1e-9)
    assert_allclose(dots.get_offsets(), np.column_stack([seen, chances[seen]]), rtol=1e-6)
    assert zero.get_offsets()[:, 0].tolist() == [0] and tiny.get_offsets()[:, 0].tolist() == list(range(1, seen[0]))
    assert [label.get_text() for label in ax.get_xticklabels()] == STATES[:-1]
    assert ax.get_title() == "Default probability at 2 years, with 90% profile intervals"


@pytest.mark.parametrize("name", ["generator", "default_curves", "default_by_grade"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: cf.MarkovChain(cases.rating_generator(64)),
        lambda: cf.fit_em([[9, 1], [0, 0]]),
        lambda: cf.fit_em(cf.Transitions([[9, 1, 0], [1, 9, 0], [0, 0, 0]], states=["A", "B", "D"])),
        lambda: cf.fit_em(cf.Transitions([[8, 1, 1], [0, 0, 0], [0, 0, 0]], states=["A", "B", "D"])),
        lambda: cf.fit_em([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1], [0, 0, 1]]),
        lambda: cf.fit_duration(cf.MarkovChain(cases.rating_generator(22)).sample_histories(20, horizon=3, rng=0)),
    ],
    ids=["64 states", "one grade", "no default", "no data", "shares", "duration"],
)
def test_awkward_fits_can_be_drawn(name, make, ax):
    with quietly():
        assert getattr(cf.plot, name)(make(), ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert np.isfinite(ax.get_ylim()).all()


@pytest.mark.parametrize("t", [0, -1, [1, 2], np.nan])
def test_grades_are_compared_at_one_horizon(sp_fit, t, ax):
    with refuses("t"):
        cf.plot.default_by_grade(sp_fit, t, ax=ax)


def test_losses_are_weighted_and_marked(ax):
    result = cf.simulate_losses(cases.standard_book(), importance_sampling=True, scenarios=20_000, rng=0)
    cf.plot.losses(result, ax=ax)
    assert [line.get_xdata()[0] for line in ax.lines[1:]] == [
        result.expected_shortfall().value,
        result.value_at_risk().value,
    ]
    mean = sum(bar.get_height() * (bar.get_x() + bar.get_width() / 2) for bar in ax.patches)
    assert mean == pytest.approx(np.mean(result.weights * result.losses), abs=ax.patches[0].get_width() / 2)


def test_a_missing_extra_names_the_install_command(sp_fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.colors", None)
    with refuses("matplotlib", "pip install", error=ImportError):
        cf.plot.generator(sp_fit)


def test_a_stress_beside_its_baseline():
    book = cases.standard_book(200)
    usual, stressed = (cf.simulate_losses(book, given=given, rng=0) for given in (None, {0: -2}))
    legend = [text.get_text() for text in cf.plot.losses(stressed, baseline=usual).get_legend().get_texts()]
    assert "Under the stress" in legend and f"Without the stress: VaR {usual.value_at_risk()}" in legend
