"""Published figures, quadrature, and another kind of sampler."""

import numpy as np
import pytest

from bench import two_step
from bench.suite import outside
from tests.support import SIGMAS, assert_figure

LONG_RUN, ITS_ERROR = [0.01124, 0.00623, 0.00357, 0.00206, 0.000616, 0.0000736], 0.004  # By Monte Carlo.
USEFUL = 0.05  # A relative error above which agreement would say little.


@pytest.mark.parametrize("case", [outside.t_copula, outside.creditmetrics])
def test_exact_figures(case):
    for name, theirs, rounding, ours, engine in case(engine="integrate"):
        assert engine == "integrate" and ours.standard_error < USEFUL * theirs, name
        assert abs(ours.value - theirs) <= rounding + SIGMAS * ours.standard_error, name


@pytest.fixture(scope="module")
def glasserman_li():
    """The chances that they published are too rough to test against."""
    figures = outside.glasserman_li(engine="integrate", precision=0.0025)
    assert all(one.engine == "integrate" and one.ours.standard_error < USEFUL * one.ours.value for one in figures)
    return {loss: one.ours for loss, one in zip(outside.GLASSERMAN_LI, figures, strict=True)}


def test_glasserman_and_lis_book_against_a_long_run(glasserman_li):
    for ours, chance in zip(glasserman_li.values(), LONG_RUN, strict=True):
        assert_figure(ours, chance, ITS_ERROR * chance)


@pytest.mark.parametrize(("loss", "published_cut"), [(10_000, 33), (30_000, 278)])
def test_their_sampler_agrees_and_is_as_good_as_they_found(glasserman_li, loss, published_cut):
    estimates = two_step.sampler(outside.glasserman_li_book(), loss)(20_000, np.random.default_rng(0))
    chance = estimates.mean()
    assert_figure(glasserman_li[loss], chance, estimates.std() / np.sqrt(len(estimates)))
    assert chance * (1 - chance) / estimates.var() > published_cut / 2  # A sample's variance is rough.
