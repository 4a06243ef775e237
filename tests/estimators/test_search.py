"""The shared search, on a normal sample. Its maximum, covariance and profiles all have closed forms."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ctmc_fast.estimators.base.search import Bfgs, Stopping, covariance, maximise, newton, profile

SAMPLE = np.array([2.1, -0.4, 3.3, 1.7, 0.2, 4.9, 2.6])
N, MEAN, VARIANCE = len(SAMPLE), SAMPLE.mean(), SAMPLE.var()
STOPPING = Stopping(last_gain=1e-14, longest_step=5.0, most_steps=200)


class Point(NamedTuple):
    parameters: np.ndarray  # The mean and the variance.
    value: float
    gradient: np.ndarray
    information: np.ndarray


def at(parameters):
    mean, variance = parameters
    if variance <= 0:
        return None
    total, squares = np.sum(SAMPLE - mean), np.sum((SAMPLE - mean) ** 2)
    gradient = np.array([total, (squares / variance - N) / 2]) / variance
    information = np.array([[N * variance, total], [total, squares / variance - N / 2]]) / variance**2
    return Point(parameters, -(N * math.log(variance) + squares / variance) / 2, gradient, information)


def by_newton(start, fixed=(), stopping=STOPPING):
    return maximise(at, start, lambda point: newton(point.information, point.gradient, fixed), stopping)


def by_bfgs(start, fixed=(), stopping=STOPPING):
    return maximise(at, start, Bfgs(lambda vector: vector * ~np.isin([0, 1], fixed), start), stopping)


def end_of_the_mean(search, **settings):
    def held_at(near, mean):
        return search(at(np.array([mean, near.parameters[1]])), fixed=[0])[0]

    peak = at(np.array([MEAN, VARIANCE]))
    return profile(held_at, peak, 0, peak=peak.value, tolerance=1e-8, **settings)


each_search = pytest.mark.parametrize("search", [by_newton, by_bfgs])


@each_search
@pytest.mark.parametrize("start", [(0.0, 1.0), (-20.0, 0.01), (2.0, 50.0)], ids=["near", "steep", "convex"])
def test_the_maximum_and_its_covariance_are_the_textbook_ones(search, start):
    point, converged = search(at(np.array(start)))
    assert converged
    assert_allclose(point.parameters, [MEAN, VARIANCE], rtol=1e-5)
    assert_allclose(covariance(point.information), np.diag([VARIANCE, 2 * VARIANCE**2]) / N, atol=1e-4)


@each_search
def test_a_held_parameter_stays_and_the_other_reaches_its_best(search):
    point, _ = search(at(np.array([0.5, 1.0])), fixed=[0])
    assert point.parameters[0] == 0.5
    assert point.parameters[1] == pytest.approx(np.mean((SAMPLE - 0.5) ** 2), rel=1e-5)


@each_search
def test_a_search_that_runs_out_of_steps_has_not_converged(search):
    assert not search(at(np.array([-20.0, 0.01])), stopping=STOPPING._replace(most_steps=2))[1]


def test_a_search_that_meets_the_end_of_the_range_stops_there_unconverged():
    def capped(parameters):
        return at(parameters) if parameters[1] <= 1 else None

    start = at(np.array([MEAN, 0.5]))
    point, converged = maximise(capped, start, lambda point: newton(point.information, point.gradient), STOPPING)
    assert not converged
    assert point.parameters[1] == pytest.approx(1.0)


def test_the_covariance_is_accurate_across_scales_and_turns_wrong_curvature_round():
    scales = np.outer([1e8, 1e-3], [1e8, 1e-3])
    assert_allclose(covariance(np.array([[2.0, 1.0], [1.0, 2.0]]) * scales) * scales, np.array([[2, -1], [-1, 2]]) / 3)
    assert_allclose(covariance(np.diag([4.0, -2.0])), np.diag([0.25, 0.5]))


@each_search
@pytest.mark.parametrize("stride", [1e-3, 1.0, 10.0])
@pytest.mark.parametrize(("z", "side"), [(0.1, 1), (1.96, -1), (4.0, 1)])
def test_a_profile_of_the_mean_ends_at_its_closed_form(search, stride, z, side):
    end = end_of_the_mean(search, z=z, stride=stride, limit=side * 100.0)
    assert end == pytest.approx(MEAN + side * math.sqrt(VARIANCE * math.expm1(z**2 / N)), abs=2e-6)


@pytest.mark.parametrize("limit", [MEAN, MEAN + 0.5, MEAN - 0.5])
def test_a_profile_that_does_not_fall_far_enough_ends_at_its_limit(limit):
    assert end_of_the_mean(by_newton, z=1.96, stride=0.1, limit=limit) == limit
