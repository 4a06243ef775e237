"""The cycle's likelihood, its maximum and its profiles.

The parameters are the long-run cuts c, and then ``b = √(ρ / (1 - ρ))``.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ... import checks
from ...kernels.base.jit import Array
from ...kernels.estimation.cycle import NEXT, OWN, WITH_SLOPE, Cells, Posterior, cycle_likelihood
from ...models.thresholds import cuts_of, normal_chances

STEEPEST = 7.0  # The most that b may be: a correlation of 0.98.
_NODES = 25
_INFINITE = -1
_MOST_STEPS = 100
_MOST_HALVINGS = 40
_GAIN_TOLERANCE = 1e-10
_ROUNDING = 1e-14  # Of the log-likelihood.
_LONGEST_STEP = 1.0
_FLATTEST = 1e-10
_LEAST_START = 0.05
_BOUND_TOLERANCE = 1e-6


class Point(NamedTuple):
    parameters: Array
    value: float
    gradient: Array
    hessian: Array
    factors: Array


@functools.cache
def _quadrature() -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return nodes, np.log(weights / math.sqrt(2 * math.pi)) + nodes**2 / 2


def correlation_of(slope: float) -> float:
    return slope**2 / (1 + slope**2)


class CycleLikelihood:
    """`counts` are ``(periods, grades, outcomes)``, from default up. Only the `possible` outcomes have a chance."""

    def __init__(self, counts: Array, possible: Array) -> None:
        self.possible = possible
        self.grade, self.outcome = np.nonzero(possible)
        is_top = np.diff(self.grade, append=-1) != 0
        upper = np.where(is_top, _INFINITE, np.cumsum(~is_top) - 1)
        self.has_cut = ~is_top  # By cell: whether one lies above it.
        self.cells = Cells(np.append(_INFINITE, upper[:-1]), upper, np.ascontiguousarray(counts[:, possible]))
        self.size = int(self.has_cut.sum()) + 1
        checks.fits_in_memory(32.0 * self.size * (len(counts) * _NODES + self.size), "This fit", "Merge some grades.")
        self._same_grade = np.diff(self.grade[self.has_cut]) == 0

    def parameters_of(self, chances: Array, slope: float) -> Array:
        from scipy import special

        cuts = cuts_of(chances, special.ndtri)
        return np.append(cuts[self.grade, self.outcome + 1][self.has_cut], slope)

    def chances_of(self, parameters: Array) -> Array:
        """``(grades, outcomes)``. Cuts that have crossed are put in order."""
        cuts = np.full((len(self.possible), self.possible.shape[1] + 1), -np.inf)
        tops = np.full(len(self.grade), np.inf)
        tops[self.has_cut] = parameters[:-1]
        cuts[self.grade, self.outcome + 1] = tops[np.lexsort((tops, self.grade))]
        return normal_chances(np.maximum.accumulate(cuts, axis=1))

    def lowest_cut(self, grade: int) -> int:
        return int(self.cells.upper[np.argmax(self.grade == grade)])

    def at(self, parameters: Array) -> Point | None:
        """None outside the parameters' range."""
        cuts, slope = parameters[:-1], float(parameters[-1])
        if not (
            np.isfinite(parameters).all() and abs(slope) <= STEEPEST and (np.diff(cuts)[self._same_grade] > 0).all()
        ):
            return None
        periods, size = len(self.cells.counts), self.size
        stretch = math.sqrt(1 + slope**2)
        shape = (periods, _NODES)
        out = Posterior(np.empty(shape), np.empty(shape), np.empty((*shape, size)), curvature=np.zeros((3, size)))
        value = cycle_likelihood(self.cells, cuts * stretch, slope, *_quadrature(), out)

        means = np.einsum("tk,tkp->tp", out.weights, out.scores)
        deviations = ((out.scores - means[:, None]) * np.sqrt(out.weights)[..., None]).reshape(-1, size)
        above = np.diag(out.curvature[NEXT, :-1], 1)
        above[:-1, -1] = out.curvature[WITH_SLOPE, :-1]
        hessian = deviations.T @ deviations + np.diag(out.curvature[OWN]) + above + above.T
        gradient = means.sum(axis=0)

        # The kernel's cuts are a = c √(1 + b²).
        jacobian = np.diag(np.append(np.full(size - 1, stretch), 1.0))
        jacobian[:-1, -1] = cuts * slope / stretch
        hessian = jacobian.T @ hessian @ jacobian
        hessian[:-1, -1] += gradient[:-1] * slope / stretch
        hessian[-1, :-1] = hessian[:-1, -1]
        hessian[-1, -1] += gradient[:-1] @ cuts / stretch**3
        factors = np.sign(slope) * np.sum(out.weights * out.factors, axis=1)
        return Point(parameters, value, jacobian.T @ gradient, hessian, factors)

    def maximise(self, point: Point, fixed: int | None = None) -> tuple[Point, bool]:
        """By Newton's method, with one parameter held if so asked; and whether it converged."""
        free = np.arange(self.size) != fixed
        for _ in range(_MOST_STEPS):
            move = np.zeros(self.size)
            move[free] = covariance_of(point.hessian[np.ix_(free, free)]) @ point.gradient[free]
            if point.gradient @ move < _GAIN_TOLERANCE + _ROUNDING * abs(point.value):
                return point, True
            move *= min(_LONGEST_STEP / np.abs(move).max(), 1.0)
            trials = (self.at(point.parameters + move / 2**k) for k in range(_MOST_HALVINGS))
            better = next((trial for trial in trials if trial and trial.value > point.value), None)
            if better is None:  # The quadrature's own error has been reached, or an end of the range.
                return point, bool(point.gradient @ move < _GAIN_TOLERANCE**0.25)
            point = better
        return point, False

    def held_at(self, start: Point, fixed: int, value: float) -> Point:
        """The maximum with one parameter at that value. A grade's other cuts make way for its lowest."""
        parameters = start.parameters.copy()
        if fixed < self.size - 1:
            grades = self.grade[self.has_cut]
            rise = value - parameters[fixed]
            others = np.flatnonzero(grades == grades[fixed])[1:]
            if len(others) and value >= parameters[others[0]]:
                parameters[others] += rise
            # At 0 the slope's gradient is 0, whether or not that is best.
            parameters[-1] = max(abs(parameters[-1]), _LEAST_START)
        parameters[fixed] = value
        point = self.at(parameters)
        assert point is not None
        return self.maximise(point, fixed)[0]


def covariance_of(hessian: Array) -> Array:
    """The inverse of minus the Hessian, with any curvature of the wrong sign turned round."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diagonal(hessian)), _FLATTEST))
    values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
    vectors = vectors * scale[:, None]
    return (vectors / np.maximum(np.abs(values), _FLATTEST)) @ vectors.T


def profile_end(
    model: CycleLikelihood, start: Point, fixed: int, *, target: float, stride: float, limit: float
) -> float:
    """Where the profile of one parameter falls to the `target`, from a `start` above it towards the `limit`."""
    from scipy import optimize

    last = start

    def surplus(value: float) -> float:
        nonlocal last
        last = model.held_at(last, fixed, value)
        return last.value - target

    near = float(start.parameters[fixed])
    while near != limit:
        far = min(near + stride, limit) if limit > near else max(near - stride, limit)
        if surplus(far) < 0:
            return near if surplus(near) <= 0 else optimize.brentq(surplus, near, far, xtol=_BOUND_TOLERANCE)
        near, stride = far, 2 * stride
    return limit
