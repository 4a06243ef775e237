"""From a laid-out matrix of counts, shares or percents to the weight of each move."""

import numpy as np

from ..base import checks
from ..base.errors import InputError, caution, listing, warn
from ..base.hints import ByLabel
from ..base.labels import by_state, is_repayment, on_agency_scale
from ..base.notes import Note
from ..kernels.base.jit import Array
from .layout import Layout

KINDS = ("counts", "shares", "percent", "balances")
WITHDRAWALS = ("drop", "censor", "stay", "default", "keep")
_FATES = {"stay": "counted as staying", "default": "counted as defaulting", "censor": "censored, as a competing exit"}
NEAR_ONE = 0.02  # Shares this close to a total of 1 are still shares, whatever their rounding.
_LEAST_ALLOWANCE, _MOST_ALLOWANCE = 1e-3, 0.05
_PRINTED_DIGITS = range(2, 7)
_DIGIT_NOISE = 1e-7  # A share this close to a rounded one was printed as that.
_SUM_NOISE = 1e-9
_LARGEST_SHARE_SUM = 1.5  # A row that sums to more is not damaged shares.
_COUNT_NOISE = 1e-6  # Relative.
_HALF_AN_OBLIGOR = 0.5
_MOST_IN_A_ROW = 2e7  # More obligors than this in one grade and period are more likely money.
_TOTAL_SLACK = 0.06  # How far a stated total of shares may be from its row's sum, or from 1.


def rounding_allowance(layout: Layout, unit: float) -> float:
    """How far from 1 a row of shares may sum through rounding alone, judged by the digits given."""
    shares = layout.moves / unit
    for digits in _PRINTED_DIGITS:
        if np.abs(shares - shares.round(digits)).max() < _DIGIT_NOISE:
            worst = 0.5 * 10.0**-digits * (len(layout.states) + 1)
            return float(np.clip(worst, _LEAST_ALLOWANCE, _MOST_ALLOWANCE))
    return _LEAST_ALLOWANCE


def sums_to(layout: Layout, unit: float) -> bool:
    """Whether every row that is not empty sums to about `unit`."""
    sums = layout.row_sums
    miss = np.abs(sums[sums > 0] / unit - 1).max(initial=0.0)
    if miss <= NEAR_ONE:
        return True
    return bool(miss <= _MOST_ALLOWANCE and miss <= rounding_allowance(layout, unit) + _SUM_NOISE)


def _shown_sum(total: float) -> str:
    """With enough digits to show that it misses 1 or 100."""
    short = f"{total:.6g}"
    return f"{total:.12g}" if short in ("1", "100") else short


def _rows_named(layout: Layout, which: Array, sums: Array) -> str:
    def row(k: int, i: int) -> str:
        label = layout.periods[k] if len(layout.periods) == len(layout.moves) else k
        period = f" of period {label}" if len(layout.moves) > 1 else ""
        return f"{layout.states[i]}{period} ({_shown_sum(sums[k, i])})"

    return listing(row(k, i) for k, i in np.argwhere(which))


def guess_kind(layout: Layout) -> str:
    """Shares if the rows sum to 1, and otherwise counts, with a warning where that looks unintended."""
    largest = layout.row_sums.max()
    like_shares = largest <= _LARGEST_SHARE_SUM
    if like_shares and sums_to(layout, 1.0):
        return "shares"
    like_percents = largest <= 100 * _LARGEST_SHARE_SUM and sums_to(layout, 100.0)
    if (like_shares or like_percents) and (layout.moves % 1).any():
        meant = "shares" if like_shares else "percent"
        warn(
            Note(
                "The rows do not sum to 1, so the matrix was taken as counts. "
                f"If that is wrong, pass `kind={meant!r}`.",
                code="read_as_counts",
            )
        )
    return "counts"


def _obligor_counts(obligors: ByLabel, layout: Layout) -> Array:
    periods, h = layout.exits.shape
    counts = checks.floats(by_state(obligors, layout.states, "obligors", missing=0.0), "obligors")
    checks.within(counts, "obligors", low=0.0, high=checks.MAX_COUNT, rule="finite and not negative")
    if counts.shape[-1:] == (h - 1,) and h > 2:
        counts = np.concatenate([counts, np.zeros((*counts.shape[:-1], 1))], axis=-1)
    counts = checks.spread(
        counts, (periods, h), "obligors", f"one number, or one for each of the {h} states, in each period"
    )
    moving = layout.moves.sum(axis=2) > np.diagonal(layout.moves, axis1=1, axis2=2)
    unweighed = moving & (counts == 0)
    if unweighed.any():
        raise InputError(f"obligors is 0 for rows that show moves: {_rows_named(layout, unweighed, counts)}.")
    return counts


def _share_divisors(layout: Layout, unit: float) -> Array:
    """What makes each row shares: its own sum where the difference is rounding, and `unit` where mass is missing."""
    sums = layout.row_sums
    allowance = rounding_allowance(layout, unit) + _SUM_NOISE
    excess = np.where(sums > 0, sums / unit - 1, 0.0)
    far = excess > max(allowance, NEAR_ONE)
    if far.any():
        raise InputError(
            f"These rows sum to far more than {unit:g}: {_rows_named(layout, far, sums)}. "
            "Check them, or pass the right `kind=`: 'counts', 'shares' or 'percent'."
        )
    short, over = excess < -allowance, excess > allowance
    for which, cause in (
        (short, "less than {:g}; the missing part was treated as withdrawn"),
        (over, "more than {:g}, and were scaled down"),
    ):
        if which.any():
            caution(
                layout.notes,
                Note(
                    f"Beyond rounding, these rows sum to {cause.format(unit)}: {_rows_named(layout, which, sums)}.",
                    code="row_sums",
                ),
            )
    rounded = (np.abs(excess) > _SUM_NOISE) & ~short & ~over
    if rounded.any():
        layout.notes.append(
            Note(
                f"These rows miss {unit:g} by rounding, and were rescaled: {_rows_named(layout, rounded, sums)}.",
                code="rows_rescaled",
            )
        )
    layout.exits = layout.exits + np.where(short, unit - sums, 0.0)
    return np.where(short | (sums == 0), unit, sums)


def _check_totals(layout: Layout, counted: Array, name: str) -> None:
    """Compare rows of counts with a column that states their size. Obligors not accounted for have left the sample."""
    sums = layout.row_sums
    over = sums > counted * (1 + _COUNT_NOISE) + _HALF_AN_OBLIGOR
    if over.any():
        raise InputError(f"These rows hold more than their {name} column says: {_rows_named(layout, over, sums)}.")
    short = sums < counted * (1 - _COUNT_NOISE) - _HALF_AN_OBLIGOR
    if short.any():
        caution(
            layout.notes,
            Note(
                f"These rows hold less than their {name} column says; the rest was treated as withdrawn: "
                f"{_rows_named(layout, short, sums)}.",
                code="row_sums",
            ),
        )
        layout.exits = layout.exits + np.where(short, counted - sums, 0.0)


def _settle_exits(layout: Layout, withdrawals: str | None, default: int | None) -> Array:
    moves = layout.moves.copy()
    if withdrawals == "stay":
        states = np.arange(len(layout.states))
        moves[:, states, states] += layout.exits
    elif withdrawals == "default":
        if default is None:
            raise InputError("`withdrawals='default'` needs a default state; name it with `default=`.")
        moves[:, :, default] += layout.exits
    if layout.exit_names:
        fate = _FATES.get(withdrawals or "", "dropped")
        note = f"Exits from the sample ({listing(layout.exit_names)}) were {fate}."
        if withdrawals is None and any(map(is_repayment, layout.exit_names)) and not on_agency_scale(layout.states):
            note += " So PDs are those of loans that are never repaid. For a lifetime PD, list it in `states=`."
        elif withdrawals is None:
            note += " Pass `withdrawals=` to change that."
        layout.notes.append(Note(note, code="withdrawals"))
    return moves


def _obligors_in_totals(layout: Layout, unit: float) -> Array | None:
    """The total column beside rows of shares, if it counts obligors instead of summing the rows."""
    totals = layout.totals
    if totals is None or not (np.abs(totals - layout.row_sums) > _TOTAL_SLACK * unit).any():
        return None
    low, high = unit * (1 - _TOTAL_SLACK), unit * (1 + _TOTAL_SLACK)
    if (totals % 1).any() or (totals.max() <= high and totals[layout.row_sums > 0].min() >= low):
        layout.notes.append(Note("The total column does not match the rows, and was ignored.", code="column_skipped"))
        return None
    layout.notes.append(Note("The total column was taken as the number of obligors in each row.", code="column_read"))
    return totals


def _note_balances(layout: Layout) -> None:
    is_huge = layout.row_sums.max() > _MOST_IN_A_ROW
    if is_huge or (layout.moves % 1).any():
        layout.notes.append(
            Note(
                f"The counts are {'huge' if is_huge else 'not whole'}. If they are amounts of money, each unit counts "
                "as an obligor, and intervals are far too narrow: pass `kind='balances'`, and the true numbers as "
                "`obligors=`.",
                code="maybe_balances",
            )
        )


def weigh(
    layout: Layout, kind: str, obligors: ByLabel | None, withdrawals: str | None, default: int | None
) -> tuple[Array, Array, bool]:
    """The weights ``(periods, h, h)``, those of the exits, and whether they count obligors. Repairs go in the notes."""
    if kind == "counts":
        if obligors is not None:
            raise InputError(
                "`obligors=` is for shares, and this matrix holds counts, since its rows do not sum to 1. "
                "Drop `obligors=`, or pass `kind='shares'`, `kind='percent'` or `kind='balances'`."
            )
        for column, name in ((layout.totals, "total"), (layout.obligors, "obligor")):
            if column is not None:
                _check_totals(layout, column, name)
        _note_balances(layout)
        return _settle_exits(layout, withdrawals, default), layout.exits, True
    if obligors is None:
        obligors = layout.obligors
    if kind == "balances":
        divisors = np.where(layout.row_sums > 0, layout.row_sums, 1.0)
    else:
        unit = 100.0 if kind == "percent" else 1.0
        if obligors is None:
            obligors = _obligors_in_totals(layout, unit)
        divisors = _share_divisors(layout, unit)
    moves = _settle_exits(layout, withdrawals, default)
    if obligors is not None:
        factors = _obligor_counts(obligors, layout) / divisors
        return moves * factors[:, :, None], layout.exits * factors, True
    left = moves.sum(axis=2)
    left[left == 0] = 1.0
    return moves / left[:, :, None], layout.exits / left, False
