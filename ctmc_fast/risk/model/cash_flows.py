"""The values of some positions from their cash flows, in each state of their chain."""

import numpy as np

from ...base.errors import InputError
from ...base.parallel import for_each, slices
from ...kernels.base.jit import Array
from ...kernels.portfolio.bonds import Bonds, ZeroCurves, fill_spreads, fill_values
from ...loans.amortisation import PAYMENT_PERIOD
from ...portfolio.positions import Portfolio, loan_terms_of, position_name

_POSITIONS_A_CALL = 4096


def missing_terms(portfolio: Portfolio) -> str | None:
    """What must still be given before the cash flows are known."""
    terms = {"a maturity (`maturity=`)": portfolio.maturity, "a coupon (`rate=`, which may be 0)": portfolio.rate}
    missing = [name for name, column in terms.items() if column is None]
    return f"{' and '.join(missing)} for each position, to go with the curves" if missing else None


class CashFlows:
    """Of the positions `chosen`, which are in these `states`. Each has a spread that gives its market value."""

    def __init__(
        self, portfolio: Portfolio, chosen: Array, states: Array, curves: ZeroCurves, *, workers: int | None
    ) -> None:
        if missing := missing_terms(portfolio):
            raise InputError(
                " ".join([f"Valuing cash flows needs {missing}.", *portfolio._schedule_faults, *portfolio._term_faults])
            )
        terms = loan_terms_of(portfolio)
        assert terms is not None and portfolio.rate is not None
        loans = terms.amortisation(PAYMENT_PERIOD).at(chosen)
        frequency = np.ones(len(chosen)) if portfolio.payments_a_year is None else portfolio.payments_a_year[chosen]
        self._bonds = Bonds(loans.maturity, portfolio.rate[chosen], frequency, *loans.for_kernel(PAYMENT_PERIOD))
        self._curves, self._workers, self._parts = curves, workers, slices(len(chosen), _POSITIONS_A_CALL)
        self.spreads = np.zeros(len(chosen))
        if portfolio.market_value is not None:
            self._fit_spreads(portfolio, chosen, np.array(states, dtype=np.int64))

    def _some(self, part: slice) -> Bonds:
        columns = {name: getattr(self._bonds, name)[part] for name in Bonds._fields if name != "period"}
        return self._bonds._replace(**columns)

    def _fit_spreads(self, portfolio: Portfolio, chosen: Array, states: Array) -> None:
        assert portfolio.market_value is not None
        amounts, exposure = portfolio.market_value[chosen], portfolio.exposure[chosen]
        prices = np.divide(amounts, exposure, out=np.full(len(chosen), np.nan), where=exposure != 0)

        def fit(part: slice) -> None:
            fill_spreads(self._some(part), self._curves, states[part], prices[part], self.spreads[part])

        for_each(fit, self._parts, self._workers)
        if (is_unexplained := ~np.isfinite(self.spreads) | (prices == 0)).any():
            k = np.argmax(is_unexplained)
            raise InputError(
                f"Position {position_name(portfolio, chosen[k])} has a market value of {amounts[k]:,.6g} and an "
                f"exposure of {exposure[k]:,.6g}, which no spread over its curve explains. Check both, with its coupon "
                f"and maturity."
            )

    def values(self, ages: Array, states: int) -> Array:
        """``(positions, states)``: for one unit of principal."""
        out = np.empty((len(ages), states))

        def value(part: slice) -> None:
            fill_values(self._some(part), self._curves, ages[part], self.spreads[part], out[part])

        for_each(value, self._parts, self._workers)
        return out
