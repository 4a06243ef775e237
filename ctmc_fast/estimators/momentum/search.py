"""The maximum of the momentum model's log-posterior, and profile intervals around it."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from ...base.errors import InputError
from ...kernels.base.jit import Array
from ...kernels.estimation.momentum import EXCITED, KINDS, Statistics
from ..base.search import Bfgs, Stopping, covariance, maximise, profile
from ..uncertainty.intervals import normal_quantile
from .likelihood import Likelihood
from .posterior import DEVIATIONS, NAMES, RELAXATION, TILTS, MomentumPoint, Posterior, parts_of

_STOPPING = Stopping(last_gain=1e-5, longest_step=2.0, most_steps=500)
_FOR_A_BOUND = _STOPPING._replace(last_gain=1e-4)
_FIRST_GAIN, _TIGHTENING = 1.0, 1e-2  # The gain at which the first round ends, and its ratio from round to round.
_MOST_ROUNDS = 100
_SEEN_OF_FADING = 0.1  # Excitement fades unseen, so the data hold only about this share of the information on it.
_FARTHEST = 4.0  # No bound is sought beyond this many of the prior's standard deviations.
_BOUND_TOLERANCE = 0.01


def _rough_covariance(posterior: Posterior, found: Statistics, fixed: Sequence[int] = ()) -> Callable[[Array], Array]:
    """It multiplies a vector by the covariance that there would be, were every jump seen.

    `fixed` has the places in `NAMES` that get no variance, and so do not move.
    """
    strength, features = posterior.prior.strength, posterior.features
    by_copy = posterior.by_move(found.jumps)
    jumps = by_copy.sum(axis=0)

    # A rate with few jumps follows its centre.
    follows = features * (strength / (jumps + strength))[:, None]
    of_tilt = covariance(follows.T @ (features * jumps[:, None]) + np.eye(TILTS))
    by_tilt = np.vstack([follows, np.eye(TILTS), np.zeros((len(NAMES), TILTS))])

    calm, excited = (np.bincount(posterior.kind, one, KINDS) for one in by_copy)
    information = calm * excited / np.maximum(calm + excited, 1.0)
    information[RELAXATION] = _SEEN_OF_FADING * np.trace(found.jumps[EXCITED])
    of_logs = 1 / (information + DEVIATIONS**-2)
    of_logs[list(fixed)] = 0.0
    own = np.concatenate([1 / (jumps + strength), np.zeros(TILTS), of_logs])
    return lambda vector: own * vector + by_tilt @ (of_tilt @ (vector @ by_tilt))


def maximum_from(posterior: Posterior, parameters: Array, *, fixed: Sequence[int] = ()) -> tuple[MomentumPoint, bool]:
    """And whether the search converged. `fixed` has the places in `NAMES` that do not move."""
    start = posterior.evaluate(parameters)
    if not math.isfinite(start.value):
        raise InputError("Momentum cannot be fitted: the times between records span too wide a range.")
    aim = Bfgs(_rough_covariance(posterior, start.statistics, fixed), start)
    return maximise(posterior.evaluate, start, aim, _STOPPING)


def consistent_maximum(posterior: Posterior, point: MomentumPoint) -> tuple[Posterior, MomentumPoint, bool]:
    """The maximum under a prior that has the maximum's own excited shares, and whether the search converged.

    Each round gives the prior the shares of the last point, and climbs. The search ends when that leaves no climb.
    """
    guess = None
    last_gain = _FIRST_GAIN
    for _ in range(_MOST_ROUNDS):
        posterior, start = posterior.with_shares_of(point)
        aim = Bfgs(guess or _rough_covariance(posterior, start.statistics), start)
        point, converged = maximise(posterior.evaluate, start, aim, _STOPPING._replace(last_gain=last_gain))
        if point is start and last_gain == _STOPPING.last_gain:
            return posterior, point, converged
        guess = aim.times
        last_gain = max(_TIGHTENING * last_gain, _STOPPING.last_gain)
    return posterior, point, False


def _bounds(posterior: Posterior, peak: MomentumPoint, place: int, z: float) -> list[float]:
    """The two logarithms at which the root of the deviance is `z`. Each refit keeps what the last one learnt."""
    index = place - len(NAMES)
    estimate = peak.parameters[index]
    guess = _rough_covariance(posterior, peak.statistics, fixed=[place])

    def held_at(near: MomentumPoint, value: float) -> MomentumPoint:
        nonlocal guess
        parameters = near.parameters.copy()
        if (gone := parameters[index] - estimate) != 0:  # The others go on as they have come from the peak.
            parameters += (parameters - peak.parameters) * (value - parameters[index]) / gone
        parameters[index] = value
        start = posterior.evaluate(parameters)
        aim = Bfgs(guess, start)
        guess = aim.times
        return maximise(posterior.evaluate, start, aim, _FOR_A_BOUND)[0]

    unit = np.zeros(len(peak.parameters))
    unit[index] = 1.0
    stride = z * math.sqrt(_rough_covariance(posterior, peak.statistics)(unit)[index])
    farthest = _FARTHEST * DEVIATIONS[place]
    return [
        profile(held_at, peak, index, peak=peak.value, z=z, stride=stride, limit=limit, tolerance=_BOUND_TOLERANCE)
        for limit in (min(-farthest, estimate), max(farthest, estimate))
    ]


def profile_bounds(posterior: Posterior, peak: MomentumPoint, places: list[int], level: float) -> Array:
    """``(2, len(NAMES))``: the lower and upper bounds of the parameters at those `places`, and NaN for the others."""
    z = normal_quantile(level)
    bounds = np.full((2, len(NAMES)), np.nan)
    for place in places:
        bounds[:, place] = _bounds(posterior, peak, place, z)
    return np.exp(bounds)


def widened_for_bias(bounds: Array, posterior: Posterior, peak: MomentumPoint, halves: Sequence[Likelihood]) -> Array:
    """Bounds that also hold the interval of the estimate less its bias, which the jackknife finds from two `halves`.

    Hundreds of rates, each fitted to a few snapshots, explain away some momentum. With half the data, that doubles.
    """
    fits = [maximum_from(dataclasses.replace(posterior, likelihood=half), peak.parameters)[0] for half in halves]
    bias = np.mean([parts_of(fit.parameters - peak.parameters)[-1] for fit in fits], axis=0)
    return bounds * np.exp([np.minimum(-bias, 0.0), np.maximum(-bias, 0.0)])
