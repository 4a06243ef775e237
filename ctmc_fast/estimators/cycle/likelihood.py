"""The cycle's likelihood, and its maximum.

The parameters are the long-run cuts c, and then the *slopes*: one for each driver, and last b, for the part of the
factor that no driver explains. Drivers are uncorrelated, with a mean of 0 and a variance of 1. So the slopes' length is
``√(ρ / (1 - ρ))``.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base import checks
from ...kernels.base.jit import Array
from ...kernels.estimation.cycle import Cells, CycleSums, cycle_likelihood
from ...models.thresholds import cuts_of, normal_chances
from ..base.search import Stopping, maximise, newton

STEEPEST = 7.0  # The most that b may be: a correlation of 0.98.
_STEEPEST_DRIVER = 30.0
_AMPLE_MOVES, _MOST_MOVES = 1e6, 1e8  # In a period, apart from those of each grade's commonest outcome.
_INFINITE = -1
_STOPPING = Stopping(last_gain=1e-10, longest_step=1.0, most_steps=100, takes_hidden_step=True)
_NEAR_THE_LIMIT = 0.9
_LEAST_START = 0.05


class CyclePoint(NamedTuple):
    parameters: Array
    value: float
    gradient: Array
    hessian: Array
    factors: Array  # Each period's mean z, given its moves,
    variances: Array  # and its variance.


def within_precision(counts: Array) -> Array:
    """Huge counts scaled down. They show each factor exactly either way, and rounding would swamp the rest."""
    moves = np.sum(counts.sum(axis=2) - counts.max(axis=2), axis=1)
    factor = _AMPLE_MOVES / max(moves[counts.any(axis=(1, 2))].min(), _AMPLE_MOVES)
    return counts * np.minimum(factor, _MOST_MOVES / np.maximum(moves, 1.0))[:, None, None]


def correlation_of(slope: float) -> float:
    return slope**2 / (1 + slope**2)


def _is_stuck(point: CyclePoint, converged: bool) -> bool:
    """Whether a search ended at the correlation's limit, where it can leave the others short of their best."""
    return not converged and abs(point.parameters[-1]) > _NEAR_THE_LIMIT * STEEPEST


class CycleLikelihood:
    """`counts` are ``(periods, grades, outcomes)``, from default up. Only the `possible` outcomes have a chance."""

    def __init__(self, counts: Array, possible: Array, drivers: Array | None = None) -> None:
        self.drivers = np.empty((len(counts), 0)) if drivers is None else drivers
        self.possible = possible
        self.grade, self.outcome = np.nonzero(possible)
        is_top = np.diff(self.grade, append=-1) != 0
        upper = np.where(is_top, _INFINITE, np.cumsum(~is_top) - 1)
        self.has_cut = ~is_top  # By cell: whether one lies above it.
        self.cells = Cells(np.append(_INFINITE, upper[:-1]), upper, np.ascontiguousarray(counts[:, possible]))
        self.cuts = int(self.has_cut.sum())
        self.size = self.cuts + self.drivers.shape[1] + 1
        checks.fits_in_memory(64.0 * self.size * (len(counts) + self.size), "This fit", "Merge some grades.")
        self._same_grade = np.diff(self.grade[self.has_cut]) == 0

    def parameters_of(self, chances: Array, slope: float) -> Array:
        from scipy import special

        cuts = cuts_of(chances, special.ndtri)
        return np.append(cuts[self.grade, self.outcome + 1][self.has_cut], [0.0] * self.drivers.shape[1] + [slope])

    def chances_of(self, parameters: Array) -> Array:
        """``(grades, outcomes)``. Cuts that have crossed are put in order."""
        cuts = np.full((len(self.possible), self.possible.shape[1] + 1), -np.inf)
        tops = np.full(len(self.grade), np.inf)
        tops[self.has_cut] = parameters[: self.cuts]
        cuts[self.grade, self.outcome + 1] = tops[np.lexsort((tops, self.grade))]
        return normal_chances(np.maximum.accumulate(cuts, axis=1))

    def lowest_cut(self, grade: int) -> int:
        return int(self.cells.upper[np.argmax(self.grade == grade)])

    def correlation(self, parameters: Array) -> float:
        return correlation_of(min(math.hypot(*parameters[self.cuts :]), STEEPEST))

    def _with_drivers(self, sums: CycleSums) -> tuple[Array, Array]:
        """The gradient and the Hessian in the kernel's cuts and the slopes. A driver lowers all cuts alike."""
        if not self.drivers.size:
            return sums.gradients.sum(axis=0), sums.hessian
        m, x = self.cuts, self.drivers
        gradient = np.append(sums.gradients.sum(axis=0), -sums.gradients[:, :m].sum(axis=1) @ x)
        across = -x.T @ sums.with_all_cuts
        hessian = np.block([[sums.hessian, across.T], [across, x.T * sums.with_all_cuts[:, :m].sum(axis=1) @ x]])
        order = [*range(m), *range(m + 1, self.size), m]
        return gradient[order], hessian[np.ix_(order, order)]

    def at(self, parameters: Array) -> CyclePoint | None:
        """None outside the parameters' range."""
        m, periods = self.cuts, len(self.drivers)
        cuts, slopes, b = parameters[:m], parameters[m:], float(parameters[-1])
        length = math.hypot(*slopes)
        is_in_order = np.isfinite(cuts).all() and (np.diff(cuts)[self._same_grade] > 0).all()
        if not (is_in_order and abs(b) <= STEEPEST and length <= _STEEPEST_DRIVER):
            return None
        stretch, offsets = math.sqrt(1 + length**2), self.drivers @ slopes[:-1]
        sums = CycleSums(
            *(np.zeros(shape) for shape in ((periods, m + 1), (m + 1, m + 1), (periods, m + 1), (periods, 2)))
        )
        value = cycle_likelihood(self.cells, cuts * stretch, offsets, b, sums)
        if not (math.isfinite(value) and np.isfinite(sums.hessian).all()):
            return None
        gradient, hessian = self._with_drivers(sums)

        # The kernel's cuts are a = c × stretch.
        lean = slopes / stretch
        jacobian = np.eye(self.size)
        jacobian[:m, :m] *= stretch
        jacobian[:m, m:] = cuts[:, None] * lean
        hessian = jacobian.T @ hessian @ jacobian
        hessian[:m, m:] += gradient[:m, None] * lean
        hessian[m:, :m] = hessian[:m, m:].T
        hessian[m:, m:] += gradient[:m] @ cuts / stretch * (np.eye(len(lean)) - lean[:, None] * lean)
        factors = (offsets + b * sums.factors[:, 0]) / (length or 1.0)
        variances = sums.factors[:, 1] * ((b / length) ** 2 if length else 1.0)
        return CyclePoint(parameters, value, jacobian.T @ gradient, hessian, factors, variances)

    def best(self, start: CyclePoint) -> tuple[CyclePoint, bool]:
        """And whether it converged. If the correlation runs to its limit, the others still reach their best there."""
        point, converged = self._maximum(start)
        if _is_stuck(point, converged):
            return self.held_at(point, self.size - 1, STEEPEST), False
        return point, converged

    def _maximum(self, start: CyclePoint, *fixed: int) -> tuple[CyclePoint, bool]:
        return maximise(self.at, start, lambda point: newton(-point.hessian, point.gradient, fixed), _STOPPING)

    def held_at(self, start: CyclePoint, fixed: int, value: float) -> CyclePoint:
        """The maximum with one parameter at that value. A grade's other cuts make way for its lowest."""
        parameters = start.parameters.copy()
        if fixed < self.cuts:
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
        point, converged = self._maximum(point, fixed)
        if _is_stuck(point, converged):  # Once the others have caught up, the correlation may leave its limit again.
            point, _ = self._maximum(point, fixed, self.size - 1)
            point, _ = self._maximum(point, fixed)
        return point
