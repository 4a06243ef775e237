"""The call into the kernel that adds up loans' losses along their own curves."""

from collections.abc import Sequence

import numpy as np

from ..kernels.base.jit import Array
from ..kernels.portfolio.balances import LIFETIME, SLACK, Terms
from ..kernels.portfolio.loan_curves import Dynamics
from ..kernels.portfolio.loan_losses import Projection, own_losses
from ..kernels.portfolio.provisions import LOSSES
from .amortisation import PAYMENT_PERIOD, Amortisation
from .curves import LoanCurves, check_speed, marks_at
from .lgd_curve import LgdCurve, moving_lgds

FIGURES = (2, 2)  # Losses and PDs, at two horizons.
_NO_PROJECTION = Projection(np.empty((0, 0, 0)), np.empty((0, 0, 0)))


def periods_to(last: float, period: float) -> int:
    """Enough to pass the time `last`."""
    return int(last / period + SLACK) + 1


def fill_losses(
    curves: LoanCurves,
    state: Array,
    out: Array,
    *,
    dynamics: Dynamics,
    terms: Terms,
    times: Array,
    lgd_curves: Sequence[LgdCurve | None],
    projection: Projection = _NO_PROJECTION,
    projected_states: Sequence[int] = (),
) -> None:
    """As the kernel's `own_losses`. The `times` are the ends of the periods, from 0 to past the last maturity."""
    borrowers = curves.borrowers(state, np.array([np.minimum(terms.maturity, 1.0), terms.maturity]))
    marks = marks_at(times, dynamics, [curves.default, *projected_states])
    own_losses(dynamics, borrowers, marks, terms, times[1], moving_lgds(lgd_curves, curves, times), projection, out)


def mean_lgds(curve: LgdCurve, curves: LoanCurves, state: Array, loans: Amortisation) -> Array:
    """Each loan's expected loss over its expected exposure in default, in the only scenario; NaN if that is 0."""
    last = float(loans.maturity.max())
    dynamics, times = curves.dynamics(last), np.arange(periods_to(last, PAYMENT_PERIOD) + 1) * PAYMENT_PERIOD
    means = np.empty(curves.count)
    for piece in curves.pieces(dynamics):
        zeros = np.zeros(piece.stop - piece.start)
        terms = loans.at(piece).terms(PAYMENT_PERIOD, discount=zeros, accrual=zeros)
        lost, exposed = out = np.empty((2, 1, *FIGURES, len(zeros)))
        for figures, lgds in ((lost, curve), (exposed, None)):
            fill_losses(
                curves.at(piece), state[piece], figures, dynamics=dynamics, terms=terms, times=times, lgd_curves=[lgds]
            )
        check_speed(out, piece.start)
        with np.errstate(invalid="ignore", divide="ignore"):
            means[piece] = lost[0, LOSSES, LIFETIME] / exposed[0, LOSSES, LIFETIME]
    return means.clip(curve.lgds.min(), curve.lgds.max())
