"""What each position loses in each outcome.

A position's *worth* is its market value, or else its exposure. Default loses that less the recovery, which is
``(1 - LGD) × exposure``, and the LGD on whatever is drawn from a limit. A change of rating is valued in one of three
ways:

- By flat yields, the worth moves by the factor ``exp(-change of yield × duration)``.
- By curves, the `cash_flows` are discounted in each grade. Their value in today's grade is then the worth.
- By the portfolio's own *values* in every end state, which then set every loss.

A position's *age* is the time by which it has grown older when it is valued.
"""

from typing import Any

import numpy as np

from ...base import checks, labels
from ...base.errors import InputError, in_context, listing
from ...base.parallel import for_each, row_chunks
from ...kernels.base.jit import Array
from ...portfolio.positions import Portfolio, exposure_at_default, with_lgds, worth_of
from ...portfolio.rows import GradeScale, RowTable
from .cash_flows import CashFlows, missing_terms
from .options import Yields
from .yields import are_curves, flat_yields, yields_of, zero_curves

_LEAST_WIDENING = -50.0  # A price then grows by the exponential of 50.
_NO_COLUMN = -1


def missing_for_migration(portfolio: Portfolio, yields: Yields | None, segments: list[labels.Label]) -> str | None:
    """What must still be given before a change of rating can be valued."""
    if portfolio.values is not None:
        return None
    has_curves = [are_curves(yields_of(yields, segment)) for segment in segments or [""]]
    missing = [lacking] if any(has_curves) and (lacking := missing_terms(portfolio)) else []
    if yields is None:
        missing.append("a yield or a curve for each rating (`yields=`)")
    if portfolio.duration is None and not all(has_curves):
        missing.append("a duration for each position (a column, or `duration=`)")
    if not missing:
        return None
    return f"{' and '.join(missing)}, or else each position's values in every rating"


def _value_columns(portfolio: Portfolio, scale: GradeScale) -> list[int]:
    """The column of the values for each state. Default may have none."""
    assert portfolio.values is not None
    states, default, titles = scale.chain.states, scale.chain.default, portfolio._labelling.value_states
    if titles is None:
        columns = list(range(portfolio.values.shape[1]))
        if default is not None and len(columns) == len(states) - 1 and (portfolio.lgd != 1).any():
            columns.insert(default, _NO_COLUMN)
        if len(columns) != len(states):
            raise InputError(f"values has {portfolio.values.shape[1]} columns, but the chain has {len(states)} states.")
        return columns
    found = [labels.match_grade(state, titles, notes=[]) for state in states]
    for state, column in enumerate(found):
        if column is None and not (state == default and (portfolio.lgd != 1).any()):
            remedy = " Add it, or give the portfolio `lgd=`." if state == default else ""
            raise InputError(f"values has no column for {states[state]}; it has {listing(titles, 30)}.{remedy}")
    return [_NO_COLUMN if column is None else column for column in found]


def _columns_by_row(portfolio: Portfolio, rows: RowTable) -> Array:
    if len(rows.names) < rows.count:
        raise InputError("values go by rating, so they need ratings and a chain.")
    column = np.zeros(rows.count, np.int64)
    for scale in rows.scales:
        if scale.holds(rows.of_position).any():
            column[scale.rows] = _value_columns(portfolio, scale)
    return column


def with_implied_lgds(portfolio: Portfolio, rows: RowTable) -> Portfolio:
    """Random LGDs and undrawn limits go by the mean LGD that the values in default imply."""
    if portfolio.values is None or (portfolio.lgd_std is None and portfolio.undrawn is None):
        return portfolio
    column = _columns_by_row(portfolio, rows)[rows.ends[rows.of_position, 0]]
    recovered = portfolio.values[np.arange(len(portfolio)), column]
    is_implied = (column != _NO_COLUMN) & (portfolio.exposure != 0)
    lgds = 1 - np.divide(recovered, portfolio.exposure, out=1 - portfolio.lgd, where=is_implied)
    try:
        return with_lgds(portfolio, lgds)
    except InputError as error:
        raise in_context(
            "With values, the mean LGD is 1 less the value in default over the exposure. ", error
        ) from None


class Valuation:
    """Of the `positions`, in their order. `reached` marks the outcomes that can happen from each row.

    Unless it is `migrating`, only default counts, and a market value then takes the place of any curve.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        rows: RowTable,
        yields: Yields | None,
        *,
        migrating: bool,
        reached: Array,
        positions: Array,
        workers: int | None,
    ) -> None:
        self._portfolio, self._rows, self._positions, self._workers = portfolio, rows, positions, workers
        self.outcomes = rows.outcomes if migrating and rows.outcomes > 2 else 1
        self._flat = np.zeros(rows.count)
        self._is_needed = np.zeros(rows.count, dtype=bool)
        self.cash_flows: list[tuple[GradeScale, Array, CashFlows]] = []  # With their places among the positions.
        if migrating and (missing := missing_for_migration(portfolio, yields, [one.segment for one in rows.scales])):
            raise InputError(
                " ".join([f"Valuing migration needs {missing}.", *portfolio._schedule_faults, *portfolio._term_faults])
            )
        if portfolio.values is None and yields is not None and rows.scales:
            self._take_yields(yields, reached)

    def _take_yields(self, yields: Yields, reached: Array) -> None:
        portfolio, rows, needed = self._portfolio, self._rows, self._is_needed
        row = rows.of_position[self._positions]
        needed[row] = True
        if self.outcomes > 1:
            needed[rows.ends[:, 1:][reached[:, 1:]]] = True
        for scale in rows.scales:
            if scale.chain.default is not None:
                needed[scale.first_row + scale.chain.default] = False
        is_valued = needed[row]
        if self.outcomes == 1 and portfolio.market_value is not None:
            is_valued &= np.isnan(portfolio.market_value[self._positions])
        for scale in (one for one in rows.scales if needed[one.rows].any()):
            own: Any = yields_of(yields, scale.segment)
            if not are_curves(own):
                if self.outcomes > 1:
                    self._flat[scale.rows] = flat_yields(own, scale, needed[scale.rows])
            elif len(places := np.flatnonzero(scale.holds(row) & is_valued)):
                curves = zero_curves(own, scale, needed[scale.rows])
                chosen, states = self._positions[places], row[places] - scale.first_row
                self.cash_flows.append(
                    (scale, places, CashFlows(portfolio, chosen, states, curves, workers=self._workers))
                )

    def _fill_by_values(self, table: Array) -> None:
        portfolio, rows = self._portfolio, self._rows
        assert portfolio.values is not None
        column, lost_on_limit = _columns_by_row(portfolio, rows), exposure_at_default(portfolio) - portfolio.exposure
        for part in row_chunks(*table.shape):
            chosen = self._positions[part]
            row = rows.of_position[chosen]
            ends = column[rows.ends[row, : table.shape[1]]]
            in_the_end = portfolio.values[chosen[:, None], ends]
            recovery = (1 - portfolio.lgd[chosen]) * portfolio.exposure[chosen]
            in_the_end[:, 0] = np.where(ends[:, 0] == _NO_COLUMN, recovery, in_the_end[:, 0])
            table[part] = portfolio.values[chosen, column[row]][:, None] - in_the_end
            table[part, 0] += lost_on_limit[chosen] * portfolio.lgd[chosen]

    def _fill_by_duration(self, table: Array, ages: Array) -> None:
        """The outcomes other than default. A duration shrinks with the time that is left."""
        portfolio, rows, duration = self._portfolio, self._rows, self._portfolio.duration
        assert duration is not None
        if portfolio.maturity is not None:
            gone = np.divide(ages, portfolio.maturity, out=np.zeros(len(ages)), where=portfolio.maturity > 0)
            duration = duration * np.maximum(1 - gone, 0.0)
        changes = (self._flat[rows.ends[:, 1:]] - self._flat[:, None]) * self._is_needed[rows.ends[:, 1:]]
        tightest, worth = changes.min(axis=1)[rows.of_position] * duration, worth_of(portfolio)
        checks.within(
            tightest, "a change of yield times the duration", _LEAST_WIDENING, np.inf, f"above {_LEAST_WIDENING:g}"
        )

        def fill(part: slice) -> None:
            chosen = self._positions[part]
            price_changes = np.expm1(changes[rows.of_position[chosen]] * -duration[chosen, None])
            np.multiply(price_changes, -worth[chosen, None], out=table[part, 1:])

        for_each(fill, row_chunks(*table.shape), self._workers)

    def _fill_by_cash_flows(self, table: Array, ages: Array) -> None:
        portfolio, rows = self._portfolio, self._rows
        at_par = exposure_at_default(portfolio) * portfolio.lgd
        for scale, places, flows in self.cash_flows:
            chosen = self._positions[places]
            row, exposure = rows.of_position[chosen], portfolio.exposure[chosen]
            values = flows.values(ages[chosen], len(scale.chain.states))
            kept = values[np.arange(len(row)), row - scale.first_row]
            table[places, 0] = at_par[chosen] + (kept - 1) * exposure
            if self.outcomes > 1:
                ends = scale.survivors
                losses = (kept[:, None] - values[:, ends]) * exposure[:, None]
                table[places, 1 : 1 + len(ends)] = losses * self._is_needed[scale.first_row + ends]

    def table(self, ages: Array) -> Array:
        """A line for each position, and a column for each outcome, or one if only default counts.

        The `ages` are in the portfolio's order. A loss in default is that at the mean LGD.
        """
        portfolio = self._portfolio
        table = np.zeros((len(portfolio), self.outcomes))
        if portfolio.values is not None:
            self._fill_by_values(table)
        else:
            if self._flat.any():
                self._fill_by_duration(table, ages)
            premium = 0.0 if portfolio.market_value is None else worth_of(portfolio) - portfolio.exposure
            table[:, 0] = (exposure_at_default(portfolio) * portfolio.lgd + premium)[self._positions]
            self._fill_by_cash_flows(table, ages)
        table[self._rows.is_booked[self._positions]] = 0.0
        return table
