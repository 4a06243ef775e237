"""Books whose losses follow the model, but would mislead their reader. Each check gives its note, or None."""

import numpy as np

from ..base.errors import counted, listing
from ..base.notes import Note
from ..base.parallel import row_chunks
from ..kernels.base.jit import Array
from .positions import Portfolio, exposure_at_default, position_name, worth_of
from .rows import RowTable

_LEAST_PD = 1e-6  # In a year. To show a lower one would take millions of obligor-years in one grade.
_ONCE = 1 + 1e-9  # Defaults, with room for rounding.
_MOST_GRADES = 30  # Named in a message.
_MATERIAL = 0.05  # Of the exposure, or of the loss.
_MOST_SAMPLED = 20_000  # Positions, to see how the loadings are laid out.
_PRICES = ((0.5, 2.0), (50.0, 200.0))  # Of a unit of the exposure, or of a hundred.
_FAR_ABOVE = 3.0  # Times the exposure.
_FAR_BELOW = 0.01  # Of the exposure: values that are too small for it, whatever they look like.


def assumed_horizon(horizon: float) -> Note | None:
    """For a bare matrix, which does not say how long it covers."""
    if horizon == 1:
        return None
    return Note(
        f"The bare matrix was taken to cover the whole horizon or step of {horizon:g} years, not one year. "
        f"If it does, pass Transitions(matrix, horizon={horizon:g}). If not, estimate a chain from it with `fit_em`.",
        code="horizon_assumed",
    )


def booked_defaults(is_booked: Array) -> Note | None:
    if not is_booked.any():
        return None
    text = f"Already in default, and losing no more: {counted(is_booked.sum(), 'position')}."
    return Note(text, code="already_in_default")


def certain_defaults(is_certain: Array) -> Note | None:
    if not is_certain.any():
        return None
    return Note(
        f"Certain to default, with a PD of 1: {counted(is_certain.sum(), 'position')}. Each loses its exposure × LGD "
        "once, and is not reinvested. If that loss is already booked, rate the position D or leave it out.",
        code="already_in_default",
    )


def values_in_another_unit(portfolio: Portfolio) -> Note | None:
    """Values set every loss, so prices in their place make the losses far too small."""
    if portfolio.values is None:
        return None
    sizes = np.abs(portfolio.exposure)
    largest = np.maximum(portfolio.values.max(axis=1), -portfolio.values.min(axis=1))
    is_price = np.any([(low <= largest) & (largest <= high) for low, high in _PRICES], axis=0)
    too_small = (largest > 0) & (largest < sizes * np.where(is_price, 0.5, _FAR_BELOW))
    if not sizes[too_small].sum() > _MATERIAL * sizes.sum():
        return None
    position = np.argmax(sizes * too_small)
    return Note(
        f"The values are far below the exposure in {counted(too_small.sum(), 'position')}. Position "
        f"{position_name(portfolio, position)} has an exposure of {portfolio.exposure[position]:,.6g}, but is worth at "
        f"most {largest[position]:,.6g}. The values set every loss, so they must be amounts in the unit of the "
        f"exposures. Multiply prices by the amount held.",
        code="values_not_amounts",
    )


def doubtful_market_values(portfolio: Portfolio) -> Note | None:
    """A price in place of an amount makes a default a large gain, or a loss of far more than the position."""
    if portfolio.market_value is None or portfolio.values is not None:
        return None
    sizes, worth = np.abs(portfolio.exposure), np.abs(worth_of(portfolio))
    is_doubtful = (worth < (1 - portfolio.lgd) * sizes) | (worth > _FAR_ABOVE * sizes)
    if not (np.maximum(sizes, worth)[is_doubtful].sum() > _MATERIAL * sizes.sum()):
        return None
    position = np.argmax(np.maximum(sizes, worth) * is_doubtful)
    return Note(
        f"The market value is below the recovery, or far above the exposure, in "
        f"{counted(is_doubtful.sum(), 'position')}. Position {position_name(portfolio, position)} is worth "
        f"{portfolio.market_value[position]:,.6g}, with an exposure of {portfolio.exposure[position]:,.6g} and an LGD "
        f"of {portfolio.lgd[position]:.3g}. Below the recovery, a default is a gain. Check the LGDs, and multiply any "
        f"prices by the amount held.",
        code="doubtful_market_values",
    )


def independent_factors(portfolio: Portfolio) -> Note | None:
    """For a book whose factors were given no correlation, which is easy to forget."""
    if portfolio.loadings is None or portfolio.loadings.shape[1] == 1:
        return None
    return Note(
        f"The {portfolio.loadings.shape[1]} factors were taken to be independent. If they move together, as regions "
        "and industries do, that can misstate the risk badly. Pass `factor_correlation=`, which is the identity "
        "matrix if they really are independent.",
        code="factors_independent",
    )


def needs_factor_correlation(portfolio: Portfolio) -> bool:
    """Whether that correlation could move the figures, and the loadings do not allow for it themselves.

    They do if all obligors share one factor and each of the others serves a minority, as with a market and sectors.
    """
    assert portfolio.loadings is not None
    sharing = np.sort(np.abs(np.sign(portfolio.loadings[:: len(portfolio) // _MOST_SAMPLED + 1]).mean(axis=0)))
    if sharing[-1] > 1 - _MATERIAL and sharing[-2] < 0.5:
        return False
    sizes = np.abs(exposure_at_default(portfolio))
    by_factor = sum(sizes[part] @ np.abs(portfolio.loadings[part]) for part in row_chunks(*portfolio.loadings.shape))
    return bool(np.sum(by_factor) > (1 + _MATERIAL) * np.linalg.norm(by_factor))


def repeated_defaults(portfolio: Portfolio, defaults: Array, class_of: Array) -> Note | None:
    """`defaults` is each class's expected number over the horizon, and `class_of` each position's class."""
    if defaults.max() <= _ONCE:
        return None
    expected = defaults[class_of]
    worst = np.argmax(expected)
    return Note(
        f"Expected to default more than once: {counted(np.count_nonzero(expected > _ONCE), 'position')}, "
        f"such as position {position_name(portfolio, worst)}, at {expected[worst]:.3g} times. A constant level of risk "
        f"replaces a position after each default, so it can lose more than its exposure. To hold such positions, "
        f"lengthen their liquidity horizon.",
        code="repeated_defaults",
    )


def _is_long(portfolio: Portfolio, table: Array, positions: Array) -> Array:
    """Whether a position is worth more in the best grade than in default.

    With values the exposure's sign does not tell, since bought protection can have a positive one.
    """
    if portfolio.values is None:
        return portfolio.exposure[positions] >= 0
    return table[:, 0] >= table[:, -1]


def costly_downgrades(
    portfolio: Portfolio, rows: RowTable, table: Array, *, positions: Array, downgrades: Array, class_of: Array
) -> Note | None:
    """Downgrades that leave a claim worth less than its recovery: a long loses more by them, and a short gains more.

    `table` is the loss in each outcome of the `positions`, and `downgrades` marks those that each class can reach.
    """
    if table.shape[1] == 1:
        return None
    long = _is_long(portfolio, table, positions)
    costly = np.empty(table.shape, dtype=bool)
    for part in row_chunks(*table.shape):
        beyond_default = table[part] > table[part, :1]
        if not long[part].all():
            beyond_default = np.where(long[part, None], beyond_default, table[part] < table[part, :1])
        costly[part] = beyond_default & downgrades.take(class_of[positions[part]], axis=0)
    can_default = rows.is_default[rows.ends[:, 0]]
    costly[~can_default[rows.of_position[positions]]] = False
    if not costly.any():
        return None
    places = np.flatnonzero(costly.any(axis=1))
    count = counted(len(places), "position")
    row = places[np.argmin(positions[places])]
    position = positions[row]
    outcome = int(np.argmax(costly[row]))
    rating = rows.names[rows.of_position[position]]
    end = rows.names[rows.ends[rows.of_position[position], outcome]]
    verb, sign = ("loses", 1) if long[row] else ("is short, and gains", -1)
    moved, defaulted = sign * table[row, [outcome, 0]] + 0.0  # The sum clears a negative zero.
    amount = "{:,.0f}".format if max(abs(moved), abs(defaulted)) >= 1e5 else "{:,.6g}".format
    sources = "yields and LGDs" if portfolio.values is None else "values"
    return Note(
        f"A downgrade costs the holder more than default does in {count}. Position "
        f"{position_name(portfolio, position)} {verb} {amount(moved)} from {rating} to {end}, but {amount(defaulted)} "
        f"in default. Those losses count as they are, so check the {sources}.",
        code="costly_downgrades",
    )


def missing_pds(portfolio: Portfolio, rows: RowTable, pds: Array, *, remedy: str) -> Note | None:
    """Name the held grades with no one-year PD to speak of, and their share of the exposure."""
    too_low = (pds < _LEAST_PD) & (np.arange(len(pds)) < len(rows.names))  # Any later rows are single loans.
    if not too_low.any():
        return None
    sizes = np.abs(exposure_at_default(portfolio))
    if not sizes.any():  # Values can stand in for every exposure.
        sizes = np.ones(len(sizes))
    by_grade = np.bincount(rows.of_position, sizes, len(too_low))
    held = np.flatnonzero(too_low & (by_grade > 0))
    if not len(held):
        return None
    names = listing((rows.names[i] for i in held), _MOST_GRADES)
    share = by_grade[held].sum() / by_grade.sum()
    return Note(
        f"The one-year PD is zero or below one in a million in {names} ({100 * share:.3g}% of gross exposure). "
        "No rating data can support that, and the figures all but leave out those positions' early defaults. "
        f"{remedy}",
        code="missing_pds",
    )


def unused_liquidity_horizons(portfolio: Portfolio, remedy: str) -> Note | None:
    if "liquidity_horizon" not in portfolio.columns:
        return None
    return Note(f"The portfolio's column 'liquidity_horizon' was not used. {remedy}", code="column_not_used")
