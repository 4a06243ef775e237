"""The maximum of the momentum model's log-posterior, and profile intervals around it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ...kernels.base.jit import Array
from ...kernels.estimation.momentum import EXCITED, KINDS, Statistics
from ..base.search import profile
from .likelihood import Likelihood
from .posterior import DEVIATIONS, NAMES, RELAXATION, TILTS, Point, Posterior, parts_of

_TOLERANCE = 1e-3  # Of the gradient, in standard errors.
_SETTLED = 30  # A search that rounding stops within this many tolerances has still converged.
_MAX_ITERATIONS = 2000
_LONGEST_STEP = 20.0  # In any logarithm. A trial step that is longer is cut, so that no rate overflows.
_SEEN_OF_FADING = 0.1  # Excitement fades unseen, so the data hold only about this share of the information on it.
_FARTHEST = 4.0  # No bound is sought beyond this many of the prior's standard deviations.
_BOUND_TOLERANCE = 0.01  # In standard errors.


class Maximum(NamedTuple):
    point: Point
    converged: bool


class _Units:
    """Coordinates in which the Hessian would be the identity, were every jump seen. L-BFGS then needs a dozen steps."""

    def __init__(self, posterior: Posterior, found: Statistics, fixed: Sequence[int]) -> None:
        strength, features = posterior.prior.strength, posterior.features
        by_copy = posterior.by_move(found.jumps)
        jumps = by_copy.sum(axis=0)
        self.of_rates = (jumps + strength) ** -0.5

        # A rate with few jumps follows its centre.
        follows = features * (strength / (jumps + strength))[:, None]
        information = follows.T @ (features * jumps[:, None]) + np.eye(TILTS)
        of_tilt = np.linalg.inv(np.linalg.cholesky(information)).T
        self.of_tilt = np.vstack([follows @ of_tilt, of_tilt])

        calm, excited = (np.bincount(posterior.kind, one, KINDS) for one in by_copy)
        information = calm * excited / np.maximum(calm + excited, 1.0)
        information[RELAXATION] = _SEEN_OF_FADING * np.trace(found.jumps[EXCITED])
        self.of_logs = (information + DEVIATIONS**-2) ** -0.5
        self.of_logs[list(fixed)] = 0.0

    def change(self, steps: Array) -> Array:
        rates, tilt, logs = parts_of(steps)
        change = np.append(self.of_tilt @ tilt, self.of_logs * logs)
        change[: len(rates)] += self.of_rates * rates
        return change

    def slope(self, gradient: Array) -> Array:
        rates, _, logs = parts_of(gradient)
        return np.concatenate([self.of_rates * rates, gradient[: -len(NAMES)] @ self.of_tilt, self.of_logs * logs])


def maximise(
    posterior: Posterior, start: Array, found: Statistics, *, fixed: Sequence[int] = (), tolerance: float = _TOLERANCE
) -> Maximum:
    """From `start`, where the expected totals are about `found`. `fixed` has the places in `NAMES` that do not move."""
    from scipy import optimize

    units = _Units(posterior, found, fixed)
    best: list[Point] = []  # The first point, and the best so far.

    def loss(steps: Array) -> tuple[float, Array]:
        point = posterior.evaluate(start + units.change(steps).clip(-_LONGEST_STEP, _LONGEST_STEP))
        if not math.isfinite(point.value):
            raise InputError("Momentum cannot be fitted: the times between records span too wide a range.")
        if not best or point.value > best[-1].value:
            best[1:] = [point]
        return best[0].value - point.value, -units.slope(point.gradient)

    options = {"gtol": tolerance, "ftol": 0.0, "maxiter": _MAX_ITERATIONS}
    optimize.minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return Maximum(best[-1], converged=bool(np.abs(units.slope(best[-1].gradient)).max() < _SETTLED * tolerance))


def _bound(posterior: Posterior, peak: Point, place: int, *, side: int, z: float) -> float:
    """The logarithm at which the root of the deviance is `z`, below the estimate or above it."""
    index = place - len(NAMES)

    def held_at(near: Point, value: float) -> Point:
        start = near.parameters.copy()
        start[index] = value
        return maximise(posterior, start, near.statistics, fixed=[place], tolerance=_BOUND_TOLERANCE).point

    stride = z * _Units(posterior, peak.statistics, fixed=()).of_logs[place]
    limit = side * max(_FARTHEST * DEVIATIONS[place], side * peak.parameters[index])
    return profile(held_at, peak, index, peak=peak.value, z=z, stride=stride, limit=limit, tolerance=_BOUND_TOLERANCE)


def profile_bounds(posterior: Posterior, peak: Point, places: list[int], level: float) -> Array:
    """``(2, len(NAMES))``: the lower and upper bounds of the parameters at those `places`, and NaN for the others."""
    from scipy import special

    z = float(special.ndtri(0.5 + level / 2))
    bounds = np.full((2, len(NAMES)), np.nan)
    for place in places:
        bounds[:, place] = [_bound(posterior, peak, place, side=side, z=z) for side in (-1, 1)]
    return np.exp(bounds)


def widened_for_bias(bounds: Array, posterior: Posterior, peak: Point, halves: Sequence[Likelihood]) -> Array:
    """Bounds that also hold the interval of the estimate less its bias, which the jackknife finds from two `halves`.

    Hundreds of rates, each fitted to a few snapshots, explain away some momentum. With half the data, that doubles.
    """
    fits = [
        maximise(dataclasses.replace(posterior, likelihood=half), peak.parameters, peak.statistics) for half in halves
    ]
    bias = np.mean([parts_of(fit.point.parameters - peak.parameters)[-1] for fit in fits], axis=0)
    return bounds * np.exp([np.minimum(-bias, 0.0), np.maximum(-bias, 0.0)])
