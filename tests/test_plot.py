import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite import cases


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_heat_map_shows_the_rates(sp_fit, ax):
    cf.plot.generator(sp_fit, ax=ax)
    assert (ax.images[-1].get_array().filled(0) == np.maximum(sp_fit.generator, 0)).all()
    assert [label.get_text() for label in ax.get_yticklabels()] == list(cases.STATES)


def test_curves_and_their_bands(sp_fit, ax):
    cf.plot.default_curves(sp_fit, [1, 5], ax=ax)
    assert_allclose([line.get_ydata() for line in ax.lines], sp_fit.chain.default_probability([1, 5]).T[:-1])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == sp_fit.default_interval(5).high[0]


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
    with pytest.raises(ImportError, match="pip install"):
        cf.plot.generator(sp_fit)
