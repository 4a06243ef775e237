"""What the search needs of a regression's likelihood."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ...kernels.base.jit import Array
from ..base.search import Bfgs, Stopping, covariance, maximise, newton

_QUICK_GAIN, _MOST_QUICK_STEPS = 1e-7, 500


class RegressionPoint(NamedTuple):
    parameters: Array
    value: float
    gradient: Array
    information: Callable[[], Array]  # It can cost many evaluations, so it is worked out once, when first asked for.


class Likelihood(Protocol):
    size: int
    stopping: Stopping  # For Newton's method.

    def at(self, parameters: Array) -> RegressionPoint: ...

    def outer_products(self, parameters: Array) -> Array | None:
        """A cheap stand-in for the information; None if that is cheap itself."""

    def scores_by_date(self, parameters: Array) -> Array:
        """``(dates, parameters)``: the gradient of each date's observations."""


def maximum_of(model: Likelihood, start: RegressionPoint) -> tuple[RegressionPoint, bool]:
    """And whether Newton's method confirms it. Where the information is dear, BFGS goes first."""
    if (outer_products := model.outer_products(start.parameters)) is not None:
        guess = covariance(outer_products + np.eye(model.size))
        quick = model.stopping._replace(last_gain=_QUICK_GAIN, most_steps=_MOST_QUICK_STEPS)
        start, _ = maximise(model.at, start, Bfgs(guess.dot, start), quick)
    return maximise(model.at, start, lambda point: newton(point.information(), point.gradient), model.stopping)
