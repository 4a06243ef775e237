"""A loss given default that depends on a covariate at the date of the default."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.hints import ArrayLike
from ..base.stored import Floats
from ..kernels.base.jit import Array
from ..kernels.portfolio.loan_losses import MovingLgds
from .curves import LoanCurves
from .loan_terms import LGDS

_LEAST_GAP = 1e-100


class LgdCurve:
    """A loss given default (LGD) that depends on a covariate, such as the loan-to-value ratio, at the date of default.

    The LGD follows straight lines through the points that you give, and is flat beyond them. Pass the curve as the
    `lgd` of a `Portfolio`, or to `expected_credit_loss`. With `LoanChains`, the covariate moves as it does in those: it
    may be indexed, a clock or a series of the forecasts. Otherwise it is a column of the portfolio, and keeps today's
    value.

    Parameters
    ----------
    covariate
        The name of the covariate.
    values
        Two or more of its values, in rising order and in its own unit.
    lgds
        The LGD at each of those, as a share of the exposure.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> curve = cf.LgdCurve("ltv", [60, 100], [0.2, 0.5])
    >>> print(cf.Portfolio([1, 1, 1], pd=0.01, lgd=curve, columns={"ltv": [40, 80, 130]}).lgd)
    [0.2  0.35 0.5 ]
    """

    covariate: str
    values: Floats
    lgds: Floats

    def __init__(self, covariate: str, values: ArrayLike, lgds: ArrayLike) -> None:
        if not isinstance(covariate, str):
            raise InputError("covariate must be a name, such as 'ltv'.")
        knots, levels = checks.floats(values, "values", copy=True), checks.floats(lgds, "lgds", copy=True)
        if knots.ndim != 1 or len(knots) < 2 or levels.shape != knots.shape:
            raise InputError(
                f"values has shape {knots.shape} and lgds {levels.shape}; give two or more values, and an LGD for each."
            )
        checks.finite(knots, "values")
        checks.require(np.diff(knots, prepend=-np.inf) > _LEAST_GAP, knots, "values", "in rising order")
        checks.within(levels, "lgds", *LGDS)
        self.covariate, self.values, self.lgds = covariate, checks.frozen(knots), checks.frozen(levels)

    def __repr__(self) -> str:
        return f"LgdCurve({self.covariate!r}, {self.values.tolist()}, {self.lgds.tolist()})"

    def _checked(self) -> Self:
        return type(self)(self.covariate, self.values, self.lgds)


def lgds_at(curve: LgdCurve, values: Array) -> Array:
    return np.interp(values, curve.values, curve.lgds)


def moving_lgds(each: Sequence[LgdCurve | None], curves: LoanCurves, starts: Array) -> MovingLgds:
    """From a curve for each scenario, or None where the LGDs are fixed. `starts` are those of the periods."""
    scenarios = len(each) if any(each) else 0
    pieces = max((len(curve.values) - 1 for curve in each if curve is not None), default=0)
    moving = MovingLgds(
        own=np.zeros((scenarios, curves.count)),
        is_indexed=np.zeros(scenarios, dtype=bool),
        scales=np.zeros((scenarios, len(starts))),
        at_first_knot=np.ones(scenarios),
        pieces=np.zeros((scenarios, len(starts), pieces, 3)),
    )
    for s, curve in enumerate(each):
        if curve is None:
            continue
        motion = curves.motion_of(curve.covariate, starts)
        assert motion is not None
        moving.own[s], moving.is_indexed[s] = motion.own, motion.is_indexed
        moving.scales[s], moving.at_first_knot[s] = motion.scales[s], curve.lgds[0]
        widths = np.diff(curve.values)
        own = np.broadcast_arrays(curve.values[:-1] - motion.shifts[s, :, None], widths, np.diff(curve.lgds) / widths)
        moving.pieces[s, :, : len(widths)] = np.stack(own, axis=-1)
    return moving
