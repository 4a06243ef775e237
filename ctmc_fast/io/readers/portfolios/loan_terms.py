"""Read the terms of loans: maturity, interest, repayment, limits, and what sets the stage.

A book that is read for its risk may have columns of these names that mean something else. So unless the user named
one, a column that cannot be taken leaves a note, which `expected_credit_loss` raises. The simulation warns of it.
"""

import contextlib
import functools
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ....base import labels
from ....base.coded import Coded
from ....base.errors import InputError, caution, counted, listing, message_of
from ....base.notes import Note, introduced
from ....data.clock import DAYS_A_YEAR, Clock, calendar_months
from ....kernels.base.jit import Array
from ....loans import loan_terms
from ....loans.loan_terms import LONGEST_MATURITY
from ....portfolio.fields import RANGES, fields_from
from ...cells.dates import read_times
from ...cells.headers import Role, assign, key, matching, passed_over
from ...cells.lengths import UNIT_WORD, UNITS, length_in
from ...cells.numerals import is_number
from ...cells.records import Records
from ...cells.sheet import BrokenCell
from ...cells.spelt_dates import DateSpelling
from ...layouts.layout import DATES, name_for, place_of
from ...layouts.patterns import MISSING

_UNIT = f"(in)?({UNIT_WORD}|[ymd])?"
TERMS = fields_from("term", "optional term")
ROLES = {name: Role(field.names, unless=field.unless) for name, field in TERMS.items()}
ROLES["maturity"] = Role(
    (
        f"(remaining|residual|rem)(maturity|term|life|tenor){_UNIT}|({UNIT_WORD})(tomaturity|remaining|left)"
        f"|remaining({UNIT_WORD})|(time|term)tomaturity{_UNIT}",
        f"maturity{_UNIT}|(maturity|expiry|final(maturity)?)(date|dt)",
    ),
    unless="orig|initial",
)
# A fault in one of these is a warning, unless the user named the column or a cell is broken.
_OPTIONAL = fields_from("optional term")
_PARTNERS = {"undrawn": "ccf", "ccf": "undrawn"}  # Each is of no use without the other.
_LARGEST_NUMBER = 10_000  # A larger maturity is a date written as a number.
_MOST_OVERDUE = 20  # Years. A year of two digits is taken to be no earlier than this before the report.
_LONGEST_USUAL, _LONGEST_LIKELY = 30, 50  # Years, of a loan.
_SAME_MATURITY = 0.1  # Years.
_LIKELY_RATE = 0.4  # Interest is seldom above this.
_MOST_SCHEDULES = 8
_OTHER_REPAYMENTS = "amorti[sz]|instal+ment|revolv"


class _Matured(InputError):
    """A loan is past its maturity. The column itself is sound, so this does not wait until it is needed."""


def _lengths(records: Records, j: int) -> Array:
    """From cells such as 5y and 18 months."""
    years = records.each(j, lambda cell: length_in(cell, records.time_unit(j) or ""), float, required=True)
    records.refuse(np.isnan(years), j, "It must be a length of time, such as 5y or 18 months.")
    return years


def _maturities(records: Records, j: int, *, is_lost: Array) -> Array:
    """A loan that `is_lost` may be past its maturity."""
    name, as_of, cells = records.names[j], records.layout.option("as_of"), records.first_cells(j)
    first = next((cell for cell in cells if re.search(r"\d", str(cell))), cells[0])
    if labels.is_error(cells[0]):
        records.check_cells(j)
    unit, are_dates = records.time_unit(j), records.declared_unit(j, [DATES]) is not None
    remedy = f"It must be from 0 to {LONGEST_MATURITY:g} years; a column of months or days needs that in its name."
    if is_number(first) and not are_dates and (unit or not _are_dates(records.numbers(j)[0])):
        years = records.numbers(j)[0] / UNITS[records.length_unit(j)]
        remedy += (
            records.layout.lines(units={name: "months"}) if unit is None and years.max() > LONGEST_MATURITY else ""
        )
        records.units[j] = f"{unit or 'years'} left"
        if unit is None and _look_like_months(years):
            text = (
                f"The column {name!r} was read as years, but its numbers, up to {years.max():g}, look like months. "
                f"Put the unit in its name, as in '{name} (months)'."
            ) + records.layout.lines(units={name: "months"})
            caution(records.notes, Note(text, code="time_unit_assumed"))
    elif not is_number(first) and length_in(first) is not None:
        years = _lengths(records, j)
    elif as_of is None:
        raise InputError(f"The column {name!r} holds dates. Pass `as_of=`, the date of the report.")
    else:
        clock = Clock(dated=True)
        latest_year = int(calendar_months(as_of, "as_of")) // 12 + 99 - _MOST_OVERDUE
        dates = read_times(records, j, DateSpelling.of(records.layout)._replace(latest_year=latest_year))
        years = (clock.ticks(dates, name) - clock.ticks(as_of, "as_of")) / DAYS_A_YEAR
        remedy = (
            f"It must be from the date of the report, {as_of}, to {LONGEST_MATURITY:g} years after it. Delete a loan "
            "that was repaid, and give one that is overdue stage 3, or the date when payment is expected."
        )
        if (is_past := (years < 0) & ~is_lost).any():
            lines = records.layout.lines(where={str(name_for(j, records.names)): f"{str(as_of)[:10]}.."})
            remedy += f" In all, {counted(is_past.sum(), 'loan')} matured before then, which can be left out.{lines}"
            raise _Matured(message_of(records.complain(np.argmax(is_past), j, remedy)))
    years = np.where(is_lost, np.maximum(years, 0.0), years)
    records.refuse((years < 0) | (years > LONGEST_MATURITY), j, remedy)
    return years


def _look_like_months(numbers: Array) -> bool:
    longest = numbers.max()
    if not _LONGEST_USUAL < longest <= LONGEST_MATURITY or (numbers % 1).any():
        return False
    return bool(longest > _LONGEST_LIKELY or not (numbers % 6).any())


def _are_dates(numbers: Array) -> bool:
    return bool(numbers.min() >= _LARGEST_NUMBER)


def _not_negative(records: Records, j: int) -> Array:
    """An amount, or days past due. A blank means none."""
    values, signed = records.numbers(j, blank=0.0)
    records.declared_unit(j, ["days"])
    records.refuse(signed | (values < 0), j, "It must be a plain number, and not negative.")
    return values


def _market_values(records: Records, j: int) -> Array:
    values, signed = records.numbers(j, blank=np.nan)
    records.refuse(signed, j, "It must be an amount, and not a price in percent.")
    return values


def _frequencies(records: Records, j: int) -> Array:
    values, _ = records.numbers(j)
    low, high, rule = RANGES["payments_a_year"]
    records.refuse((values < low) | (values > high), j, f"It must be {rule}.")
    return values


def _ages(records: Records, j: int) -> Array:
    """A blank is unknown."""
    unit = records.time_unit(j)
    numbers, _ = records.numbers(j, blank=np.nan)
    years = numbers / UNITS[records.length_unit(j)]
    lines = "" if unit else records.layout.lines(units={records.names[j]: "months"})
    remedy = f"It must be from 0 to {LONGEST_MATURITY:g} years; a column of months or days needs that in its name."
    records.refuse((years < 0) | (years > LONGEST_MATURITY), j, remedy + lines)
    records.units[j] = unit or "years"
    if unit is None and _look_like_months(np.nan_to_num(years)):
        text = f"The column {records.names[j]!r} was read as years, but its numbers look like months.{lines}"
        caution(records.notes, Note(text, code="time_unit_assumed"))
    return years


def _original_ratings(records: Records, j: int) -> Coded:
    grades = records.grades(j)
    records.refuse((grades.names == MISSING)[grades.codes], j, "It means no rating. Fill it in.")
    return grades


def _shares(records: Records, j: int, role: str, percent: Collection[str]) -> Array:
    blank = None if TERMS[role].unit == "rate" else np.nan
    values = records.shares(j, in_percent=role in percent or records.names[j] in percent, blank=blank)
    remedy = f"It must be a share, such as 0.05. If the column holds percents, pass `percent={role!r}`."
    records.refuse((values < RANGES[role].low) | (values > RANGES[role].high), j, remedy)
    if role != "ccf":
        return values
    is_needed = np.ones(len(values), dtype=bool)
    if "undrawn" in records.columns:
        is_needed = _not_negative(records, records.columns["undrawn"]) > 0
    records.refuse(np.isnan(values) & is_needed, j, "Fill it in.")
    return np.nan_to_num(values)


def _keep_limits_whole(records: Records, fields: dict[str, Any], chosen: Collection[str]) -> None:
    """An undrawn limit and its factor are of no use apart. One that the user did not ask for is then left unread."""
    for role, other in _PARTNERS.items():
        if role in fields and other not in fields and role not in chosen:
            del fields[role], records.columns[role]


def _codes(records: Records, j: int, meaning: Callable[[object], int | None], rule: str) -> Array:
    found = records.each(j, meaning, float, required=True)
    records.refuse(np.isnan(found), j, rule)
    return found.astype(np.int64)


def _repayments(records: Records, j: int) -> Coded:
    rule = f"{loan_terms.REPAYMENT_RULE} To give all loans one of those, pass `repayment=`."
    _codes(records, j, loan_terms.repayment_of, rule)  # To name the place of a fault.
    return records.distinct(j)


def _repayment_by_values(records: Records) -> list[int]:
    """Under any name, a column that holds words such as bullet and annuity."""

    def is_a_schedule(cell: object) -> bool:
        return loan_terms.repayment_of(cell) is not None or bool(re.search(_OTHER_REPAYMENTS, str(cell).lower()))

    def words_in(j: int) -> set[str]:
        return {str(cell) for cell in records.first_cells(j) if cell != "" and not labels.is_error(cell)}

    words = {j: words_in(j) for j in records.unread("") if records.names[j]}
    shares = {j: np.mean(list(map(is_a_schedule, own))) for j, own in words.items() if 0 < len(own) <= _MOST_SCHEDULES}
    return [j for j, share in shares.items() if share > 0.5]


def _is_a_rating(records: Records, label: object) -> bool:
    """On an agency's scale, or among those that the book has."""
    held = records.grades(records.columns["rating"]).names.tolist() if "rating" in records.columns else []
    return labels.rank(str(label)) is not None or labels.find(str(label), held) is not None


def _agree(role: str, first: Any, second: Any) -> bool:
    if role == "original_rating":
        return np.array_equal(first.spelt_out(), second.spelt_out())
    if isinstance(first, Coded):
        first, second = (np.array(list(map(loan_terms.repayment_of, one.names)))[one.codes] for one in (first, second))
    return np.allclose(first, second, rtol=0, atol=_SAME_MATURITY if role == "maturity" else 1e-12)


def _one_of_equals(records: Records, role: str, found: list[int], read: Callable[[Records, int], Any]) -> int:
    """Any will do if they agree. The one with the role's own name will do if the others cannot be read."""
    readings = {}
    for j in found:
        with contextlib.suppress(InputError):
            readings[j] = read(records, j)
    plainest = next((j for j in found if records.names[j] == role), found[0])
    is_known = len(readings) == len(found) or (records.names[plainest] == role and plainest in readings)
    if not is_known or not all(_agree(role, readings[plainest], one) for one in readings.values()):
        names = listing(repr(records.names[j]) for j in found)
        raise InputError(f"The columns {names} could each be it, and may not agree; choose with `{role}=`.")
    return plainest


def _read_role(
    records: Records, role: str, found: list[int], read: Callable[[Records, int], Any], is_named: bool
) -> Any:
    j = found[0] if len(found) == 1 else _one_of_equals(records, role, found, read)
    values = read(records, j)
    if role == "rate" and not is_named and key(records.names[j]) == role and np.median(values) > _LIKELY_RATE:
        raise InputError(
            f"The column {records.names[j]!r} is mostly above {_LIKELY_RATE:.0%}, more like a rate of exchange than "
            "of interest. Name the interest with `rate=`, or pass `rate=False`."
        )
    if role.endswith("rate") and j not in records.units and np.median(values) > _LIKELY_RATE:
        text = f"The column {records.names[j]!r} was read as shares, of about {np.median(values):.0%} a year. "
        caution(records.notes, Note(f"{text}If they are percents, pass `percent={role!r}`.", "doubtful_percents"))
    records.columns[role] = j
    others = [records.names[k] for k in matching(records.names, ROLES[role]) if k not in records.columns.values()]
    if others and not is_named:
        records.notes.append(passed_over(role, records.names[j], others))
    return values


def read_terms(records: Records, *, in_default: Array, percent: Collection[str]) -> dict[str, Any]:
    layout = records.layout
    chosen = {role: value for role in TERMS if (value := layout.columns.get(role, layout.option(role))) is not None}
    named = {role: column for role, column in layout.named.items() if role in TERMS}
    if (
        "repayment" in named
        and named["repayment"] not in records.names
        and loan_terms.repayment_of(named["repayment"]) is not None
    ):
        del named["repayment"]
    if "original_rating" in named and not place_of(named["original_rating"], records.names):
        if _is_a_rating(records, named["original_rating"]):
            del named["original_rating"]
    fields = {role: value for role, value in chosen.items() if role not in named and value is not False}
    free = ["" if j in records.columns.values() else name for j, name in enumerate(records.names)]
    columns = assign(free, {role: kind for role, kind in ROLES.items() if role not in chosen}, named)
    if "repayment" not in chosen and not columns["repayment"]:
        columns["repayment"] = _repayment_by_values(records)

    def maturities(records: Records, j: int) -> Array:
        is_lost = in_default | (np.asarray(fields.get("stage", 1)) == loan_terms.IMPAIRED)
        return _maturities(records, j, is_lost=is_lost)

    readers: dict[str, Callable[[Records, int], Any]] = {
        "stage": functools.partial(_codes, meaning=loan_terms.stage_of, rule=loan_terms.STAGE_RULE),
        "maturity": maturities,
        "repayment": _repayments,
        "age": _ages,
        "market_value": _market_values,
        "payments_a_year": _frequencies,
        "original_rating": _original_ratings,
    }
    for role, field in TERMS.items():
        are_shares = field.unit in ("share", "rate")
        readers.setdefault(
            role, functools.partial(_shares, role=role, percent=percent) if are_shares else _not_negative
        )
    for role in dict.fromkeys(["stage", *TERMS]):  # The stage tells which loans may be past their maturity.
        if role in named and not columns[role] and (taken := place_of(named[role], records.names)):
            other = next(name for name, j in records.columns.items() if j == taken[0])
            raise InputError(
                f"{role} names {named[role]!r}, which was read as the {other}. Name another with `{other}=`."
            )
        if role in named and not columns[role]:
            raise InputError(
                f"{role} names the column {named[role]!r}, but the header has {listing(records.names, 30)}."
            )
        try:
            if columns.get(role):
                fields[role] = _read_role(records, role, columns[role], readers[role], is_named=role in named)
        except InputError as error:
            if role in _OPTIONAL and role not in named:
                partner = _PARTNERS.get(role, role)
                if isinstance(error, BrokenCell) and (columns.get(partner) or partner in fields):
                    raise BrokenCell(f"{error} To leave the column out, pass `{role}=False`.") from None
                note = introduced(f"{records.names[columns[role][0]]!r} was not used. ", message_of(error))
                records.warn_of_unused(note)
                continue
            if role in named or isinstance(error, _Matured):
                raise
            opening = f"The {role.replace('_', ' ')} cannot be used. "
            code = loan_terms.UNUSABLE_SCHEDULE if role in ("maturity", "repayment") else loan_terms.UNUSABLE
            records.notes.append(layout.with_lines(Note(introduced(opening, message_of(error)), code=code)))
    _keep_limits_whole(records, fields, chosen)
    if "stage" in records.columns and (is_purchased := fields["stage"] == loan_terms.PURCHASED_IMPAIRED).any():
        fields["stage"] = np.where(is_purchased, "POCI", fields["stage"].astype(object))
    return fields
