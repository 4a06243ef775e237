"""What each position loses in each outcome.

Default loses exposure × LGD. A change of rating is valued by *yields*, one for each grade: the price moves by the
factor ``exp(-change of yield × duration)``. A portfolio may instead give its *values*, which are each position's
worth in every end state, and which then set every loss.
"""

from typing import Any

import numpy as np

from ... import checks, labels
from ...errors import InputError, listing
from ...hints import ByLabel
from ...kernels.base.jit import Array
from ...parallel import row_chunks
from ...portfolio.positions import Portfolio, labelling_of
from ...portfolio.rows import GradeRows, Rows

_LOWEST_YIELD, _HIGHEST_YIELD = -1.0, 1e3
_LEAST_WIDENING = -50.0  # A price then grows by the exponential of 50.


def missing_for_migration(portfolio: Portfolio, yields: ByLabel | None) -> str | None:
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


def check_migration(portfolio: Portfolio, yields: ByLabel | None) -> None:
    if missing := missing_for_migration(portfolio, yields):
        raise InputError(f"Valuing migration needs {missing}.")


def _labelled_yields(yields: Any, rows: GradeRows, needed: Array) -> Array:
    """From a mapping or a Series; NaN for the states left out."""
    curve = np.full(len(rows.states), np.nan)
    for rating, value in dict(yields).items():
        state = labels.match_grade(rating, rows.states, notes=[])
        if state is None or not needed[state]:
            continue
        if not np.isnan(curve[state]):
            raise InputError(f"yields has two entries for {rows.states[state]}; keep one.")
        name = f"The yield of {rating}"
        curve[state] = checks.number(value, name, _LOWEST_YIELD, _HIGHEST_YIELD, "a rate such as 0.03")
    return curve


def _listed_yields(yields: ByLabel | None, rows: GradeRows) -> Array:
    """From numbers in the order of the states; NaN for default if it is left out."""
    curve = np.full(len(rows.states), np.nan)
    given = checks.floats(yields, "yields")
    if given.shape == curve.shape:
        curve[:] = given
    elif given.shape == rows.survivors.shape:
        curve[rows.survivors[::-1]] = given
    else:
        raise InputError(f"yields has shape {given.shape}; map each rating to its yield, or list one for each grade.")
    return curve


def _yield_curve(yields: ByLabel | None, rows: GradeRows, needed: Array) -> Array:
    """A yield for each state; 0 where none is needed."""
    curve = _labelled_yields(yields, rows, needed) if hasattr(yields, "keys") else _listed_yields(yields, rows)
    absent = np.flatnonzero(needed & np.isnan(curve))
    if len(absent):
        raise InputError(
            f"yields has none for {listing((rows.states[i] for i in absent), 30)}, which positions hold or can reach."
        )
    curve[~needed] = 0.0
    checks.within(curve, "yields", _LOWEST_YIELD, _HIGHEST_YIELD, "rates such as 0.03")
    if needed.any() and np.median(curve[needed]) > 1:
        raise InputError(f"The yields look like percents (up to {curve.max():g}); give 3% as 0.03.")
    return curve


def _values_by_state(portfolio: Portfolio, rows: GradeRows) -> Array:
    assert portfolio.values is not None
    titles = labelling_of(portfolio).value_states
    if titles is None:
        if portfolio.values.shape[1] != len(rows.states):
            raise InputError(
                f"values has {portfolio.values.shape[1]} columns, but the chain has {len(rows.states)} states."
            )
        return portfolio.values
    found = [labels.match_grade(state, titles, notes=[]) for state in rows.states]
    if None in found:
        raise InputError(f"values has no column for {rows.states[found.index(None)]}; it has {listing(titles, 30)}.")
    return portfolio.values[:, np.array(found)]


def _fill_by_values(table: Array, values: Array, rows: GradeRows, positions: Array) -> None:
    for part in row_chunks(*table.shape):
        own = values[positions[part]]
        worth = own[np.arange(len(own)), rows.of_position[positions[part]]]
        if rows.default is not None:
            table[part, 0] = worth - own[:, rows.default]
        if rows.outcomes > 2:
            table[part, 1:] = worth[:, None] - own[:, rows.survivors]


def _fill_by_yields(
    table: Array, portfolio: Portfolio, rows: GradeRows, *, yields: ByLabel | None, reached: Array, positions: Array
) -> None:
    """The outcomes other than default."""
    assert portfolio.duration is not None
    present = rows.of_position
    needed = np.zeros(len(rows.states), dtype=bool)
    needed[rows.survivors] = reached[1:]
    needed[present[present != rows.default]] = True
    curve = _yield_curve(yields, rows, needed)
    changes = (curve[rows.survivors] - curve[:, None]) * reached[1:]
    tightest = changes.min(axis=1)[present] * portfolio.duration
    checks.within(
        tightest, "a change of yield times the duration", _LEAST_WIDENING, np.inf, f"above {_LEAST_WIDENING:g}"
    )
    for part in row_chunks(*table.shape):
        chosen = positions[part]
        price_changes = np.expm1(changes[present[chosen]] * -portfolio.duration[chosen, None])
        np.multiply(price_changes, -portfolio.exposure[chosen, None], out=table[part, 1:])


def loss_table(portfolio: Portfolio, rows: Rows, yields: ByLabel | None, *, reached: Array, positions: Array) -> Array:
    """A row for each of the `positions`, and a column for each outcome, or one if only default counts.

    `reached` marks the outcomes that can happen.
    """
    migrating = rows.outcomes > 2
    columns = rows.outcomes if migrating else 1
    table = np.zeros((len(portfolio), columns))
    if portfolio.values is None:
        table[:, 0] = (portfolio.exposure * portfolio.lgd)[positions]
    if not isinstance(rows, GradeRows):
        if portfolio.values is not None:
            raise InputError("values go by rating, so they need ratings and a chain.")
        return table
    if portfolio.values is not None:
        _fill_by_values(table, _values_by_state(portfolio, rows), rows, positions)
    elif migrating:
        _fill_by_yields(table, portfolio, rows, yields=yields, reached=reached, positions=positions)
    table[rows.of_position[positions] == rows.default] = 0.0
    return table
