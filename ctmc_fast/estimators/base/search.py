"""The maximum of any smooth log-likelihood, the covariance there, and the ends of its profiles.

The *information* is minus the Hessian. An *aim* proposes the move from a point to the maximum: `newton` where the
information is at hand, and `Bfgs` where it is not. The *gain* of a move is its product with the gradient. That is about
the square of the distance to the maximum in standard errors, and twice the log-likelihood that is still to be had.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ...kernels.base.jit import Array

_MOST_HALVINGS = 30
_SUFFICIENT = 1e-4  # The share of its gain that a step must deliver.
_ROUNDING = 1e-13  # Of the log-likelihood.
_NEARLY_DONE = 1e-3  # A search that finds no better point has still converged if its gain is below this.
_FLATTEST = 1e-10
_LENT_CURVATURE = 0.2  # As a share of that which BFGS expected.
_MOST_GROWTH = 3.0  # Of a bound's distance from the estimate, in one step.
_NARROWEST = 1e-6  # Of the bracket around a bound. It ends the search where a profile jumps.


class Evaluated(Protocol):
    """A log-likelihood's value and gradient. Each model's points also carry whatever else it works out on the way."""

    @property
    def parameters(self) -> Array: ...
    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> Array: ...


_Point = TypeVar("_Point", bound=Evaluated)


class Stopping(NamedTuple):
    last_gain: float  # The search ends at a gain below this, or at one that rounding would hide.
    longest_step: float  # In any one parameter.
    most_steps: int
    takes_hidden_step: bool = False  # Rounding hides that last step's gain, but not its direction.


def covariance(information: Array) -> Array:
    """The inverse of the information, with any curvature of the wrong sign turned round."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diagonal(information)), _FLATTEST))
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    vectors = vectors * scale[:, None]
    return (vectors / np.maximum(np.abs(values), _FLATTEST)) @ vectors.T


def newton(information: Array, gradient: Array, fixed: int | None = None) -> Array:
    """The move of Newton's method, with one parameter held if so asked."""
    free = np.arange(len(gradient)) != fixed
    move = np.zeros(len(gradient))
    move[free] = covariance(information[np.ix_(free, free)]) @ gradient[free]
    return move


class Bfgs:
    """An aim that learns the covariance from the points of one search.

    `guess` multiplies a vector by a first estimate of it. A parameter to which that gives no variance is held. The
    updates are kept as pairs of vectors, so thousands of parameters need no square matrix.
    """

    def __init__(self, guess: Callable[[Array], Array], start: Evaluated) -> None:
        self._guess, self._last = guess, start
        self._move = np.zeros(len(start.parameters))
        self._left = self._right = np.empty((0, len(start.parameters)))

    def _times(self, vector: Array) -> Array:
        return self._guess(vector) + self._right @ vector @ self._left

    def _learn(self, step: Array, fall: Array) -> None:
        """From the `fall` of the gradient over a `step`. Where that shows no curvature, Powell's damping lends some."""
        expected = self._last.gradient * (step @ self._move) / (self._move @ self._move)
        bend, expected_bend = step @ fall, step @ expected
        if bend <= 0:
            share = (1 - _LENT_CURVATURE) * expected_bend / (expected_bend - bend)
            fall, bend = share * fall + (1 - share) * expected, _LENT_CURVATURE * expected_bend
        foreseen = self._times(fall)
        partner = ((1 + fall @ foreseen / bend) * step / 2 - foreseen) / bend
        self._left = np.vstack([self._left, step, partner])
        self._right = np.vstack([self._right, partner, step])

    def __call__(self, point: Evaluated) -> Array:
        if point is not self._last:
            self._learn(point.parameters - self._last.parameters, self._last.gradient - point.gradient)
        self._last, self._move = point, self._times(point.gradient)
        return self._move


def _better(at: Callable[[Array], _Point | None], point: _Point, move: Array) -> _Point | None:
    for _ in range(_MOST_HALVINGS):
        trial = at(point.parameters + move)
        enough = point.value + _SUFFICIENT * (point.gradient @ move)
        if trial is not None and trial.value > enough and np.isfinite(trial.gradient).all():
            return trial
        move = move / 2
    return None


def maximise(
    at: Callable[[Array], _Point | None], start: _Point, aim: Callable[[_Point], Array], stopping: Stopping
) -> tuple[_Point, bool]:
    """The best point, and whether the search converged. `at` may give None outside the parameters' range."""
    point = start
    for _ in range(stopping.most_steps):
        move = aim(point)
        gain = point.gradient @ move
        if gain < stopping.last_gain + _ROUNDING * abs(point.value):
            last = at(point.parameters + move) if stopping.takes_hidden_step and gain > stopping.last_gain else None
            return last or point, True
        better = _better(at, point, move * min(stopping.longest_step / np.abs(move).max(), 1.0))
        if better is None:  # Rounding has been reached, or an end of the range.
            return point, bool(gain < _NEARLY_DONE)
        point = better
    return point, False


def profile(
    held_at: Callable[[_Point, float], _Point],
    start: _Point,
    fixed: int,
    *,
    peak: float,
    z: float,
    stride: float,
    limit: float,
    tolerance: float,
) -> float:
    """The value of one parameter at which its profile lies ``z² / 2`` below the `peak`; the `limit` if it never does.

    `held_at` gives the maximum with that parameter at a value, from a point nearby. The search leaves `start` by one
    `stride` towards the limit. It follows the root of the deviance, which is nearly linear, to within `tolerance` of z.
    """
    from scipy import optimize

    estimate, last = float(start.parameters[fixed]), start
    misses = {estimate: -z}

    def miss(value: float) -> float:
        nonlocal last
        if value not in misses:
            last = held_at(last, value)
            root = math.sqrt(2 * max(peak - last.value, 0.0))
            misses[value] = 0.0 if abs(root - z) < tolerance else root - z
        return misses[value]

    near = estimate
    while near != limit:
        far = min(near + stride, limit) if limit > near else max(near - stride, limit)
        if miss(far) >= 0:
            return float(optimize.brentq(miss, near, far, xtol=_NARROWEST))
        rise = miss(far) - miss(near)
        by_secant = -miss(far) * abs(far - near) / rise if rise > 0 else math.inf
        stride = max(min(by_secant, (_MOST_GROWTH - 1) * abs(far - estimate)), _NARROWEST)
        near = far
    return limit
