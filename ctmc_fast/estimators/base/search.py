"""The maximum of any smooth log-likelihood, the covariance there, and the ends of its profiles.

The *information* is minus the Hessian. An *aim* proposes the move from a point to the maximum: `newton` where the
information is at hand, and `Bfgs` where it is not. The *gain* of a move is its product with the gradient. That is about
the square of the distance to the maximum in standard errors, and twice the log-likelihood that is still to be had.

A *profile* is the greatest log-likelihood at each value of one figure. Its *root* is that of twice its drop below the
peak, and an interval ends where the root is the normal quantile z.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ...kernels.base.jit import Array

_MOST_HALVINGS = 30
_SUFFICIENT = 1e-4  # The share of its gain that a step must deliver.
_ROUNDING = 1e-13  # Of the log-likelihood.
_NEARLY_DONE = 1e-3  # A search that finds no better point has still converged if its gain is below this.
_FLATTEST = 1e-10
_LENT_CURVATURE = 0.2  # As a share of that which BFGS expected.
_MOST_REFITS = 60  # For one end of a profile.
_MOST_LOG_GROWTH = 10.0  # Of the distance, in a step of Newton's along a profile. It only prevents an overflow.
_LEAST_STEP_LIMIT = 2.0  # A step outwards may double the reach, or add this much to it.
_SLOW = 0.5  # A step that leaves more than this part of the miss is followed by a bisection.
_NARROWEST = 1e-6  # Of a bracket, as a part of its outer reach.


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


class Curvature(NamedTuple):
    """The information along each of its principal directions."""

    values: Array
    directions: Array  # Columns.

    def covariance(self, kept: Array | slice = slice(None)) -> Array:
        """Along the `kept` directions, with any curvature of the wrong sign turned round."""
        directions = self.directions[:, kept]
        return (directions / np.maximum(np.abs(self.values[kept]), _FLATTEST)) @ directions.T


def curvature_of(information: Array, units: Array) -> Curvature:
    """The directions have a length of 1 when each parameter is measured in its own one of the `units`."""
    values, vectors = np.linalg.eigh(information * np.outer(units, units))
    return Curvature(values, directions=vectors * units[:, None])


def covariance(information: Array) -> Array:
    """The inverse of the information, which is accurate however the parameters' scales differ."""
    units = 1 / np.sqrt(np.maximum(np.abs(np.diagonal(information)), _FLATTEST))
    return curvature_of(information, units).covariance()


def newton(information: Array, gradient: Array, fixed: Sequence[int] = ()) -> Array:
    """The move of Newton's method, with the `fixed` parameters held."""
    free = np.ones(len(gradient), dtype=bool)
    free[list(fixed)] = False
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

    def times(self, vector: Array) -> Array:
        """The covariance so far, times a vector. It can be the `guess` of a search nearby."""
        return self._guess(vector) + self._right @ vector @ self._left

    def _learn(self, step: Array, fall: Array) -> None:
        """From the `fall` of the gradient over a `step`. Where that shows no curvature, Powell's damping lends some."""
        expected = self._last.gradient * (step @ self._move) / (self._move @ self._move)
        bend, expected_bend = step @ fall, step @ expected
        if bend <= 0:
            share = (1 - _LENT_CURVATURE) * expected_bend / (expected_bend - bend)
            fall, bend = share * fall + (1 - share) * expected, _LENT_CURVATURE * expected_bend
        foreseen = self.times(fall)
        partner = ((1 + fall @ foreseen / bend) * step / 2 - foreseen) / bend
        self._left = np.vstack([self._left, step, partner])
        self._right = np.vstack([self._right, partner, step])

    def __call__(self, point: Evaluated) -> Array:
        if point is not self._last:
            self._learn(point.parameters - self._last.parameters, self._last.gradient - point.gradient)
        self._last, self._move = point, self.times(point.gradient)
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


class Refit(NamedTuple):
    """A point of a profile. Lengths run outwards from the estimate."""

    reach: float  # The distance that was aimed at.
    distance: float
    root: float
    slope: float  # Of the drop.


def _foreseen_end(point: Refit, z: float) -> tuple[float, float]:
    """The distance of the end and the slope there, or infinity where the profile is flat.

    The root is taken for a power of the distance: the first with ample data, and a high one with none.
    """
    if min(point.slope, point.distance, point.root) <= 0:
        return math.inf, 0.0
    power = point.slope * point.distance / point.root**2
    log_growth = math.log(z / point.root) / power
    if abs(log_growth) > _MOST_LOG_GROWTH:
        return math.inf, 0.0
    distance = point.distance * math.exp(log_growth)
    return distance, power * z**2 / distance


def end_of_profile(
    refit: Callable[[float], Refit | None],
    *,
    z: float,
    reach: float,
    farthest: float,
    tolerance: float,
    stiffness: float = math.inf,
) -> tuple[float, bool]:
    """The distance at which the root is z, and whether the search settled. Beyond the `farthest` it is infinite.

    This is Newton's method within a bracket, from a first `reach`. `refit` pulls the figure towards a reach with that
    `stiffness`, or gives None if it fails. The search ends within `tolerance`, both of the distance and as a part of z,
    and its last step leaves about the square of that.
    """
    inner, outer = Refit(0.0, 0.0, 0.0, 0.0), Refit(math.inf, math.inf, math.inf, 0.0)
    last_miss = math.inf
    for _ in range(_MOST_REFITS):
        if (point := refit(reach)) is None:
            return math.inf, False
        miss = abs(point.root / z - 1)
        distance, slope = _foreseen_end(point, z)
        if max(miss, abs(distance - point.distance)) < tolerance:
            return distance, True

        if point.root >= z:
            outer = point
        elif point.distance >= farthest:
            return math.inf, True
        else:
            inner = point

        reach = distance + slope / stiffness
        if outer.reach == math.inf:
            longest = point.reach + max(point.reach, _LEAST_STEP_LIMIT)
            reach = reach if point.reach < reach < longest else longest
        elif outer.reach - inner.reach < _NARROWEST * outer.reach:
            return outer.distance, True  # The profile jumps here; the outer side is the safe one.
        elif not inner.reach < reach < outer.reach or miss > _SLOW * last_miss:
            reach = 0.5 * (inner.reach + outer.reach)
        last_miss = miss
    return outer.distance, False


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

    `held_at` gives the maximum with that parameter at a value, from a point nearby. The gradient there is the profile's
    slope. The search leaves `start` by one `stride` towards the limit.
    """
    estimate = float(start.parameters[fixed])
    side, farthest = math.copysign(1.0, limit - estimate), abs(limit - estimate)
    found = [start]

    def value_at(distance: float) -> float:
        return estimate + side * distance if distance < farthest else limit

    def refit(reach: float) -> Refit:
        distance, value = min(reach, farthest), value_at(reach)
        point = held_at(min(found, key=lambda near: abs(near.parameters[fixed] - value)), value)
        found.append(point)
        root = math.sqrt(2 * max(peak - point.value, 0.0))
        return Refit(reach=distance, distance=distance, root=root, slope=-side * float(point.gradient[fixed]))

    return value_at(end_of_profile(refit, z=z, reach=stride, farthest=farthest, tolerance=tolerance)[0])
