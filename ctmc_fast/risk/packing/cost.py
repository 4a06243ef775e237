"""A rough model of the seconds that a scenario takes. It sets the size of tasks and of pilots.

The cost is never measured at run time, since a seed must give the same result on a busy machine.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import Timeline
from ...kernels.portfolio.losses import ALIKE, END_PERIOD, FIRST, FIRST_PERIOD, SIZE, Holdings
from .obligor_order import tiles_for
from .tiles import Thresholds

_BAD_SCENARIO = 4  # How many times the usual number of obligors move in one.

# Nanoseconds, in one period.
_NS_A_GROUP = 50
_NS_A_MOVE_IF_ALIKE = 3
_NS_A_MOVE_IF_SCREENED = 6
_NS_A_RANDOM_LGD = 40
_NS_TO_SCREEN_AN_OBLIGOR = 0.3
_NS_A_ROW_OF_SLOPES = 1.5
_NS_A_DRIVER = 10
_NS_A_PRODUCT = 0.15  # Of a factor and an index.


class Cost(NamedTuple):
    """Seconds for one scenario, a bad one included."""

    groups: Array
    factors: float

    @property
    def total(self) -> float:
        return self.factors + float(self.groups.sum())


def _factor_seconds(timeline: Timeline) -> float:
    drivers = timeline.mixture.shifts.shape[2]
    drawing = _NS_A_DRIVER * drivers * (len(timeline.grid) - 1)
    reading = len(timeline.periods) * (drivers + _NS_A_PRODUCT * timeline.basis.size)
    return 1e-9 * (drawing + reading)


def cost_of(thresholds: Thresholds, holdings: Holdings, timeline: Timeline, moving: Array) -> Cost:
    """From each class's chance of moving."""
    groups, loadings = thresholds.order.groups, thresholds.loadings.values
    screened = groups[:, ALIKE] == 0
    moves = np.add.reduceat(np.minimum(_BAD_SCENARIO * moving, 1.0)[thresholds.risk_class], groups[:, FIRST])
    a_move = np.where(screened, _NS_A_MOVE_IF_SCREENED, _NS_A_MOVE_IF_ALIKE)
    if len(holdings.random_lgd.exposure) or len(holdings.maturities.amount):
        a_move = a_move + _NS_A_RANDOM_LGD * len(holdings.by_position) / len(thresholds.risk_class)
    rows = tiles_for(np.where(screened, groups[:, SIZE], 1)) * np.count_nonzero(loadings) / len(loadings)
    screening = screened * groups[:, SIZE] * _NS_TO_SCREEN_AN_OBLIGOR
    a_period = _NS_A_GROUP + screening + rows * _NS_A_ROW_OF_SLOPES + moves * a_move
    periods = groups[:, END_PERIOD] - groups[:, FIRST_PERIOD]
    return Cost(groups=1e-9 * a_period * periods, factors=_factor_seconds(timeline))
