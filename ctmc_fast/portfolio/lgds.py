"""An LGD curve on a bound model. It *moves* in a part whose loans' curves know its covariate."""

import numpy as np

from ..base.errors import caution
from ..base.notes import Note
from ..kernels.base.jit import Array
from ..kernels.portfolio.balances import BULLET
from ..loans.amortisation import PAYMENT_PERIOD, Amortisation
from ..loans.curves import LoanCurves
from ..loans.lgd_curve import LgdCurve, lgds_at
from ..loans.losses import mean_lgds
from .binding import Bound, Part
from .positions import Portfolio, covariate_of, loan_terms_of, with_lgds
from .rows import RowsWanted

_TODAY = np.zeros(1)
_ANOTHER_UNIT = 10  # A factor by which all the loans lie beyond the curve.


def moves_with(curve: LgdCurve, curves: LoanCurves) -> bool:
    return curves.motion_of(curve.covariate, _TODAY) is not None


def lgds_in(part: Part, curve: LgdCurve, scenario: int, notes: list[Note]) -> Array:
    """Those of a default today."""
    own = [table.loans[0] for table in part.tables if table.loans is not None]
    by_scenario = [(curves, s) for curves in own for s in range(len(curves.scenarios))]
    if own and (motion := by_scenario[scenario][0].motion_of(curve.covariate, _TODAY)) is not None:
        values = motion.own + motion.shifts[by_scenario[scenario][1], 0]
    else:
        whose = "" if part.positions is None else " for some positions"
        text = f"The LGDs stay at today's value of {curve.covariate!r}{whose}, since their model does not move it."
        notes.append(Note(text, code="lgd_held"))
        values = covariate_of(part.portfolio, curve)
    first, last = curve.values[[0, -1]]
    if first >= 0 and (values.min() > _ANOTHER_UNIT * last or 0 < values.max() < first / _ANOTHER_UNIT):
        text = (
            f"The LGD curve runs from {first:g} to {last:g}, but {curve.covariate!r} from {values.min():g} to "
            f"{values.max():g}. Give both in one unit."
        )
        caution(notes, Note(text, code="doubtful_percents"))
    return lgds_at(curve, values)


def _within(portfolio: Portfolio, horizon: float, wanted: RowsWanted) -> Amortisation:
    if wanted.payment_period is not None and (terms := loan_terms_of(portfolio)) is not None:
        return terms.amortisation(PAYMENT_PERIOD).until(horizon, PAYMENT_PERIOD)
    count = len(portfolio)
    return Amortisation(np.full(count, horizon), None, np.full(count, BULLET), repaid=np.zeros(count))


def with_mean_lgds(model: Bound, horizon: float, wanted: RowsWanted) -> Portfolio:
    """Its portfolio, where an LGD that moves is averaged over the defaults within the horizon."""
    portfolio, curve = model.portfolio, model.portfolio._lgd_curve
    if curve is None:
        return portfolio
    lgds = np.empty(len(portfolio))
    for part in model.under(model.models).parts(wanted._replace(notes=[])):
        found, loans = lgds_in(part, curve, 0, wanted.notes), part.tables[0].loans
        if loans is not None and moves_with(curve, loans[0]):
            means = mean_lgds(curve, *loans, _within(part.portfolio, horizon, wanted))
            found = np.where(np.isnan(means), found, means)
        lgds[part.place_of(slice(None))] = found
    return with_lgds(portfolio, lgds)
