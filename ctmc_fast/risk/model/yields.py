"""The yields that a user gives, checked and laid out by state.

They are *flat*, with one number for each grade, or *curves* of zero rates, with one for each grade and tenor. Either
may go by segment.
"""

import re
from typing import Any

import numpy as np

from ...base import checks, labels
from ...base.errors import InputError, listing
from ...base.hints import ByLabel
from ...kernels.base.jit import Array
from ...kernels.base.lanes import GRADES_A_BLOCK
from ...kernels.portfolio.bonds import ZeroCurves
from ...loans.loan_terms import LONGEST_MATURITY
from ...portfolio.rows import GradeScale
from ...portfolio.segments import BySegment

_LOWEST_YIELD, _HIGHEST_YIELD = -1.0, 1e3
_LOWEST_ZERO_RATE = -0.5
_LIKE_A_PERCENT = 0.3  # No curve's median rate is above this, but for the worst grade's.
_IN_A_YEAR = {"": 1, "y": 1, "m": 12}


def _has_parts(value: Any) -> bool:
    return hasattr(value, "keys") or np.ndim(value) > 0


def yields_of(yields: Any, segment: labels.Label) -> Any:
    """A segment's own, if they go by segment. A table's columns are tenors, unless they name segments."""
    by_segment = yields.chains if isinstance(yields, BySegment) else yields
    if segment == "" or not hasattr(by_segment, "keys"):
        if isinstance(yields, BySegment):
            raise InputError("yields go by segment, so the chain must be a BySegment too.")
        return yields
    each = {labels.tidy(key): own for key, own in dict(by_segment).items()}
    if not any(map(_has_parts, each.values())):
        return yields
    if (found := labels.find(segment, list(each))) is not None:
        return list(each.values())[found]
    if isinstance(yields, BySegment) or None in map(_years, _by_grade_and_tenor(yields)[1]):
        raise InputError(f"yields has none for the segment {segment!r}; it has {listing(each, 30)}.")
    return yields


def are_curves(own: Any) -> bool:
    """Of one segment's yields."""
    return checks.is_frame(own) or (hasattr(own, "keys") and any(hasattr(one, "keys") for one in dict(own).values()))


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
        raise InputError(
            f"yields has shape {given.shape}; map each rating to its yield, or list one for each grade. For curves, "
            "pass a DataFrame with a row for each grade and a column for each tenor."
        )
    return curve


def _refuse_absent(is_absent: Array, scale: GradeScale) -> None:
    if absent := [scale.name_of(scale.chain.states[i]) for i in np.flatnonzero(is_absent)]:
        raise InputError(
            f"yields has none for {listing(absent, 30)}, which positions hold or can reach. Give each grade of the "
            f"chain its own row, under the chain's name for it."
        )


def flat_yields(own: Any, scale: GradeScale, needed: Array) -> Array:
    """A yield for each state; 0 where none is needed."""
    curve = _labelled_yields(own, scale, needed) if hasattr(own, "keys") else _listed_yields(own, scale)
    _refuse_absent(needed & np.isnan(curve), scale)
    curve[~needed] = 0.0
    checks.within(curve, "yields", _LOWEST_YIELD, _HIGHEST_YIELD, "rates such as 0.03")
    if np.median(curve[needed]) > 1:
        raise InputError(f"The yields look like percents (up to {curve.max():g}); give 3% as 0.03.")
    return curve


def _years(title: object) -> float | None:
    """From a number of years, or text such as 6m or 5y."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([ym]?)", str(title).strip().lower())
    return None if match is None else float(match[1]) / _IN_A_YEAR[match[2]]


def _by_grade_and_tenor(table: Any) -> tuple[list[Any], list[Any], Any]:
    """The titles of its rows and of its columns, and its entries."""
    if checks.is_frame(table):
        return list(table.index), list(table.columns), table
    rows = {grade: dict(row) if hasattr(row, "keys") else {} for grade, row in dict(table).items()}
    titles = list(dict.fromkeys(title for row in rows.values() for title in row))
    return list(rows), titles or [None], [[row.get(title, np.nan) for title in titles] for row in rows.values()]


def _tenors(titles: list[Any]) -> Array:
    found = list(map(_years, titles))
    if None in found:
        raise InputError(
            f"The curves in yields have a column {titles[found.index(None)]!r}. Each column must be a tenor in years, "
            "such as 5 or '6m', and each row a grade."
        )
    tenors = np.array(found)
    if len(np.unique(tenors)) < len(tenors) or tenors.max() > LONGEST_MATURITY:
        raise InputError(
            f"The tenors in yields are {listing(titles, 30)}. They must differ, and be years up to "
            f"{LONGEST_MATURITY:g}."
        )
    return tenors


def zero_curves(table: Any, scale: GradeScale, needed: Array) -> ZeroCurves:
    """With a column for each state, which is 0 where it is not needed."""
    grades, titles, entries = _by_grade_and_tenor(table)
    tenors, states = _tenors(titles), scale.chain.states
    given = checks.floats(entries, "yields")
    rates = np.zeros((len(tenors), -(-len(states) // GRADES_A_BLOCK) * GRADES_A_BLOCK))
    is_given = np.zeros(len(states), dtype=bool)
    for grade, row in zip(grades, given, strict=True):
        state = labels.match_grade(grade, states, notes=[])
        if state is None or not needed[state]:
            continue
        if is_given[state]:
            raise InputError(f"yields has two curves for {states[state]}; keep one.")

        def place(k: int, grade: object = grade) -> str:
            return f"The rate of {grade} at the tenor {titles[k]}"

        checks.within(row, "yields", _LOWEST_ZERO_RATE, _HIGHEST_YIELD, "zero rates such as 0.03, with no gaps", place)
        rates[:, state], is_given[state] = row, True
    _refuse_absent(needed & ~is_given, scale)
    medians = np.sort(np.median(np.abs(rates[:, : len(states)][:, needed]), axis=0))
    if medians[-1] > 1 or medians[max(2 * len(medians) // 3 - 1, 0)] > _LIKE_A_PERCENT:
        raise InputError(f"The curves in yields look like percents (up to {rates.max():g}); give 3% as 0.03.")
    order = np.argsort(tenors)
    flat_beyond = np.concatenate([order[:1], order, order[-1:]])
    return ZeroCurves(np.concatenate([[-1.0], tenors[order], [2 * LONGEST_MATURITY]]), rates[flat_beyond])
