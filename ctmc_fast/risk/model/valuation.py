"""What each position loses in each outcome.

Default loses exposure × LGD. A change of rating is valued by *yields*, one for each grade: the price moves by the
factor ``exp(-change of yield × duration)``. A portfolio may instead give its *values*, which are each position's
worth in every end state, and which then set every loss.
"""

from typing import Any

import numpy as np

from ...base import checks, labels
from ...base.errors import InputError, listing
from ...base.hints import ByLabel
from ...base.parallel import for_each, row_chunks
from ...kernels.base.jit import Array
from ...portfolio.positions import Portfolio, exposure_at_default
from ...portfolio.rows import GradeScale, RowTable
from ...portfolio.segments import BySegment
from .options import Yields

_LOWEST_YIELD, _HIGHEST_YIELD = -1.0, 1e3
_LEAST_WIDENING = -50.0  # A price then grows by the exponential of 50.


def missing_for_migration(portfolio: Portfolio, yields: Yields | None) -> str | None:
    """What must still be given before a change of rating can be valued."""
    if portfolio.values is not None:
        return None
    missing = []
    if yields is None:
        missing.append("a yield for each rating (`yields=`)")
    if portfolio.duration is None:
        missing.append("a duration for each position (a column, or `duration=`)")
    if not missing:
        return None
    return f"{' and '.join(missing)}, or else each position's values in every rating"


def check_migration(portfolio: Portfolio, yields: Yields | None) -> None:
    if missing := missing_for_migration(portfolio, yields):
        raise InputError(f"Valuing migration needs {missing}.")


def _labelled_yields(yields: Any, scale: GradeScale, needed: Array) -> Array:
    """From a mapping or a Series; NaN for the states left out."""
    states = scale.chain.states
    curve = np.full(len(states), np.nan)
    for rating, value in dict(yields).items():
        state = labels.match_grade(rating, states, notes=[])
        if state is None or not needed[state] or (isinstance(value, float) and np.isnan(value) and scale.segment != ""):
            continue
        if not np.isnan(curve[state]):
            raise InputError(f"yields has two entries for {states[state]}; keep one.")
        name = f"The yield of {rating}"
        curve[state] = checks.number(value, name, _LOWEST_YIELD, _HIGHEST_YIELD, "a rate such as 0.03")
    return curve


def _listed_yields(yields: ByLabel | None, scale: GradeScale) -> Array:
    """From numbers in the order of the states; NaN for default if it is left out."""
    curve = np.full(len(scale.chain.states), np.nan)
    given = checks.floats(yields, "yields")
    if given.shape == curve.shape:
        curve[:] = given
    elif given.shape == scale.survivors.shape:
        curve[scale.survivors[::-1]] = given
    else:
        raise InputError(f"yields has shape {given.shape}; map each rating to its yield, or list one for each grade.")
    return curve


def _yields_of(yields: Any, scale: GradeScale) -> Any:
    """A segment's own, if they go by segment."""
    by_segment = yields.chains if isinstance(yields, BySegment) else yields
    if scale.segment == "" or not hasattr(by_segment, "keys"):
        if isinstance(yields, BySegment):
            raise InputError("yields go by segment, so the chain must be a BySegment too.")
        return yields
    curves = {labels.tidy(key): curve for key, curve in dict(by_segment).items()}
    if not any(hasattr(curve, "keys") or np.ndim(curve) for curve in curves.values()):
        return yields
    if (found := labels.find(scale.segment, list(curves))) is None:
        raise InputError(f"yields has none for the segment {scale.segment!r}; it has {listing(curves, 30)}.")
    return list(curves.values())[found]


def _yield_curve(yields: Yields | None, scale: GradeScale, needed: Array) -> Array:
    """A yield for each state; 0 where none is needed."""
    if not needed.any():
        return np.zeros(len(needed))
    own = _yields_of(yields, scale)
    curve = _labelled_yields(own, scale, needed) if hasattr(own, "keys") else _listed_yields(own, scale)
    absent = [scale.name_of(scale.chain.states[i]) for i in np.flatnonzero(needed & np.isnan(curve))]
    if absent:
        raise InputError(f"yields has none for {listing(absent, 30)}, which positions hold or can reach.")
    curve[~needed] = 0.0
    checks.within(curve, "yields", _LOWEST_YIELD, _HIGHEST_YIELD, "rates such as 0.03")
    if np.median(curve[needed]) > 1:
        raise InputError(f"The yields look like percents (up to {curve.max():g}); give 3% as 0.03.")
    return curve


def _value_columns(portfolio: Portfolio, scale: GradeScale) -> list[int | None]:
    """The column of the values for each state."""
    assert portfolio.values is not None
    states, titles = scale.chain.states, portfolio._labelling.value_states
    if titles is None:
        if portfolio.values.shape[1] != len(states):
            raise InputError(f"values has {portfolio.values.shape[1]} columns, but the chain has {len(states)} states.")
        return list(range(len(states)))
    found = [labels.match_grade(state, titles, notes=[]) for state in states]
    if None in found:
        raise InputError(f"values has no column for {states[found.index(None)]}; it has {listing(titles, 30)}.")
    return found


def _fill_by_values(table: Array, portfolio: Portfolio, rows: RowTable, positions: Array) -> None:
    assert portfolio.values is not None
    if len(rows.names) < rows.count:
        raise InputError("values go by rating, so they need ratings and a chain.")
    column = np.zeros(rows.count, np.int64)
    for scale in rows.scales:
        if scale.holds(rows.of_position).any():
            column[scale.rows] = np.array(_value_columns(portfolio, scale))
    for part in row_chunks(*table.shape):
        chosen = positions[part, None]
        row = rows.of_position[positions[part]]
        ends = column[rows.ends[row, : table.shape[1]]]
        table[part] = portfolio.values[chosen, column[row, None]] - portfolio.values[chosen, ends]


def _fill_by_yields(
    table: Array,
    portfolio: Portfolio,
    rows: RowTable,
    *,
    yields: Yields | None,
    reached: Array,
    positions: Array,
    workers: int | None,
) -> None:
    """The outcomes other than default."""
    assert portfolio.duration is not None
    present = rows.of_position
    needed = np.zeros(rows.count, dtype=bool)
    needed[rows.ends[:, 1:][reached[:, 1:]]] = needed[present] = True
    needed &= ~rows.is_default
    curve = np.concatenate([_yield_curve(yields, scale, needed[scale.rows]) for scale in rows.scales])
    changes = (curve[rows.ends[:, 1:]] - curve[:, None]) * needed[rows.ends[:, 1:]]
    tightest = changes.min(axis=1)[present] * portfolio.duration
    checks.within(
        tightest, "a change of yield times the duration", _LEAST_WIDENING, np.inf, f"above {_LEAST_WIDENING:g}"
    )
    duration = portfolio.duration

    def fill(part: slice) -> None:
        chosen = positions[part]
        price_changes = np.expm1(changes[present[chosen]] * -duration[chosen, None])
        np.multiply(price_changes, -portfolio.exposure[chosen, None], out=table[part, 1:])

    for_each(fill, row_chunks(*table.shape), workers)


def loss_table(
    portfolio: Portfolio,
    rows: RowTable,
    yields: Yields | None,
    *,
    reached: Array,
    positions: Array,
    workers: int | None,
) -> Array:
    """A line for each of the `positions`, and a column for each outcome, or one if only default counts.

    `reached` marks the outcomes that can happen from each row.
    """
    migrating = rows.outcomes > 2
    table = np.zeros((len(portfolio), rows.outcomes if migrating else 1))
    if portfolio.values is not None:
        _fill_by_values(table, portfolio, rows, positions)
    else:
        if migrating:
            _fill_by_yields(
                table, portfolio, rows, yields=yields, reached=reached, positions=positions, workers=workers
            )
        table[:, 0] = (exposure_at_default(portfolio) * portfolio.lgd)[positions]
    table[rows.is_booked[positions]] = 0.0
    return table
