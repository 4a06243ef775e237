"""The maximum of a regression's likelihood."""

from typing import NamedTuple, Protocol

import numpy as np

from ...kernels.base.jit import Array

_MOST_HALVINGS = 30
_MOST_QUICK_STEPS, _MOST_NEWTON_STEPS = 500, 60
_QUICK_GAIN, _NEARLY_DONE = 1e-7, 1e-3  # In log-likelihood.
_ROUNDING = 1e-13  # Of the log-likelihood.
_SUFFICIENT = 1e-4
_FLATTEST = 1e-9


class Point(NamedTuple):
    parameters: Array
    value: float
    gradient: Array


class Likelihood(Protocol):
    size: int
    last_gain: float  # The search ends when a step would add less log-likelihood than this.
    longest_step: float  # In any one parameter.

    def at(self, parameters: Array) -> Point: ...

    def information(self, parameters: Array) -> Array:
        """Minus the Hessian."""

    def outer_products(self, parameters: Array) -> Array | None:
        """A cheap stand-in for the information; None if that is cheap itself."""

    def scores_by_date(self, parameters: Array) -> Array:
        """``(dates, parameters)``: the gradient of each date's observations."""


def _inverse(information: Array, least: float) -> Array:
    values, vectors = np.linalg.eigh(information)
    return (vectors / np.maximum(np.abs(values), least)) @ vectors.T


def _search(model: Likelihood, point: Point, move: Array) -> Point | None:
    move = move * min(model.longest_step / np.abs(move).max(), 1.0)
    for _ in range(_MOST_HALVINGS):
        trial = model.at(point.parameters + move)
        if trial.value > point.value + _SUFFICIENT * (point.gradient @ move) and np.isfinite(trial.gradient).all():
            return trial
        move = move / 2
    return None


def _climb(model: Likelihood, point: Point, outer_products: Array) -> Point:
    """BFGS, from the metric of the scores' outer products."""
    metric = _inverse(outer_products + np.eye(model.size), 1.0)
    for _ in range(_MOST_QUICK_STEPS):
        move = metric @ point.gradient
        if point.gradient @ move < _QUICK_GAIN + _ROUNDING * abs(point.value):
            break
        better = _search(model, point, move)
        if better is None:
            break
        step, fall = better.parameters - point.parameters, point.gradient - better.gradient
        if (bend := step @ fall) > 0:
            foreseen = metric @ fall
            cross = np.outer(foreseen, step)
            metric += ((1 + fall @ foreseen / bend) * np.outer(step, step) - cross - cross.T) / bend
        point = better
    return point


def maximise(model: Likelihood, start: Point) -> tuple[Point, Array, bool]:
    """The maximum, the information there, and whether Newton's method confirms it."""
    outer_products = model.outer_products(start.parameters)
    point = start if outer_products is None else _climb(model, start, outer_products)
    for _ in range(_MOST_NEWTON_STEPS):
        information = model.information(point.parameters)
        move = _inverse(information, _FLATTEST) @ point.gradient
        gain = point.gradient @ move
        if gain < model.last_gain + _ROUNDING * abs(point.value):
            return point, information, True
        better = _search(model, point, move)
        if better is None:
            return point, information, bool(gain < _NEARLY_DONE)
        point = better
    return point, model.information(point.parameters), False
