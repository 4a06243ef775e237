"""Read the columns that only expected credit loss needs.

A book that is read for its risk may have columns of these names that mean something else. So unless the user named
one, a column that cannot be taken leaves a note, which `expected_credit_loss` raises.
"""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ....coded import Coded
from ....data.clock import DAYS_A_YEAR, Clock
from ....errors import InputError, listing, message_of
from ....hints import Moment
from ....kernels.base.jit import Array
from ....notes import Note, introduced
from ....portfolio import loan_terms
from ....portfolio.positions import LONGEST_MATURITY, RATES
from ...cells.dates import UNITS, read_times
from ...cells.headers import Role, assign
from ...cells.numerals import is_number
from ...cells.records import Records

_UNIT = "(in)?(years?|months?|days?)?"
ROLES = {
    "maturity": Role(
        (
            f"(remaining|residual)(maturity|term|life|tenor){_UNIT}|(years|months|days)(tomaturity|remaining|left)",
            f"maturity{_UNIT}|remaining(years|months)",
            "(maturity|expiry|final(maturity)?)(date|dt)",
        )
    ),
    "rate": Role(("rate", "(nominal|annual)?(interest|int|coupon|nominal|contractual)rate|coupon")),
    "discount_rate": Role(("discountrate", "eir|effective(interest)?rate")),
    "repayment": Role(("repayment", "(repayment|amorti[sz]ation)(type|method|schedule|profile)?|schedule")),
    "stage": Role(("stage", "(ifrs9?|ecl|impairment)stage")),
}
_LARGEST_NUMBER = 10_000  # A larger maturity is a date written as a number.


def _maturities(records: Records, j: int, as_of: Moment | None, dayfirst: bool | None) -> Array:
    name, first = records.names[j], records.first_cells(j)[0]
    unit = next((unit for unit in UNITS if unit.removesuffix("s") in name.lower()), None)
    if is_number(first) and (unit or records.numbers(j)[0].min() < _LARGEST_NUMBER):
        if as_of is not None:
            raise InputError(f"The column {name!r} holds numbers, not dates, so `as_of=` would have no effect.")
        years = records.numbers(j)[0] / UNITS[unit or "years"]
        remedy = f"It must be from 0 to {LONGEST_MATURITY:g} years; a column of months or days needs that in its name."
        if unit is None:
            records.notes.append(Note(f"The column {name!r} was read as the years left.", code="column_read"))
    elif as_of is None:
        raise InputError(f"The column {name!r} holds dates. Pass `as_of=`, the date of the report.")
    else:
        clock = Clock(dated=True)
        days = clock.ticks(read_times(records, j, dayfirst=dayfirst), name) - clock.ticks(as_of, "as_of")
        years = days / DAYS_A_YEAR
        remedy = (
            f"It must be from the date of the report, {as_of}, to {LONGEST_MATURITY:g} years after it. "
            "Delete a loan that was repaid, and give one that is overdue the date when payment is expected."
        )
    if (bad := (years < 0) | (years > LONGEST_MATURITY)).any():
        raise records.complain(np.argmax(bad), j, remedy)
    return years


def _rates(records: Records, j: int, role: str, percent: Collection[str]) -> Array:
    rates = records.shares(j, in_percent=role in percent or records.names[j] in percent)
    if (bad := (rates < RATES.low) | (rates > RATES.high)).any():
        remedy = f"It must be a share, such as 0.05. If the column holds percents, pass `percent={role!r}`."
        raise records.complain(np.argmax(bad), j, remedy)
    return rates


def _codes(records: Records, j: int, meaning: Callable[[object], int | None], rule: str) -> Array:
    codes, cells = records.distinct(j)
    found = [meaning(cell) for cell in cells]
    if None in found:
        raise records.complain(np.argmax(codes == found.index(None)), j, rule)
    return np.array(found)[codes]


def _repayments(records: Records, j: int) -> Coded:
    _codes(records, j, loan_terms.repayment_of, loan_terms.REPAYMENT_RULE)  # To name the place of a fault.
    return records.texts(j)


def _one_column(records: Records, role: str, found: list[int]) -> int:
    found = [j for j in found if records.names[j] == role] or found
    if len(found) > 1:
        raise InputError(
            f"The columns {listing(repr(records.names[j]) for j in found)} could each be it; choose with `{role}=`."
        )
    return found[0]


def read_terms(
    records: Records,
    chosen: Mapping[str, Any],
    *,
    percent: Collection[str],
    as_of: Moment | None,
    dayfirst: bool | None,
) -> dict[str, Any]:
    """Each of the `chosen` is a column's name, a value for all positions, or False."""
    named = {role: value for role, value in chosen.items() if isinstance(value, str)}
    if (
        "repayment" in named
        and named["repayment"] not in records.names
        and loan_terms.repayment_of(named["repayment"]) is not None
    ):
        del named["repayment"]
    fields = {role: value for role, value in chosen.items() if role not in named and value is not False}
    free = ["" if j in records.columns.values() else name for j, name in enumerate(records.names)]
    columns = assign(free, {role: kind for role, kind in ROLES.items() if role not in chosen}, named)
    if as_of is not None and not columns.get("maturity"):
        raise InputError(
            "There is no column of maturities, so `as_of=` would have no effect. Name one with `maturity=`."
        )
    readers: dict[str, Callable[[Records, int], Any]] = {
        "maturity": functools.partial(_maturities, as_of=as_of, dayfirst=dayfirst),
        "rate": functools.partial(_rates, role="rate", percent=percent),
        "discount_rate": functools.partial(_rates, role="discount_rate", percent=percent),
        "repayment": _repayments,
        "stage": functools.partial(_codes, meaning=loan_terms.stage_of, rule=loan_terms.STAGE_RULE),
    }
    for role, found in columns.items():
        if role in named and not found:
            raise InputError(
                f"{role} names the column {named[role]!r}, but the header has {listing(records.names, 30)}."
            )
        try:
            if found:
                fields[role] = readers[role](records, _one_column(records, role, found))
        except InputError as error:
            if role in named or as_of is not None:
                raise
            opening = f"Expected credit loss cannot use the {role.replace('_', ' ')}. "
            records.notes.append(Note(introduced(opening, message_of(error)), code=loan_terms.UNUSABLE))
    return fields
